"""PyBADS, a direct search with a Gaussian process, for expensive and noisy problems."""

import logging
from collections.abc import Callable

import numpy as np

from benchmarks.problems.costly import Costly
from benchmarks.problems.expensive_noise import BOX


def solve(fn: Callable, n: int, budget: int, seed: int) -> np.ndarray:
    """It is told that there is noise, and that the optimum plausibly lies in ±4."""
    from pybads import BADS

    logging.disable(logging.WARNING)
    options = {"uncertainty_handling": True, "max_fun_evals": budget, "random_seed": seed}
    sides = (np.full(n, side) for side in (-BOX, BOX, 1 - BOX, BOX - 1))
    search = BADS(
        lambda x: float(fn(np.ravel(x))), np.zeros(n), *sides, options=options | {"display": "off"}
    )
    return np.ravel(search.optimize()["x"])


def on_task(task: Costly, fn: Callable, seed: int) -> list[np.ndarray]:
    """It searches the logarithms, and knows no integers: those are rounded for it."""
    from pybads import BADS

    logging.disable(logging.WARNING)
    x0, lower, upper = map(task.inward, task.columns()[:3])
    sides = lower, upper, lower + (upper - lower) / 10, upper - (upper - lower) / 10
    options = {"uncertainty_handling": task.noisy, "max_fun_evals": task.budget}
    options |= {"random_seed": seed, "display": "off"}
    search = BADS(lambda u: float(fn(task.outward(np.ravel(u)))), x0, *sides, options=options)
    return [task.outward(np.ravel(search.optimize()["x"]))]
