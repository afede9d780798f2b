"""The (1+1)-ES on the sphere as N → ∞, with and without a surrogate model, after Kayhani (2018).

The model predicts each offspring's value with a Gaussian error. It *passes* an offspring that it
predicts to beat the parent, and only such an offspring gets a true evaluation. Step sizes, errors
and gains are normalised by the dimension N and the distance R to the optimum. Arguments broadcast.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import log_ndtr, ndtr

from jaxes.theory.progress import floats, unit_nodes


def success_rate(sigma: ArrayLike) -> np.ndarray:
    """Return the chance that an offspring of the (1+1)-ES beats its parent on the sphere.

    This is 1 − Φ(σ*/2), the bracket in Eq. 2.12 of Kayhani (2018).

    Args:
        sigma: The normalised step size σ* = σN/R, where N is the dimension, which must be large,
            and R is the distance to the optimum.

    Examples:
        >>> success_rate([0, 1.224]).round(2)
        array([0.5 , 0.27])
    """
    return ndtr(-np.asarray(sigma) / 2)


def one_plus_one_gain(sigma: ArrayLike) -> np.ndarray:
    """Return the (1+1)-ES's expected normalised gain per evaluation (Kayhani 2018, Eq. 2.12).

    Args:
        sigma: The normalised step size, as in `success_rate`.

    Examples:
        >>> print(one_plus_one_gain(1.224).round(3), success_rate(1.224).round(2))
        0.202 0.27
    """
    (sigma,) = floats(sigma)
    return sigma * stats.norm.pdf(sigma / 2) - sigma**2 / 2 * success_rate(sigma)


def _log_evaluation_rate(sigma: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return log_ndtr(-(sigma**2) / 2 / np.hypot(sigma, noise))


def evaluation_rate(sigma: ArrayLike, noise: ArrayLike) -> np.ndarray:
    """Return the chance that a surrogate model lets an offspring have a true evaluation.

    The model does so if it predicts that the offspring beats the parent (Kayhani 2018, Eq. 3.5).

    Args:
        sigma: The normalised step size, as in `success_rate`.
        noise: The normalised deviation σ_ε* = σ_ε·N/(2R²) of the model's error.

    Examples:
        >>> evaluation_rate(3, noise=[0, 6]).round(3)
        array([0.067, 0.251])
    """
    return np.exp(_log_evaluation_rate(*floats(sigma, noise)))


def _moment_of_gain(sigma: ArrayLike, noise: ArrayLike, power: int) -> np.ndarray:
    """Return E[gain^power; gain > 0], given that the model passed the offspring.

    The gain is σ*·(z − σ*/2), where z is the mutation's standard normal component towards the
    optimum. The integral runs over the `excess` of z above σ*/2.
    """
    sigma, noise = (value[..., None] for value in floats(sigma, noise))
    nodes, weights = unit_nodes(96)
    max_excess = 40 / (4 + sigma / 2)  # The normal's tail beyond σ*/2 has died out by here.
    # Squaring crowds the nodes near 0, where the integrand changes fastest.
    excess = max_excess * nodes**2
    weights = 2 * max_excess * nodes * weights
    with np.errstate(divide="ignore"):
        log_pass_rate = log_ndtr(sigma * excess / noise)  # Eq. 3.7
    density = np.exp(
        stats.norm.logpdf(sigma / 2 + excess) + log_pass_rate - _log_evaluation_rate(sigma, noise)
    )
    return np.sum(weights * (sigma * excess) ** power * density, axis=-1)


def true_positive_rate(sigma: ArrayLike, noise: ArrayLike) -> np.ndarray:
    """Return the chance that an offspring is truly better, given that the model predicts so.

    These are Eqs. 3.6 and 3.8 of Kayhani (2018).

    Args:
        sigma, noise: As in `evaluation_rate`.

    Examples:
        >>> true_positive_rate(3, noise=[0, 6]).round(3)
        array([1.   , 0.156])
    """
    return _moment_of_gain(sigma, noise, 0)


def surrogate_gain(sigma: ArrayLike, noise: ArrayLike) -> np.ndarray:
    """Return the expected normalised gain per true evaluation, with a surrogate model.

    This is Eq. 3.9 of Kayhani (2018). Without a model, the gain is `one_plus_one_gain`.

    Args:
        sigma, noise: As in `evaluation_rate`.

    Examples:
        >>> surrogate_gain(3, noise=[0, 6]).round(3)
        array([1.316, 0.227])
    """
    return _moment_of_gain(sigma, noise, 1)


def best_surrogate_sigma(noise_to_signal: ArrayLike) -> np.ndarray:
    """Return the normalised step size that maximises `surrogate_gain` (Kayhani 2018, Eq. 3.9).

    As in the thesis, no step size above 15 is considered.

    Args:
        noise_to_signal: The ratio σ_ε*/σ* of the model's error to the step size. It stays fixed as
            the step size varies.

    Examples:
        >>> best_surrogate_sigma([1, 50]).round(1)
        array([1.9, 1.2])
    """
    (ratio,) = floats(noise_to_signal)
    # This is a ternary search: each pass drops a third of the interval.
    low = np.full_like(ratio, 0.5)
    high = np.full_like(ratio, 15.0)
    for _ in range(40):
        left = (2 * low + high) / 3
        right = (low + 2 * high) / 3
        rises = surrogate_gain(left, ratio * left) < surrogate_gain(right, ratio * right)
        low = np.where(rises, left, low)
        high = np.where(rises, high, right)
    return (low + high) / 2
