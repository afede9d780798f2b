"""PyBADS, a direct search with a Gaussian process, for expensive and noisy problems."""

import logging
from collections.abc import Callable

import numpy as np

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
