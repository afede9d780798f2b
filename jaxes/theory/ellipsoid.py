"""The (μ/μ_I, λ)-CMSA-ES on the noisy ellipsoid. The equations are Hellwig and Beyer's (2020).

The objective is a quadratic form with the matrix B, plus Gaussian noise of deviation σ_ε. A search
with the covariance C sees it as Σ a_i·y_i², where the a_i are the eigenvalues of √Cᵀ·B·√C. The
argument `a` holds them on its last axis, just as `y` holds the coordinates. All other axes, and all
other arguments, broadcast.

The pcCMSA-ES keeps its population fixed for a *window* of generations, and may then let it grow.
The paper calls this time an *isolation period*.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxes.theory.progress import floats, progress_coefficient


def progress_rate(
    a: ArrayLike, y: ArrayLike, sigma: ArrayLike, noise: ArrayLike, mu: ArrayLike, lam: ArrayLike
) -> np.ndarray:
    """Return the expected fall of each y_i² in one generation (Hellwig and Beyer 2020, Eq. 18).

    Args:
        a: The coefficients of the ellipsoid Σ a_i·y_i², on the last axis. For a quadratic form B
            and the covariance C, they are the eigenvalues of √Cᵀ·B·√C.
        y: The parent's coordinates, on the last axis.
        sigma: The step size.
        noise: The standard deviation σ_ε of the noise.
        mu, lam: The numbers of parents and of offspring.

    Examples:
        >>> a, y = np.arange(1, 31), np.ones(30)
        >>> print(progress_rate(a, y, sigma=0.5, noise=100, mu=3, lam=10)[-1].round(3))
        0.128
    """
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
    """Return the expected relative change of σ in one generation (Hellwig and Beyer 2020, Eq. 19).

    Args:
        a, y, sigma, noise, mu, lam: As in `progress_rate`.
        tau: The learning rate τ. Each offspring's step size is σ·exp(τ·N(0, 1)).

    Examples:
        >>> a, y = np.arange(1, 31), np.ones(30)
        >>> print(self_adaptation_response(a, y, 0.5, 100, mu=3, lam=10, tau=0.05).round(4))
        -0.0024
    """
    a, y, sigma, noise, tau = floats(a, y, sigma, noise, tau)
    v = np.sum(2 * a**2 * (2 * y**2 + sigma[..., None] ** 2), axis=-1)
    w = noise**2 / sigma**2 + v
    c = progress_coefficient(mu, lam)
    e11 = progress_coefficient(mu, lam, 1, 1)
    return tau**2 * (0.5 + e11 * v / w - 2 * c * sigma * a.sum(axis=-1) / np.sqrt(w))


class SteadyState(NamedTuple):
    """The values at which a search with a fixed population settles under constant noise.

    Attributes:
        sigma: The step size (Eqs. 31 and 32). It is NaN where they have no real solution.
        sigma_simplified: The step size if no eigenvalue dominates the others (Eq. 43).
        y_squared: The expected square of each coordinate, on the last axis (Eq. 53).
        regret: The expected value of Σ a_i·y_i² (Eq. 54).
        distance: The weighted distance R = √(Σa²y²) to the optimum (Eq. 55, and Eq. 8 of Hellwig
            and Beyer 2016).
        normalised_sigma: The normalised step size σ* = σ·Σa/R (Eq. 57).
        noise_to_signal: The ratio σ_ε*/σ* of the normalised noise and step size (Eq. 58).
    """

    sigma: np.ndarray
    sigma_simplified: np.ndarray
    y_squared: np.ndarray
    regret: np.ndarray
    distance: np.ndarray
    normalised_sigma: np.ndarray
    noise_to_signal: np.ndarray


def steady_state(a: ArrayLike, noise: ArrayLike, mu: ArrayLike, lam: ArrayLike) -> SteadyState:
    """Return the values at which a search with a fixed population settles under constant noise.

    Args:
        a, noise, mu, lam: As in `progress_rate`.

    Returns:
        A named tuple whose fields follow Hellwig and Beyer (2020). They are `sigma` (Eqs. 31 and
        32), `sigma_simplified` (43), `y_squared` (53), `regret` (54), `distance` (55),
        `normalised_sigma` (57) and `noise_to_signal` (58).

    Examples:
        >>> state = steady_state(np.arange(1, 31), 1.0, 333, 1000)
        >>> print(state.sigma.round(4), state.sigma_simplified.round(4))
        0.0223 0.0222
    """
    a, noise, mu = floats(a, noise, mu)
    trace = a.sum(axis=-1)
    sum_of_squares = np.sum(a**2, axis=-1)
    c = progress_coefficient(mu, lam)
    e11 = progress_coefficient(mu, lam, 1, 1)
    with np.errstate(invalid="ignore"):
        # Eq. 31 divides by e^{1,1}, which can be 0. This form has the root in the denominator
        # instead, and so holds there too.
        s = 0.5 / (c * trace + np.sqrt((c * trace) ** 2 - e11 * sum_of_squares))
        sigma = np.sqrt(s * noise / np.sqrt(1 - 2 * s**2 * sum_of_squares))
    regret_per_axis = noise / (4 * c * mu)
    return SteadyState(
        sigma=sigma,
        sigma_simplified=np.sqrt(noise / (4 * c * trace)),
        y_squared=regret_per_axis[..., None] / a,
        regret=a.shape[-1] * regret_per_axis,
        distance=np.sqrt(regret_per_axis * trace),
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
    """Return the expected y_i² after some generations (Hellwig and Beyer 2020, Eq. 65).

    The population is fixed during this time, and σ is at its steady state.

    Args:
        a, noise, mu, lam: As in `progress_rate`.
        y: The coordinates at the start, on the last axis.
        generations: The number of generations that pass.

    Examples:
        >>> isolation_dynamics([1, 9], [1, 1], generations=10, noise=1, mu=3, lam=9).round(3)
        array([0.403, 0.009])
    """
    a, y, generations = floats(a, y, generations)
    settled = steady_state(a, noise, mu, lam).y_squared
    decay = (1 - a / a.sum(axis=-1, keepdims=True)) ** generations[..., None]
    return settled + (y**2 - settled) * decay


def _slowest_rate(a: ArrayLike) -> np.ndarray:
    """Return min(a)/Σa, the rate per generation at which the slowest coordinate settles."""
    return np.min(np.asarray(a), axis=-1) / np.sum(np.asarray(a), axis=-1)


def isolation_bound(
    a: ArrayLike,
    regret: ArrayLike,
    generations: ArrayLike,
    noise: ArrayLike,
    mu: ArrayLike,
    lam: ArrayLike,
) -> np.ndarray:
    """Bound the expected regret after some generations from above (Hellwig and Beyer 2020, Eq. 68).

    Args:
        a, noise, mu, lam: As in `progress_rate`.
        regret: The regret at the start.
        generations: The number of generations that pass with this population.

    Examples:
        >>> print(isolation_bound([1, 9], regret=10, generations=10, noise=1, mu=3, lam=9).round(2))
        3.6
    """
    regret, generations = floats(regret, generations)
    settled = steady_state(a, noise, mu, lam).regret
    return settled + (regret - settled) * (1 - _slowest_rate(a)) ** generations


def generations_to_reduce(a: ArrayLike, factor: ArrayLike) -> np.ndarray:
    """Return how many generations shrink the gap between the regret and its steady state.

    This is Eq. 72 of Hellwig and Beyer (2020).

    Args:
        a: As in `progress_rate`.
        factor: The share of the gap that is to remain. It lies below 1.

    Examples:
        >>> print(generations_to_reduce(np.ones(30), 0.1).round())
        69.0
    """
    return -np.log(factor) / _slowest_rate(a)


def window_for_full_rate(a: ArrayLike, growth: ArrayLike = 2.0) -> np.ndarray:
    """Return the shortest window with which the pcCMSA-ES converges at the rate −1.

    The window is the number of generations for which the population stays fixed. This is Eq. 95 of
    Hellwig and Beyer (2020).

    Args:
        a: As in `progress_rate`.
        growth: The factor by which the population grows after a window.

    Examples:
        >>> print(window_for_full_rate(np.arange(1, 31)).round())
        322.0
    """
    return np.log(growth) / _slowest_rate(a)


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
    """Bound the regret of the pcCMSA-ES, if its population grows after every period.

    This is Eq. 83 of Hellwig and Beyer (2020), or Eq. 105 where Eq. 83 would divide by 0.

    Args:
        a, noise: As in `progress_rate`.
        regret: The regret at the end of the period before the first one.
        periods: The number of periods that pass. The population is fixed within each.
        window: The number of generations in a period.
        mu, lam: The numbers of parents and of offspring in the period before the first one.
        growth: The factor by which the population grows after a period.

    Examples:
        >>> a = np.ones(10)
        >>> long_term_bound(a, 1, periods=[4, 5], window=50, noise=1, mu=3, lam=9).round(3)
        array([0.053, 0.026])
    """
    regret, t, window, growth = floats(regret, periods, window, growth)
    delta = (1 - _slowest_rate(a)) ** window  # One period leaves this share of the gap.
    omega = steady_state(a, noise, mu, lam).regret * (1 - delta)
    kappa = growth * delta
    is_singular = np.isclose(kappa, 1, rtol=1e-9)
    series = np.where(
        is_singular, t * delta**t, (growth**-t - delta**t) / np.where(is_singular, 1, 1 - kappa)
    )
    return regret * delta**t + omega * series


def evaluations_after(
    periods: ArrayLike, window: ArrayLike, lam: ArrayLike, growth: ArrayLike = 2.0
) -> np.ndarray:
    """Return how many evaluations some periods cost (Hellwig and Beyer 2020, Eq. 90).

    Like the paper, this counts one evaluation of the centroid in each period. A run of `PcCMSA`
    evaluates the centroid in each generation, and so spends slightly more.

    Args:
        periods, window, growth: As in `long_term_bound`.
        lam: The number of offspring in the first period.

    Examples:
        >>> print(evaluations_after(periods=3, window=50, lam=9))
        3153.0
    """
    t, window, lam, growth = floats(periods, window, lam, growth)
    return t + window * lam * (growth**t - 1) / (growth - 1)


def convergence_rate(a: ArrayLike, window: ArrayLike, growth: ArrayLike = 2.0) -> np.ndarray:
    """Return the log-log slope of the regret, if the population grows after every window.

    These are Eqs. 94 and 101 of Hellwig and Beyer (2020). The slope is never steeper than −1.

    Args:
        a, window, growth: As in `long_term_bound`.

    Examples:
        >>> convergence_rate(np.ones(30), window=[10, 150]).round(2)
        array([-0.49, -1.  ])
    """
    return np.maximum(-1, np.asarray(window) * np.log1p(-_slowest_rate(a)) / np.log(growth))


def evolution_condition(
    normalised_sigma: ArrayLike, normalised_noise: ArrayLike, mu: ArrayLike, lam: ArrayLike
) -> np.ndarray:
    """Return whether a run converges under distance-dependent noise.

    This is Eq. 9 of Hellwig and Beyer (2016), in which R² = Σa²y².

    Args:
        normalised_sigma: The normalised step size σ* = σ·Σa/R.
        normalised_noise: The normalised noise σ_ε* = σ_ε·Σa/(2R²). It is the `strength` of
            `jaxes.problems.DistanceNoise`.
        mu, lam: The numbers of parents and of offspring.

    Examples:
        >>> evolution_condition(3, normalised_noise=[4, 7.5], mu=3, lam=10)
        array([ True, False])
    """
    sigma, noise, mu = floats(normalised_sigma, normalised_noise, mu)
    return (2 * mu * progress_coefficient(mu, lam)) ** 2 > sigma**2 + noise**2
