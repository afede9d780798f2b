"""True evaluations that SurrogateCMA needs on noise-free problems, beside peers, in float64.

It needs the extra `bench`. The peers' results are kept in the ledger. The options choose a part.
"""

import argparse
import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import pycma
from benchmarks.problems import coco
from benchmarks.problems.expensive import ROUGH, SMOOTH
from benchmarks.tables import publish
from jaxes.strategies.surrogate import fitting, sampling, steps, taylor, turns, warp
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import frozen

OURS, BATCHED, LQ = "SurrogateCMA", "batches of 8", "lq-CMA-ES"
TARGET, EVALS_PER_DIMENSION = 1e-8, 1000
FIRST_INSTANCE = 16  # the results on the earlier ones shaped the stopping rule
ABLATIONS = {
    "no warp": (fitting, "_WARP_EVIDENCE", np.inf),
    "warp from the grid alone": (warp, "_NEWTON_STEPS", 0),
    "fixed hyperparameters": (taylor, "_MOST_CHANGE", 0.0),
    "no bowl term": (taylor, "_BOWL", 1e-9),
    "C fixed": (steps, "_ROUNDING", 0.0),
    "no scatter": (sampling, "_SCATTER", 0.0),
    "no fallback": (turns, "_LAST_BAR", 0),
}


@functools.cache
def _strategy(method: str) -> jaxes.Strategy:
    if method in ABLATIONS:  # a class of its own, so that it is compiled afresh
        return frozen(type("Ablated", (jaxes.SurrogateCMA,), {}))()
    return jaxes.SurrogateCMA(batch_size=8) if method == BATCHED else getattr(jaxes, method)()


@contextlib.contextmanager
def _setting(method: str) -> Iterator[None]:
    ablated = method in ABLATIONS
    patch = mock.patch.object(*ABLATIONS[method]) if ablated else contextlib.nullcontext()
    with patch, enable_x64(True):
        yield


def regrets(
    method: str,
    fn: Callable,
    start: Callable,
    sigma0: float,
    budget: int,
    seed: int,
    least: float = 0.0,
) -> list[float]:
    """Of each evaluation. A run that ends early restarts, lq-CMA-ES with twice the λ."""
    seen: list[float] = []

    def counted(x: np.ndarray) -> float:
        value = float(fn(x))
        seen.append(value - least)
        if seen[-1] <= TARGET or len(seen) >= budget:
            raise coco.Finished
        return value

    with contextlib.suppress(coco.Finished), _setting(method), warnings.catch_warnings():
        if method == LQ:
            warnings.simplefilter("ignore")
            pycma.surrogate(counted, start, sigma0, seed)
        else:
            for key in itertools.count(1000 * seed):
                es = jaxes.Optimizer(start(), _strategy(method), sigma0=sigma0, key=key)
                while not es.done:
                    es.tell([counted(x) for x in es.ask()])
    return seen


def evaluations(method: str, problem: str, n: int, seed: int) -> float:
    """To reach the target from x0 ~ N(0, I) with σ0 = 1; infinite if the budget is too small."""
    start = functools.partial(np.random.default_rng(seed).normal, size=n)
    seen = regrets(method, (SMOOTH | ROUGH)[problem], start, 1.0, EVALS_PER_DIMENSION * n, seed)
    return len(seen) if seen[-1] <= TARGET else np.inf


def until_the_end(method: str, problem: str, n: int, seed: int) -> int:
    """The evaluations of a run that has no target, on a problem whose minimum is 1."""
    fn, x0 = SMOOTH[problem], np.random.default_rng(seed).normal(size=n)
    options = {"max_evals": EVALS_PER_DIMENSION * n, "key": seed, "jit": False, "progress": False}
    with _setting(method):
        return int(
            jaxes.minimize(
                lambda x: 1 + fn(x), x0, _strategy(method), **options, final_check=False
            ).num_evals
        )


def targets(method: str, number: int, d: int, seed: int) -> int:
    """How many of COCO's 51 targets are reached in 200·d evaluations."""
    case = "bbob", number, d, FIRST_INSTANCE + seed
    problem, least = coco.problem(*case), coco.least_value(*case)
    start = functools.partial(coco.random_start, np.random.default_rng(seed), d)
    lowest = min(regrets(method, problem, start, coco.SIGMA0, 200 * d, seed, least))
    return int(np.sum(lowest <= coco.TARGETS))


def _measure(measure: Callable, axes: list, options: argparse.Namespace) -> np.ndarray:
    """An array over methods, problems, dimensions and seeds."""
    cases = list(itertools.product(*axes, range(options.seeds)))
    name = f"surrogate_{measure.__name__}"
    known = measure_all(name, measure, cases, options.workers, lambda case: case[0] != LQ)
    return np.reshape([known[case] for case in cases], [*map(len, axes), -1])


def compare(
    methods: list[str],
    problems: list[str],
    options: argparse.Namespace,
    measure: Callable = evaluations,
) -> None:
    dims = options.dims
    medians = np.median(_measure(measure, [methods, problems, dims], options), axis=-1)
    cells = [
        [" / ".join(f"{m:.0f}" for m in cell) for cell in row] for row in medians.swapaxes(0, 1)
    ]
    rows = [[name, *row] for name, row in zip(problems, cells, strict=True)]
    suffix = "" if measure is evaluations else f"_{measure.__name__}"
    header = [f"N = {' / '.join(map(str, dims))}", *methods]
    publish(f"surrogate_{options.suite}{suffix}", header, rows)
    capped = np.minimum(medians, EVALS_PER_DIMENSION * np.array(dims))
    for method, ratios in zip(methods[1:], capped[0] / capped[1:], strict=True):
        mean, most = gmean(ratios, axis=None), ratios.max()
        print(f"{OURS} over {method}: geometric mean {mean:.2f}, most {most:.2f}")


def bbob(options: argparse.Namespace) -> None:
    numbers = range(1, 25)
    reached = _measure(targets, [[OURS, LQ], numbers, [5]], options)
    means = reached.mean(axis=(2, 3)).T.round(1)
    rows = [[f"f{k}", *row] for k, row in zip(numbers, means, strict=True)]
    publish("surrogate_bbob", ["", OURS, LQ], rows)
    print(f"targets of {51 * reached[0].size}: {OURS} {reached[0].sum()}, {LQ} {reached[1].sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("smooth", "batches", "rough", "bbob", "ablation")
    parser.add_argument("--suite", choices=parts, default="smooth")
    parser.add_argument("--dims", type=int, nargs="+")
    parser.add_argument("--seeds", type=int, default=15)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    options.dims = options.dims or {"smooth": [4, 10, 16], "rough": [4, 10]}.get(
        options.suite, [10]
    )
    if options.suite == "smooth":
        compare([OURS, LQ, "SurrogateOnePlusOne", "CMA"], list(SMOOTH), options)
    elif options.suite == "batches":
        compare([OURS, BATCHED], list(SMOOTH), options)
    elif options.suite == "rough":
        compare([OURS, "CMA"], list(ROUGH), options)
    elif options.suite == "ablation":
        compare([OURS, *ABLATIONS], list(SMOOTH | ROUGH), options)
        print("\nWithout a target, until the run ends")
        compare([OURS, "no scatter"], ["quadratic sphere", "quartic"], options, until_the_end)
    else:
        bbob(options)


if __name__ == "__main__":
    main()
