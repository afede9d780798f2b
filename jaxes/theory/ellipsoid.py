"""The (μ/μ_I, λ)-CMSA-ES on the noisy ellipsoid. Equations are Hellwig and Beyer's (2020).

`a` holds the eigenvalues of √Cᵀ·B·√C on its last axis, as `y` holds the coordinates. All other
axes, and all other arguments, broadcast. `noise` is σ_ε.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxes.theory.progress import floats, progress_coefficient


def progress_rate(
    a: ArrayLike, y: ArrayLike, sigma: ArrayLike, noise: ArrayLike, mu: ArrayLike, lam: ArrayLike
) -> np.ndarray:
    """The expected fall of each y_i² in one generation (Eq. 18)."""
    a, y = floats(a, y)
    sigma, noise, mu, lam = (value[..., None] for value in floats(sigma, noise, mu, lam))
    c, e20, e11 = (progress_coefficient(mu, lam, *order) for order in ((1, 0), (2, 0), (1, 1)))
    q = noise**2 / (4 * sigma**2) + np.sum(a**2 * (y**2 + sigma**2 / 2), axis=-1, keepdims=True)
    loss = sigma**2 / mu * (1 + ((mu - 1) * e20 + e11) * (a * y) ** 2 / q)
    return 2 * sigma * c * a * y**2 / np.sqrt(q) - loss


def self_adaptation_response(
    a: ArrayLike,
    y: ArrayLike,
    sigma: ArrayLike,
    noise: ArrayLike,
    mu: ArrayLike,
    lam: ArrayLike,
    tau: ArrayLike,
) -> np.ndarray:
    """The expected relative change of σ in one generation (Eq. 19)."""
    a, y, sigma, noise, tau = floats(a, y, sigma, noise, tau)
    v = np.sum(2 * a**2 * (2 * y**2 + sigma[..., None] ** 2), axis=-1)
    w = noise**2 / sigma**2 + v
    c, e11 = progress_coefficient(mu, lam), progress_coefficient(mu, lam, 1, 1)
    return tau**2 * (0.5 + e11 * v / w - 2 * c * sigma * a.sum(axis=-1) / np.sqrt(w))


class SteadyState(NamedTuple):
    """Where a fixed population settles under constant noise."""

    sigma: np.ndarray  # Eqs. 31 and 32; NaN where they have no real solution
    sigma_simplified: np.ndarray  # Eq. 43, for spectra without a dominant eigenvalue
    y_squared: np.ndarray  # Eq. 53
    regret: np.ndarray  # Eq. 54
    distance: np.ndarray  # R = √(Σa²y²): Eq. 55, and Hellwig and Beyer (2016), Eq. 8
    normalised_sigma: np.ndarray  # Eq. 57
    noise_to_signal: np.ndarray  # Eq. 58


def steady_state(a: ArrayLike, noise: ArrayLike, mu: ArrayLike, lam: ArrayLike) -> SteadyState:
    """The steady states of Eqs. 31, 32, 43, 53, 54, 55, 57 and 58.

    Examples:
        >>> state = steady_state(np.arange(1, 31), 1.0, 333, 1000)
        >>> print(state.sigma.round(4), state.sigma_simplified.round(4))
        0.0223 0.0222
    """
    a, noise, mu = floats(a, noise, mu)
    trace, squares = a.sum(axis=-1), np.sum(a**2, axis=-1)
    c, e11 = progress_coefficient(mu, lam), progress_coefficient(mu, lam, 1, 1)
    with np.errstate(invalid="ignore"):
        # Eq. 31, rationalised so that it holds as e^{1,1} passes through 0.
        s = 0.5 / (c * trace + np.sqrt((c * trace) ** 2 - e11 * squares))
        sigma = np.sqrt(s * noise / np.sqrt(1 - 2 * s**2 * squares))
    share = noise / (4 * c * mu)
    return SteadyState(
        sigma=sigma,
        sigma_simplified=np.sqrt(noise / (4 * c * trace)),
        y_squared=share[..., None] / a,
        regret=a.shape[-1] * share,
        distance=np.sqrt(share * trace),
        normalised_sigma=np.sqrt(mu),
        noise_to_signal=2 * c * np.sqrt(mu),
    )


def isolation_dynamics(
    a: ArrayLike,
    y: ArrayLike,
    generations: ArrayLike,
    noise: ArrayLike,
    mu: ArrayLike,
    lam: ArrayLike,
) -> np.ndarray:
    """The expected y_i² after some generations at a fixed population and steady σ (Eq. 65)."""
    a, y, generations = floats(a, y, generations)
    settled = steady_state(a, noise, mu, lam).y_squared
    decay = (1 - a / a.sum(axis=-1, keepdims=True)) ** generations[..., None]
    return settled + (y**2 - settled) * decay


def _slowest(a: ArrayLike) -> np.ndarray:
    return np.min(np.asarray(a), axis=-1) / np.sum(np.asarray(a), axis=-1)


def isolation_bound(
    a: ArrayLike,
    regret: ArrayLike,
    generations: ArrayLike,
    noise: ArrayLike,
    mu: ArrayLike,
    lam: ArrayLike,
) -> np.ndarray:
    """An upper bound on the expected regret some generations after it was `regret` (Eq. 68)."""
    regret, generations = floats(regret, generations)
    settled = steady_state(a, noise, mu, lam).regret
    return settled + (regret - settled) * (1 - _slowest(a)) ** generations


def generations_to_reduce(a: ArrayLike, factor: ArrayLike) -> np.ndarray:
    """Generations that bring the regret nearer to its steady state by `factor` < 1 (Eq. 72)."""
    return -np.log(factor) / _slowest(a)


def window_for_full_rate(a: ArrayLike, growth: ArrayLike = 2.0) -> np.ndarray:
    """The shortest window with which pcCMSA-ES converges at the rate −1 (Eq. 95)."""
    return np.log(growth) / _slowest(a)


def long_term_bound(
    a: ArrayLike,
    regret: ArrayLike,
    periods: ArrayLike,
    window: ArrayLike,
    noise: ArrayLike,
    mu: ArrayLike,
    lam: ArrayLike,
    growth: ArrayLike = 2.0,
) -> np.ndarray:
    """A bound on the regret after some periods, each of which ends in growth (Eqs. 83 and 105).

    `regret`, `mu` and `lam` are those of the period before the first one.
    """
    regret, t, window, growth = floats(regret, periods, window, growth)
    delta = (1 - _slowest(a)) ** window
    omega, kappa = steady_state(a, noise, mu, lam).regret * (1 - delta), growth * delta
    marginal = np.isclose(kappa, 1, rtol=1e-9)
    series = np.where(
        marginal, t * delta**t, (growth**-t - delta**t) / np.where(marginal, 1, 1 - kappa)
    )
    return regret * delta**t + omega * series


def evaluations_after(
    periods: ArrayLike, window: ArrayLike, lam: ArrayLike, growth: ArrayLike = 2.0
) -> np.ndarray:
    """The evaluations of some periods, the first at `lam` (Eq. 90).

    As in the paper, it counts one centroid for each period, where a run evaluates one a generation.
    """
    t, window, lam, growth = floats(periods, window, lam, growth)
    return t + window * lam * (growth**t - 1) / (growth - 1)


def convergence_rate(a: ArrayLike, window: ArrayLike, growth: ArrayLike = 2.0) -> np.ndarray:
    """The log-log slope of the regret, if the population grows after each window (Eqs. 94, 101)."""
    return np.maximum(-1, np.asarray(window) * np.log1p(-_slowest(a)) / np.log(growth))


def evolution_condition(
    normalised_sigma: ArrayLike, normalised_noise: ArrayLike, mu: ArrayLike, lam: ArrayLike
) -> np.ndarray:
    """Whether the run converges under distance-dependent noise (Hellwig and Beyer 2016, Eq. 9)."""
    sigma, noise, mu = floats(normalised_sigma, normalised_noise, mu)
    return (2 * mu * progress_coefficient(mu, lam)) ** 2 > sigma**2 + noise**2
