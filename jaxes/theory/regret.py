"""Regret and its slopes. The equations are those of Astete-Morales, Cauwet and Teytaud (2015).

Time runs along the last axis. Expectations are means over all other axes, which hold the runs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxes.theory.progress import floats


def _expected(values: ArrayLike) -> np.ndarray:
    """Return the mean over the runs at each point in time."""
    (values,) = floats(values)
    return values.reshape(-1, values.shape[-1]).mean(axis=0)


def simple_regret(values: ArrayLike, optimum: float = 0.0) -> np.ndarray:
    """Return the expected amount by which the recommendation misses the least value, over time.

    This is Eq. 3 of Astete-Morales, Cauwet and Teytaud (2015).

    Args:
        values: The noise-free values of the recommendations. Time runs along the last axis. All
            other axes hold runs, and are averaged.
        optimum: The least value of the objective.

    Examples:
        >>> simple_regret([[5, 3, 2], [3, 1, 2]], optimum=1)
        array([3., 1., 1.])
    """
    return _expected(values) - optimum


def cumulative_regret(values: ArrayLike, optimum: float = 0.0) -> np.ndarray:
    """Return the running sum of the expected regrets of all evaluated points.

    This is Eq. 4 of Astete-Morales, Cauwet and Teytaud (2015).

    Args:
        values: The values of all evaluated points, in order along the last axis. They may include
            noise whose mean is 0. All other axes hold runs, and are averaged.
        optimum: The least value of the objective.

    Examples:
        >>> cumulative_regret([[5, 3, 2], [3, 1, 2]], optimum=1)
        array([3., 4., 5.])
    """
    return np.cumsum(_expected(values) - optimum)


def log_log_slope(num_evals: ArrayLike, regret: ArrayLike) -> np.ndarray:
    """Fit a line to each curve of regret on log-log axes, by least squares, and return its slope.

    This estimates the slope in Eq. 6 of Astete-Morales, Cauwet and Teytaud (2015).

    Args:
        num_evals: The numbers of evaluations, along the last axis.
        regret: The regret after each of them. Other axes hold further curves.

    Examples:
        >>> print(log_log_slope([1, 100, 10_000], [7, 0.7, 0.07]).round(2))
        -0.5
    """
    x = np.log(np.asarray(num_evals, float))
    y = np.log(np.asarray(regret, float))
    x = x - x.mean(axis=-1, keepdims=True)
    return np.sum(x * y, axis=-1) / np.sum(x * x, axis=-1)


def regret_exponent(num_evals: ArrayLike, regret: ArrayLike, dimension: ArrayLike) -> np.ndarray:
    """Return log(regret/d)/log(n), which slowly approaches the log-log slope as n grows.

    Astete-Morales, Cauwet and Teytaud (2015) plot this measure in their Section 4. The slope is
    that of their Eq. 6.

    Args:
        num_evals: The number n of evaluations.
        regret: The simple regret after them.
        dimension: The dimension d of the problem.

    Examples:
        >>> print(regret_exponent(10_000, regret=0.04, dimension=4).round(2))
        -0.5
    """
    num_evals, regret, dimension = floats(num_evals, regret, dimension)
    return np.log(regret / dimension) / np.log(num_evals)


class SimpleES(NamedTuple):
    """The evidence on whether a strategy is a "simple" one in the paper's sense.

    Attributes:
        ratio: E[σ²]/E‖x − x*‖² at each point of the history. In Eq. 10, a constant D bounds it.
        growth: The log-log slope of that ratio over the last two decades of evaluations.
        holds: Whether that slope is nearer to 0 than to 1, so that the ratio counts as bounded.
    """

    ratio: np.ndarray
    growth: float
    holds: bool


def simple_es_condition(
    history: Mapping[str, ArrayLike], squared_distance: str = "regret"
) -> SimpleES:
    """Test whether the step size of some runs shrinks with their distance to the optimum.

    This is the condition in Eq. 10 of Astete-Morales, Cauwet and Teytaud (2015). Under additive
    noise, a strategy that meets it cannot reach a log-log slope steeper than −1/2.

    Args:
        history: The history of a result, with the entries "num_evals" and "sigma".
        squared_distance: The name of the entry that holds ‖x − x*‖². On a sphere it is the regret.

    Returns:
        A named tuple of `ratio`, which is E[σ²]/E‖x − x*‖² over time, `growth`, which is its
        log-log slope over the last two decades, and `holds`, which is true if that is below 1/2.

    Examples:
        >>> n = np.array([10, 100, 1000])
        >>> simple_es_condition({"num_evals": n, "sigma": n**-0.25, "regret": n**-0.5}).holds
        True
    """
    grid = _expected(history["num_evals"])
    ratio = _expected(np.square(history["sigma"])) / _expected(history[squared_distance])
    late = grid >= grid[-1] / 100
    growth = float(log_log_slope(grid[late], ratio[late]))
    return SimpleES(ratio, growth, holds=growth < 0.5)
