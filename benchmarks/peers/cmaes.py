"""The library cmaes: CMA-ES with learning-rate adaptation (LRA), a margin, or categories."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import coco
from benchmarks.problems.ellipsoid import numpy_ellipsoid
from benchmarks.speed.timing import Runner, sequential_generations


def lra(fn: Callable, x0: np.ndarray, sigma0: Any, stops: list[int], seed: int) -> list:
    """Its mean at each stop. It searches in units of sigma0, which may differ by coordinate."""
    from cmaes import CMA

    es, means, x = CMA(np.zeros(len(x0)), 1.0, seed=seed, lr_adapt=True), [], x0
    for stop in stops:
        with contextlib.suppress(np.linalg.LinAlgError, AssertionError):  # its last mean counts
            while es.generation * es.population_size < stop:
                steps = np.array([es.ask() for _ in range(es.population_size)])
                if not np.ptp(steps, axis=0).max() >= 1e-12:
                    break
                es.tell(list(zip(steps, fn(x0 + sigma0 * steps), strict=True)))
                x = x0 + sigma0 * es.mean if np.isfinite(es.mean).all() else x
        means.append([x])
    return means


def noisy_lra(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    return lra(fn, x0, sigma0, [budget], seed)[0][0]


def restarted_lra(fn: Callable, d: int, budget: int, seed: int) -> list[np.ndarray]:
    """It starts again when it stops. The answer is the mean with the lowest last generation."""
    from cmaes import CMA

    rng, ends = np.random.default_rng(seed), []
    while budget > 0:
        x0 = coco.random_start(rng, d)
        es, end = CMA(x0, coco.SIGMA0, seed=rng.integers(2**30), lr_adapt=True), (np.inf, x0)
        with contextlib.suppress(np.linalg.LinAlgError):
            while budget > 0 and not es.should_stop():
                x = [es.ask() for _ in range(es.population_size)]
                values, budget = fn(np.array(x)), budget - len(x)
                end = np.median(values), es.mean.copy()
                es.tell(list(zip(x, values, strict=True)))
        ends.append(end)
    return [min(ends, key=lambda end: end[0])[1]]


def with_margin(fn: Callable, problem: Any, seed: int, restarts: bool) -> list[np.ndarray]:
    """CatCMAwM, which its authors advise for integers too. Each restart doubles its population."""
    from cmaes import CatCMAwM

    lower, upper, d = problem.lower_bounds, problem.upper_bounds, problem.dimension
    count = problem.number_of_integer_variables
    grids = [np.arange(a, b + 1) for a, b in zip(lower[:count], upper[:count], strict=True)]
    rng, left = np.random.default_rng(seed), coco.SPACES_BUDGET * d
    size, x0 = None, problem.initial_solution
    best = np.inf, x0
    while left > 0:
        widths = np.roll(upper - lower, -count)  # its real coordinates come first
        start = {"mean": np.roll(x0, -count), "cov": np.diag(widths**2), "population_size": size}
        start |= {"sigma": coco.SHARE_OF_BOX, "seed": rng.integers(2**30)}
        es = CatCMAwM(np.c_[lower, upper][count:], grids, **start)
        with contextlib.suppress(np.linalg.LinAlgError):
            while left > 0 and not es.should_stop():
                asked = [es.ask() for _ in range(es.population_size)]
                found = [(fn(x), x) for x in (np.r_[own.z, own.x] for own in asked)]
                best, left = min(best, *found, key=lambda pair: pair[0]), left - len(asked)
                es.tell([(own, value) for own, (value, _) in zip(asked, found, strict=True)])
        left, size, x0 = left * restarts, 2 * es.population_size, rng.uniform(lower, upper)
    return [best[1], np.clip(np.roll(es._mean, count), lower, upper)]


def with_categories(
    fn: Callable, x0: np.ndarray, sigma0: float, stops: list[int], seed: int, **space: Any
) -> list:
    """At each stop, CatCMAwM's best point, and its mean with the likeliest categories."""
    from cmaes import CatCMAwM

    (lower, upper), chosen = space["bounds"], space["categorical"]
    real, whole = ~space["integrality"], space["integrality"] & ~chosen
    grids = [np.arange(a, b + 1) for a, b in zip(lower[whole], upper[whole], strict=True)]
    kinds = np.c_[lower, upper][real], grids or None, np.int64(upper[chosen] + 1)
    es = CatCMAwM(*kinds, mean=np.r_[x0[real], x0[whole]], sigma=sigma0, seed=seed)

    def point(x: np.ndarray, z: np.ndarray | None, scores: np.ndarray) -> np.ndarray:
        flat = np.zeros(len(x0))
        flat[real], flat[whole], flat[chosen] = (
            x,
            np.round(z if grids else 0),
            scores.argmax(axis=1),
        )
        return np.clip(flat, lower, upper)

    best, answers = (np.inf, x0), []
    for stop in stops:
        with contextlib.suppress(np.linalg.LinAlgError, AssertionError):
            while es.generation * es.population_size < stop:
                asked = [es.ask() for _ in range(es.population_size)]
                points = np.array([point(own.x, own.z, own.c) for own in asked])
                values = fn(points)
                best = min(best, *zip(values, points, strict=True), key=lambda pair: pair[0])
                es.tell(list(zip(asked, values, strict=True)))
        mean = point(*np.split(es._mean, [real.sum()]), es._q)
        answers.append([best[1], mean if np.isfinite(mean).all() else best[1]])
    return answers


def timed(n: int, size: int) -> Runner:
    from cmaes import CMA

    def run() -> int:
        es, fn = CMA(np.ones(n), 1.0, population_size=size), numpy_ellipsoid(n)
        for _ in range(sequential_generations(size) // 2):
            x = [es.ask() for _ in range(size)]
            es.tell(list(zip(x, fn(np.array(x)), strict=True)))
        return es.generation * size

    return run
