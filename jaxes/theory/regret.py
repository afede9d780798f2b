"""Regret and its slopes. Equations are Astete-Morales, Cauwet and Teytaud's (2015).

Time runs along the last axis. Expectations are means over all other axes, which hold the runs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxes.theory.progress import floats


def _expected(values: ArrayLike) -> np.ndarray:
    (values,) = floats(values)
    return values.reshape(-1, values.shape[-1]).mean(axis=0)


def simple_regret(values: ArrayLike, optimum: float = 0.0) -> np.ndarray:
    """Eq. 3, from the noise-free values of the recommendations."""
    return _expected(values) - optimum


def cumulative_regret(values: ArrayLike, optimum: float = 0.0) -> np.ndarray:
    """Eq. 4, from the values of all evaluated points in order. Unbiased noise may stay in."""
    return np.cumsum(_expected(values) - optimum)


def log_log_slope(num_evals: ArrayLike, regret: ArrayLike) -> np.ndarray:
    """The least-squares estimate of Eq. 6's slope, for each curve."""
    x, y = np.log(np.asarray(num_evals, float)), np.log(np.asarray(regret, float))
    x = x - x.mean(axis=-1, keepdims=True)
    return np.sum(x * y, axis=-1) / np.sum(x * x, axis=-1)


def regret_exponent(num_evals: ArrayLike, regret: ArrayLike, dimension: ArrayLike) -> np.ndarray:
    """log(regret/d)/log(n), which the paper's Section 4 plots. It nears Eq. 6's slope slowly."""
    num_evals, regret, dimension = floats(num_evals, regret, dimension)
    return np.log(regret / dimension) / np.log(num_evals)


class SimpleES(NamedTuple):
    ratio: np.ndarray  # E[σ²]/E‖x − x*‖² at each point of the history: Eq. 10's D must bound it
    growth: float  # its log-log slope over the last two decades
    holds: bool  # whether that slope is nearer to 0 than to 1


def simple_es_condition(
    history: Mapping[str, ArrayLike], squared_distance: str = "regret"
) -> SimpleES:
    """Whether σ shrinks with the distance to the optimum (Eq. 10), which limits the slope to −1/2.

    `squared_distance` names the entry of the history that holds ‖x − x*‖²; on a sphere, the regret.
    """
    grid = _expected(history["num_evals"])
    ratio = _expected(np.square(history["sigma"])) / _expected(history[squared_distance])
    late = grid >= grid[-1] / 100
    growth = float(log_log_slope(grid[late], ratio[late]))
    return SimpleES(ratio, growth, growth < 0.5)
