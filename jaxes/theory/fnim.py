"""The σSA-ES on f₂, for large populations. Equations are Beyer and Sendhoff's.

`y` is the parent's last coordinate, `u` the length of its first N − 2, `truncation` is ϑ and
`repeats` is κ. All arguments broadcast.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr, ndtri

from jaxes.theory.progress import floats, selected_mean, unit_nodes


def _quantile(truncation: ArrayLike, repeats: ArrayLike | None) -> np.ndarray:
    """g of Eq. 71, or g_κ of Eq. 72."""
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
    """The expected fall of y_N in one generation: Eq. 49, or Eq. 63 with `repeats`. For small σ."""
    y, sigma, theta, n, epsilon, b, u = floats(y, sigma, truncation, n, epsilon, b, u)
    cut = (epsilon * _quantile(theta, repeats)) ** 2
    blur = sigma**2 * (u**2 + n * sigma**2 / 2)
    pull = sigma * y * ((cut + u**2 + n * sigma**2) / (y**2 + b) - (y**2 + b))
    if repeats is None:  # Eqs. 50 and 51
        spread = blur + (epsilon**2 + sigma**2) * cut
        g0, g1, sides = cut / np.sqrt(spread), pull * (blur + spread) / spread**1.5, 2
    else:  # Eqs. 64 and 65
        gain, p = 2 * np.asarray(repeats) / epsilon**2, ndtri(theta)
        m = np.sqrt(gain * cut)
        root = np.sqrt(m**2 + gain**2 * blur)
        g0, g1, sides = p * m / root, gain * pull * ((p + m) / (m * root) - p * m / root**3), 1
    width = np.sqrt(1 + g1**2)
    return -sides * sigma / theta * g1 / width * stats.norm.pdf(g0 / width)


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
    """The same without resampling, at y_{N−1} = 0, for any σ: Theorem 1, or 2 without `lam`."""
    nodes, weights = unit_nodes(24)

    def one(
        y: float, sigma: float, theta: float, n: float, epsilon: float, b: float, u: float
    ) -> float:
        others = sigma**2 * stats.ncx2.ppf(nodes, n - 2, (u / sigma) ** 2) if n > 2 else 0 * nodes

        def conditional_cdf(q: np.ndarray, z: np.ndarray) -> np.ndarray:  # Eqs. 25, 29 and 30
            last = (y + sigma * z) ** 2
            xi = np.maximum((-(last + q) * (last + b))[..., None] - others, 0)
            return 2 * ndtr(-np.sqrt(xi / (epsilon**2 + sigma**2))) @ weights

        return -sigma * selected_mean(conditional_cdf, theta, lam)

    return np.vectorize(one)(y, sigma, truncation, n, epsilon, b, u)


def fnim_critical_sigma(
    truncation: ArrayLike,
    *,
    n: ArrayLike,
    epsilon: ArrayLike,
    b: ArrayLike = 1.0,
    u: ArrayLike = 0.0,
) -> np.ndarray:
    """The σ above which y_N = 0 is unstable (Eq. 54); 0 if it always is."""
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
    """The ∣y_N∣ at which the run settles: Eq. 59, or Eq. 70 with `repeats`."""
    sigma, n, epsilon, b, u = floats(sigma, n, epsilon, b, u)
    reach = np.sqrt((epsilon * _quantile(truncation, repeats)) ** 2 + u**2 + n * sigma**2)
    return np.sqrt(np.maximum(reach - b, 0))


def fnim_best_truncation(
    sigma: ArrayLike = 0.0, *, n: ArrayLike = 1, epsilon: ArrayLike = 1.0, u: ArrayLike = 0.0
) -> np.ndarray:
    """The ϑ that settles on the robust optimum: Eq. 60 with its root, and Eq. 61 by default.

    Examples:
        >>> print(fnim_best_truncation().round(4))
        0.6827
    """
    sigma, n, epsilon, u = floats(sigma, n, epsilon, u)
    return 2 * ndtr(np.sqrt(np.maximum(1 - (u**2 + n * sigma**2) / epsilon**2, 0))) - 1


def fnim_relative_error(
    truncation: ArrayLike, repeats: ArrayLike, *, epsilon: ArrayLike, b: ArrayLike = 1.0
) -> np.ndarray:
    """(∣y_N∣ − ŷ_N)/ŷ_N for large κ, as σ and u vanish (Eq. 75)."""
    repeats, epsilon, b = floats(repeats, epsilon, b)
    return epsilon / (epsilon - b) * ndtri(truncation) / np.sqrt(8 * repeats)
