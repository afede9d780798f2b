"""The σSA-ES with a large population on f₂. The equations are Beyer and Sendhoff's.

f₂ is `jaxes.problems.fnim`, a function with noise-induced multi-modality. Its *robust optimum* is
the point that maximises its expected value. The formulas describe the parent's last coordinate y_N,
which in general settles some way off that optimum. All array arguments broadcast.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr, ndtri

from jaxes.theory.progress import floats, selected_mean, unit_nodes


def _quantile(truncation: ArrayLike, repeats: ArrayLike | None) -> np.ndarray:
    """Return the quantile g of Eq. 71, or with `repeats` the quantile g_κ of Eq. 72."""
    if repeats is None:
        return ndtri((1 + np.asarray(truncation)) / 2)
    kappa = np.asarray(repeats)
    return (ndtri(truncation) + np.sqrt(2 * kappa - 1)) / np.sqrt(2 * kappa)


def fnim_progress_rate(
    y: ArrayLike,
    sigma: ArrayLike,
    truncation: ArrayLike,
    *,
    n: ArrayLike,
    epsilon: ArrayLike,
    b: ArrayLike = 1.0,
    u: ArrayLike = 0.0,
    repeats: ArrayLike | None = None,
) -> np.ndarray:
    """Return the expected fall of the last coordinate y_N in one generation on `problems.fnim`.

    This is Eq. 49 of Beyer and Sendhoff, or Eq. 63 with `repeats`. Both hold for a small σ and a
    large population.

    Args:
        y: The parent's last coordinate y_N.
        sigma: The step size.
        truncation: The share ϑ = μ/λ of the offspring that become parents.
        n: The dimension N.
        epsilon, b: The parameters of `jaxes.problems.fnim`.
        u: The length of the vector of the parent's first N − 2 coordinates.
        repeats: The number κ of evaluations that are averaged for each offspring, or None for no
            resampling.

    Examples:
        >>> print(fnim_progress_rate(1.5, sigma=0.05, truncation=0.3, n=40, epsilon=3).round(4))
        0.0075
    """
    y, sigma, theta, n, epsilon, b, u = floats(y, sigma, truncation, n, epsilon, b, u)
    noise_term = (epsilon * _quantile(theta, repeats)) ** 2
    mutation_term = sigma**2 * (u**2 + n * sigma**2 / 2)
    # This factor vanishes at the steady state of Eqs. 59 and 70, and the progress with it.
    drift = sigma * y * ((noise_term + u**2 + n * sigma**2) / (y**2 + b) - (y**2 + b))
    if repeats is None:  # Eqs. 50 and 51
        spread = mutation_term + (epsilon**2 + sigma**2) * noise_term
        g0 = noise_term / np.sqrt(spread)
        g1 = drift * (mutation_term + spread) / spread**1.5
        prefactor = 2
    else:  # Eqs. 64 and 65
        scale = 2 * np.asarray(repeats) / epsilon**2
        p = ndtri(theta)
        m = np.sqrt(scale * noise_term)
        root = np.sqrt(m**2 + scale**2 * mutation_term)
        g0 = p * m / root
        g1 = scale * drift * ((p + m) / (m * root) - p * m / root**3)
        prefactor = 1
    width = np.sqrt(1 + g1**2)
    return -prefactor * sigma / theta * g1 / width * stats.norm.pdf(g0 / width)


def fnim_progress_by_quadrature(
    y: ArrayLike,
    sigma: ArrayLike,
    truncation: ArrayLike,
    *,
    n: ArrayLike,
    epsilon: ArrayLike,
    b: ArrayLike = 1.0,
    u: ArrayLike = 0.0,
    lam: int | None = None,
) -> np.ndarray:
    """Return the expected fall of y_N in one generation, by numerical integration.

    Unlike `fnim_progress_rate`, this holds for any σ. It assumes that y_{N−1} = 0, and that there
    is no resampling. It applies Theorem 1 of Beyer and Sendhoff, or Theorem 2 without `lam`.

    Args:
        y, sigma, truncation, n, epsilon, b, u: As in `fnim_progress_rate`.
        lam: The number of offspring, or None for the limit of infinitely many.

    Examples:
        >>> print(fnim_progress_by_quadrature(1.5, 0.05, truncation=0.3, n=40, epsilon=3).round(4))
        0.008
    """
    nodes, weights = unit_nodes(24)

    def progress_at(
        y: float, sigma: float, theta: float, n: float, epsilon: float, b: float, u: float
    ) -> float:
        # The squared length of an offspring's first N − 2 coordinates follows a noncentral χ²
        # distribution. These are its quantiles at the nodes.
        u_squared = (
            sigma**2 * stats.ncx2.ppf(nodes, n - 2, (u / sigma) ** 2) if n > 2 else 0 * nodes
        )

        def conditional_cdf(q: np.ndarray, z: np.ndarray) -> np.ndarray:
            """Return P(f₂ ≤ q) if y_N mutates by σ·z (Eqs. 25, 29 and 30)."""
            y_squared = (y + sigma * z) ** 2
            xi = np.maximum((-(y_squared + q) * (y_squared + b))[..., None] - u_squared, 0)
            return 2 * ndtr(-np.sqrt(xi / (epsilon**2 + sigma**2))) @ weights

        return -sigma * selected_mean(conditional_cdf, theta, lam)

    return np.vectorize(progress_at)(y, sigma, truncation, n, epsilon, b, u)


def fnim_critical_sigma(
    truncation: ArrayLike,
    *,
    n: ArrayLike,
    epsilon: ArrayLike,
    b: ArrayLike = 1.0,
    u: ArrayLike = 0.0,
) -> np.ndarray:
    """Return the step size above which y_N = 0 is unstable (Beyer and Sendhoff, Eq. 54).

    The result is 0 where y_N = 0 is unstable at every step size.

    Args:
        truncation, n, epsilon, b, u: As in `fnim_progress_rate`.

    Examples:
        >>> fnim_critical_sigma(0.3, n=40, epsilon=[0.2, 3]).round(3)
        array([0.158, 0.   ])
    """
    n, epsilon, b, u = floats(n, epsilon, b, u)
    return np.sqrt(np.maximum(b**2 - u**2 - (epsilon * _quantile(truncation, None)) ** 2, 0) / n)


def fnim_steady_state(
    sigma: ArrayLike,
    truncation: ArrayLike,
    *,
    n: ArrayLike,
    epsilon: ArrayLike,
    b: ArrayLike = 1.0,
    u: ArrayLike = 0.0,
    repeats: ArrayLike | None = None,
) -> np.ndarray:
    """Return the ∣y_N∣ at which a run on `problems.fnim` settles.

    This is Eq. 59 of Beyer and Sendhoff, or Eq. 70 with `repeats`.

    Args:
        sigma, truncation, n, epsilon, b, u, repeats: As in `fnim_progress_rate`.

    Examples:
        The robust optimum lies at √2, which the first of these runs falls well short of.

        >>> fnim_steady_state(0.01, truncation=[0.4, 0.68], n=40, epsilon=3).round(2)
        array([0.76, 1.41])
    """
    sigma, n, epsilon, b, u = floats(sigma, n, epsilon, b, u)
    # The robust optimum is √(ε − b). The run settles as if ε had this value instead.
    apparent_epsilon = np.sqrt(
        (epsilon * _quantile(truncation, repeats)) ** 2 + u**2 + n * sigma**2
    )
    return np.sqrt(np.maximum(apparent_epsilon - b, 0))


def fnim_best_truncation(
    sigma: ArrayLike = 0.0, *, n: ArrayLike = 1, epsilon: ArrayLike = 1.0, u: ArrayLike = 0.0
) -> np.ndarray:
    """Return the truncation ratio ϑ with which a run settles on the robust optimum.

    This is Eq. 60 of Beyer and Sendhoff, with a square root inside Φ that the paper omits. The
    default arguments give Eq. 61, the limit as σ and u vanish.

    Args:
        sigma, n, epsilon, u: As in `fnim_progress_rate`.

    Examples:
        >>> print(fnim_best_truncation().round(4))
        0.6827
    """
    sigma, n, epsilon, u = floats(sigma, n, epsilon, u)
    return 2 * ndtr(np.sqrt(np.maximum(1 - (u**2 + n * sigma**2) / epsilon**2, 0))) - 1


def fnim_relative_error(
    truncation: ArrayLike, repeats: ArrayLike, *, epsilon: ArrayLike, b: ArrayLike = 1.0
) -> np.ndarray:
    """Return the relative error (∣y_N∣ − ŷ_N)/ŷ_N of the steady state, with resampling.

    Here ŷ_N is the robust optimum. This is Eq. 75 of Beyer and Sendhoff, which holds for many
    repeats, as σ and u vanish.

    Args:
        truncation, repeats, epsilon, b: As in `fnim_progress_rate`.

    Examples:
        >>> fnim_relative_error(0.3, repeats=[10, 1000], epsilon=3).round(3)
        array([-0.088, -0.009])
    """
    repeats, epsilon, b = floats(repeats, epsilon, b)
    return epsilon / (epsilon - b) * ndtri(truncation) / np.sqrt(8 * repeats)
