"""Integers on COCO's bbob-mixint, and constraints on bbob-constrained, with 2,000·d evaluations.

Without noise every method restarts, and its best feasible point counts. With unit Gaussian noise
none restarts, and the better of its recommendation and its best point counts; for jaxes, `x` alone.
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.quality import coco
from benchmarks.timing import print_table

OURS = "jaxes"
_BUDGET = 2000  # for each dimension
_SHARE_OF_BOX = 0.2  # the first step on bbob-mixint; on bbob-constrained it is 1


def ours(fn: Callable, problem: Any, seed: int, restarts: bool) -> list[np.ndarray]:
    d, box = problem.dimension, (problem.lower_bounds, problem.upper_bounds)
    options: dict[str, Any] = {"constraints": problem.constraint}
    if not problem.number_of_constraints:
        whole = np.arange(d) < problem.number_of_integer_variables
        options = {"bounds": box, "integrality": whole, "sigma0": _SHARE_OF_BOX * (box[1] - box[0])}
    x0 = problem.initial_solution
    optimizer = jaxes.Optimizer(x0, max_evals=_BUDGET * d, key=seed, restarts=restarts, **options)
    with contextlib.suppress(coco.Finished):
        while not optimizer.done:
            optimizer.tell([fn(x) for x in optimizer.ask()])
    return [optimizer.result.x]


def _options(problem: Any, seed: int) -> dict[str, Any]:
    return {"seed": seed + 1, "maxfevals": _BUDGET * problem.dimension, "verbose": -9}


def pycma_integers(fn: Callable, problem: Any, seed: int, restarts: bool) -> list[np.ndarray]:
    import cma

    lower, upper, count = (
        problem.lower_bounds,
        problem.upper_bounds,
        problem.number_of_integer_variables,
    )
    rng, starts = np.random.default_rng(seed), [problem.initial_solution]
    options = {"bounds": [lower, upper], "CMA_stds": upper - lower}
    best, es = cma.fmin2(
        fn,
        lambda: starts.pop() if starts else rng.uniform(lower, upper),
        _SHARE_OF_BOX,
        {**_options(problem, seed), **options, "integer_variables": list(range(count))},
        restarts=9 * restarts,
    )
    return [best, es.result.xfavorite]


def cma_with_margin(fn: Callable, problem: Any, seed: int, restarts: bool) -> list[np.ndarray]:
    """Its population doubles with each restart."""
    from cmaes import CMAwM

    lower, upper, d = problem.lower_bounds, problem.upper_bounds, problem.dimension
    steps = 1.0 * (np.arange(d) < problem.number_of_integer_variables)
    rng, left, size, x0 = np.random.default_rng(seed), _BUDGET * d, None, problem.initial_solution
    best = np.inf, x0
    while left > 0:
        shape = {"cov": np.diag((upper - lower) ** 2), "population_size": size}
        es = CMAwM(x0, _SHARE_OF_BOX, np.c_[lower, upper], steps, seed=rng.integers(2**30), **shape)
        while left > 0 and not es.should_stop():
            asked = [es.ask() for _ in range(es.population_size)]
            found = [(fn(x), x) for x, _ in asked]
            es.tell([(raw, value) for (_, raw), (value, _) in zip(asked, found, strict=True)])
            best, left = min(best, *found, key=lambda pair: pair[0]), left - len(asked)
        left, size, x0 = left * restarts, 2 * es.population_size, rng.uniform(lower, upper)
    return [best[1], np.clip(es.mean, lower, upper)]


def pycma_lagrangian(fn: Callable, problem: Any, seed: int, restarts: bool) -> list[np.ndarray]:
    """Each start ends with its search for a feasible point near the mean."""
    import cma

    answers, left = [], _BUDGET * problem.dimension
    while left > 0 and (restarts or not answers):
        options = _options(problem, seed + 100 * len(answers)) | {"maxfevals": left * 0.95}
        best, es = cma.fmin_con2(
            fn, problem.initial_solution, 1.0, problem.constraint, False, True, options=options
        )
        answers += [es.result.xfavorite, problem.initial_solution if best is None else best]
        left -= max(es.countevals, _BUDGET // 10)
    return answers


SUITES = {
    "bbob-mixint": (24, {"pycma": pycma_integers, "CMAwM": cma_with_margin}),
    "bbob-constrained": (54, {"pycma AL": pycma_lagrangian}),
}


def regret(method: str, suite: str, noisy: bool, number: int, d: int, instance: int) -> float:
    """Infinite if no answer is feasible."""
    warnings.simplefilter("ignore")
    case, rng = (suite, number, d, instance), np.random.default_rng(instance)
    problem, least = coco.problem(*case), coco.least_value(*case)

    def is_feasible(x: np.ndarray) -> bool:
        return not problem.number_of_constraints or bool(np.all(problem.constraint(x) <= 0))

    tracked, answers = coco.Tracked(problem, least, _BUDGET * d, is_feasible), []
    fn = (lambda x: problem(x) + rng.normal()) if noisy else tracked
    with contextlib.suppress(coco.Finished):
        answers = (SUITES[suite][1] | {OURS: ours})[method](fn, problem, instance, not noisy)
    regrets = [problem(x) - least for x in answers if is_feasible(x)]
    return max(float(min([tracked.regret, *regrets])), coco.FLOOR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12])
    parser.add_argument("--workers", type=int, default=2)
    options, settings = parser.parse_args(), []
    for suite in options.suites:
        settings += [(suite, False, 5), (suite, True, 5)]
        settings += [(suite, False, 10)] * (suite == "bbob-mixint")
    groups = {
        (method, suite, noisy, d): [
            (method, suite, noisy, number + 1, d, instance)
            for number in range(SUITES[suite][0])
            for instance in options.instances
        ]
        for suite, noisy, d in settings
        for method in (OURS, *SUITES[suite][1])
    }
    cases = [case for group in groups.values() for case in group]
    known, rows = measure_all("spaces", regret, cases, options.workers, lambda c: c[0] == OURS), []
    for (method, suite, noisy, d), group in groups.items():
        found = np.array([known[case] for case in group])
        figures = f"{coco.share_of_targets(found):.1%}", f"{gmean(found[found < np.inf]):.2g}"
        rows.append([suite + ", noisy" * noisy, d, method, *figures, np.sum(found == np.inf)])
    print_table(["suite", "d", "method", "targets", "geometric mean regret", "infeasible"], rows)


if __name__ == "__main__":
    main()
