"""Integers on COCO's bbob-mixint, and constraints on bbob-constrained, with 2,000·d evaluations.

Without noise every method restarts, and its best feasible point counts. With unit Gaussian noise
none restarts, and the better of its recommendation and its best point counts; for jaxes, `x` alone.
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import cmaes, pycma
from benchmarks.problems import coco
from benchmarks.tables import publish

OURS, AS_AUX = "jaxes", "jaxes, as aux"


def ours(fn: Callable, problem: Any, seed: int, restarts: bool, aux: bool = False) -> list:
    d, box = problem.dimension, (problem.lower_bounds, problem.upper_bounds)
    options: dict[str, Any] = {"constraints": problem.constraint}
    if aux:
        options = {"has_aux": True, "aux_constraints": lambda g: g}
    elif not problem.number_of_constraints:
        whole = np.arange(d) < problem.number_of_integer_variables
        sigma0 = coco.SHARE_OF_BOX * (box[1] - box[0])
        options = {"bounds": box, "integrality": whole, "sigma0": sigma0}
    x0 = problem.initial_solution
    optimizer = jaxes.Optimizer(
        x0, max_evals=coco.SPACES_BUDGET * d, key=seed, restarts=restarts, **options
    )
    with contextlib.suppress(coco.Finished):
        while not optimizer.done:
            optimizer.tell(
                [(fn(x), problem.constraint(x)) if aux else fn(x) for x in optimizer.ask()]
            )
    return [optimizer.result.x]


SUITES = {
    "bbob-mixint": (24, {"pycma": pycma.integers, "CatCMAwM": cmaes.with_margin}),
    "bbob-constrained": (
        54,
        {AS_AUX: functools.partial(ours, aux=True), "pycma AL": pycma.lagrangian},
    ),
}


def regret(method: str, suite: str, noisy: bool, number: int, d: int, instance: int) -> float:
    """Infinite if no answer is feasible."""
    warnings.simplefilter("ignore")
    case, rng = (suite, number, d, instance), np.random.default_rng(instance)
    problem, least = coco.problem(*case), coco.least_value(*case)

    def is_feasible(x: np.ndarray) -> bool:
        return not problem.number_of_constraints or bool(np.all(problem.constraint(x) <= 0))

    tracked, answers = coco.Tracked(problem, least, coco.SPACES_BUDGET * d, is_feasible), []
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
        settings += [(suite, False, 10), (suite, False, 20)] * (suite == "bbob-mixint")
    groups = {
        (method, suite, noisy, d): [
            (method, suite, noisy, number + 1, d, instance)
            for number in range(SUITES[suite][0])
            for instance in options.instances
        ]
        for suite, noisy, d in settings
        for method in (OURS, *SUITES[suite][1])
        if not (noisy and method == AS_AUX)
    }
    cases = [case for group in groups.values() for case in group]
    known, rows = measure_all("spaces", regret, cases, options.workers, lambda c: OURS in c[0]), []
    for (method, suite, noisy, d), group in groups.items():
        found = np.array([known[case] for case in group])
        figures = f"{coco.share_of_targets(found):.1%}", f"{gmean(found[found < np.inf]):.2g}"
        rows.append([suite + ", noisy" * noisy, d, method, *figures, np.sum(found == np.inf)])
    header = ["suite", "d", "method", "targets", "geometric mean regret", "infeasible"]
    publish("spaces", header, rows)


if __name__ == "__main__":
    main()
