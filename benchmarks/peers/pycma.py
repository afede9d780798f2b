"""pycma: CMA-ES with uncertainty handling, restarts, integers, constraints or a surrogate."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import coco
from benchmarks.problems.ellipsoid import numpy_ellipsoid
from benchmarks.speed.timing import Runner, sequential_generations

_REPLICATIONS = 10
_ANSWERS = 8  # at most, of one run
_NO_EARLY_STOP = {
    "tolstagnation": 0,
    "tolfun": 0,
    "tolfunhist": 0,
    "tolflatfitness": 10**9,
    "tolx": 1e-13,
    "tolupsigma": np.inf,
    "tolxstagnation": False,
    "verbose": -9,
}


def noisy(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    import cma

    es = cma.CMAEvolutionStrategy(
        x0, sigma0, {**_NO_EARLY_STOP, "seed": seed + 1, "maxfevals": budget, "maxiter": np.inf}
    )
    while not es.stop():
        x = es.ask()
        es.tell(x, fn(np.array(x)).tolist())
    return es.result.xfavorite


def in_space(
    fn: Callable, x0: np.ndarray, sigma0: Any, stops: list[int], seed: int, **space: Any
) -> list:
    """At each stop, its best feasible point and its means. `space` holds options of jaxes."""
    import cma

    options = {"verbose": -9} if space.get("restarts") else _NO_EARLY_STOP | {"maxiter": np.inf}
    options["CMA_stds"] = sigma0 * np.ones(len(x0))
    options["bounds"] = list(space.get("bounds", (None, None)))
    whole = np.broadcast_to(space.get("integrality", False), len(x0))
    options["integer_variables"] = np.flatnonzero(whole).tolist()
    es = cma.CMAEvolutionStrategy(x0, 1.0, options | {"seed": seed + 1})
    g, spent, best, answers = space.get("constraints", lambda x: 0), 0, (np.inf, x0), []
    penalised = cma.ConstrainedFitnessAL(
        lambda x: values.pop(0), lambda x: np.ravel(g(x)).tolist(), logging=0, archives=False
    )
    means = []  # of the starts that have ended
    for stop in stops:
        while spent < stop and (space.get("restarts") or not es.stop()):
            if es.stop():  # IPOP
                means, size = [es.result.xfavorite, *means], 2 * es.popsize
                es = cma.CMAEvolutionStrategy(x0, 1.0, options | {"popsize": size, "seed": np.nan})
            points = es.ask()
            values, spent = fn(np.array(points)).tolist(), spent + len(points)
            feasible = [(v, x) for v, x in zip(values, points, strict=True) if np.max(g(x)) <= 0]
            best = min([best, *feasible], key=lambda pair: pair[0])
            if "constraints" in space:
                es.tell(points, [penalised(x) for x in points])
                penalised.update(es)
            else:
                es.tell(points, values)
        found = np.resize([best[1], es.result.xfavorite, *means], (_ANSWERS, len(x0)))
        answers.append(np.where(whole, found.round(), found))
    return answers


def on_means(
    fn: Callable, x0: np.ndarray, sigma0: Any, stops: list[int], seed: int, **space: Any
) -> list:
    """Its Lagrangian, on means of a cost and its constraints. Of a few points from its answers back
    to x0 the best counts, as if an oracle told it which are feasible."""

    @functools.cache
    def mean(*x: float) -> np.ndarray:
        return fn(np.tile(x, (_REPLICATIONS, 1))).mean(axis=0)

    def costs(points: np.ndarray) -> np.ndarray:
        mean.cache_clear()
        return np.array([mean(*x)[0] for x in points])

    space |= {"constraints": lambda x: mean(*x)[1:]}
    found = in_space(costs, x0, sigma0, [stop // _REPLICATIONS for stop in stops], seed, **space)
    points = np.hstack([x0 + share * (np.array(found)[:, :2] - x0) for share in (1, 0.9, 0.7, 0)])
    return list(np.where(space.get("integrality", False), points.round(), points))


def noisy_uh(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    """It resamples only when its noise handler may make more than one evaluation."""
    import cma

    options = {**_NO_EARLY_STOP, "seed": seed + 1, "maxfevals": budget, "maxiter": np.inf}
    handler = cma.NoiseHandler(len(x0), maxevals=[1, 1, budget])
    return cma.fmin2(lambda x: float(fn(x)), x0, sigma0, options, noise_handler=handler)[
        1
    ].result.xfavorite


def restarted(fn: Callable, d: int, budget: int, seed: int, bipop: bool) -> list[np.ndarray]:
    """Its best point, and its last mean. IPOP runs with the handling of uncertainty."""
    import cma

    rng = np.random.default_rng(seed)
    options = {"seed": seed + 1, "maxfevals": budget, "verbose": -9}
    call = lambda x: float(fn(x)), lambda: coco.random_start(rng, d), coco.SIGMA0, options
    handler = None if bipop else cma.NoiseHandler(d)
    best, es = cma.fmin2(*call, restarts=20, bipop=bipop, noise_handler=handler)
    return [best, es.result.xfavorite]


def _options(problem: Any, seed: int) -> dict[str, Any]:
    return {"seed": seed + 1, "maxfevals": coco.SPACES_BUDGET * problem.dimension, "verbose": -9}


def integers(fn: Callable, problem: Any, seed: int, restarts: bool) -> list[np.ndarray]:
    import cma

    lower, upper = problem.lower_bounds, problem.upper_bounds
    count = problem.number_of_integer_variables
    rng, starts = np.random.default_rng(seed), [problem.initial_solution]
    options = {"bounds": [lower, upper], "CMA_stds": upper - lower}
    options |= _options(problem, seed) | {"integer_variables": list(range(count))}
    call = fn, lambda: starts.pop() if starts else rng.uniform(lower, upper), coco.SHARE_OF_BOX
    best, es = cma.fmin2(*call, options, restarts=9 * restarts)
    return [best, es.result.xfavorite]


def lagrangian(fn: Callable, problem: Any, seed: int, restarts: bool) -> list[np.ndarray]:
    """Each start ends with its search for a feasible point near the mean."""
    import cma

    answers, left = [], coco.SPACES_BUDGET * problem.dimension
    while left > 0 and (restarts or not answers):
        options = _options(problem, seed + 100 * len(answers)) | {"maxfevals": left * 0.95}
        best, es = cma.fmin_con2(
            fn, problem.initial_solution, 1.0, problem.constraint, False, True, options=options
        )
        answers += [es.result.xfavorite, problem.initial_solution if best is None else best]
        left -= max(es.countevals, coco.SPACES_BUDGET // 10)
    return answers


def surrogate(fn: Callable, start: Callable, sigma0: float, seed: int) -> None:
    """lq-CMA-ES, which restarts with twice the λ until `fn` raises."""
    import cma

    cma.fmin_lq_surr2(fn, start, sigma0, {"seed": seed + 1, "verbose": -9}, restarts=20)


def timed(n: int, size: int) -> Runner:
    import cma

    def run() -> int:
        es = cma.CMAEvolutionStrategy(np.ones(n), 1.0, {"popsize": size, "verbose": -9})
        fn = numpy_ellipsoid(n)
        for _ in range(sequential_generations(size) // 2):
            x = es.ask()
            es.tell(x, fn(np.array(x)).tolist())
        return es.countevals

    return run


def timed_by_point(fn: Callable, n: int, budget: int) -> Runner:
    import cma

    def run() -> int:
        es = cma.CMAEvolutionStrategy(np.ones(n), 1.0, {"verbose": -9})
        while es.countevals < budget:
            points = es.ask()
            es.tell(points, [fn(x) for x in points])
            es.stop()
        return es.countevals

    return run
