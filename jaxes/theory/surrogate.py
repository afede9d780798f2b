"""The (1+1)-ES on the sphere as N → ∞, with and without a surrogate, after Kayhani (2018).

`sigma` is σ* = σN/R. `noise` is the model's normalised error σ_ε*. Arguments broadcast.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import log_ndtr, ndtr

from jaxes.theory.progress import floats, unit_nodes


def success_rate(sigma: ArrayLike) -> np.ndarray:
    """The chance that an offspring beats its parent: the bracket of Eq. 2.12."""
    return ndtr(-np.asarray(sigma) / 2)


def one_plus_one_gain(sigma: ArrayLike) -> np.ndarray:
    """The normalised fitness gain for each evaluation (Eq. 2.12).

    Examples:
        >>> print(one_plus_one_gain(1.224).round(3), success_rate(1.224).round(2))
        0.202 0.27
    """
    (sigma,) = floats(sigma)
    return sigma * stats.norm.pdf(sigma / 2) - sigma**2 / 2 * success_rate(sigma)


def _log_evaluation_rate(sigma: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return log_ndtr(-(sigma**2) / 2 / np.hypot(sigma, noise))


def evaluation_rate(sigma: ArrayLike, noise: ArrayLike) -> np.ndarray:
    """The chance that the model passes an offspring (Eq. 3.5)."""
    return np.exp(_log_evaluation_rate(*floats(sigma, noise)))


def _moment_of_gain(sigma: ArrayLike, noise: ArrayLike, power: int) -> np.ndarray:
    """E[gain^power; gain > 0], given that the model passed the offspring."""
    sigma, noise = (value[..., None] for value in floats(sigma, noise))
    nodes, weights = unit_nodes(96)
    reach = 40 / (4 + sigma / 2)  # where the normal's tail beyond σ*/2 has died out
    excess, weights = reach * nodes**2, 2 * reach * nodes * weights
    with np.errstate(divide="ignore"):
        passed = log_ndtr(sigma * excess / noise)  # Eq. 3.7
    density = np.exp(
        stats.norm.logpdf(sigma / 2 + excess) + passed - _log_evaluation_rate(sigma, noise)
    )
    return np.sum(weights * (sigma * excess) ** power * density, axis=-1)


def true_positive_rate(sigma: ArrayLike, noise: ArrayLike) -> np.ndarray:
    """The chance that an offspring which the model passed is truly better (Eqs. 3.6 and 3.8)."""
    return _moment_of_gain(sigma, noise, 0)


def surrogate_gain(sigma: ArrayLike, noise: ArrayLike) -> np.ndarray:
    """The normalised fitness gain for each true evaluation (Eq. 3.9)."""
    return _moment_of_gain(sigma, noise, 1)


def best_surrogate_sigma(noise_to_signal: ArrayLike) -> np.ndarray:
    """The σ* that maximises Eq. 3.9 when σ_ε* = noise_to_signal·σ*, up to the thesis's 15."""
    (ratio,) = floats(noise_to_signal)
    low, high = np.full_like(ratio, 0.5), np.full_like(ratio, 15.0)
    for _ in range(40):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rises = surrogate_gain(left, ratio * left) < surrogate_gain(right, ratio * right)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    return (low + high) / 2
