"""Order statistics behind every progress rate."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats


def floats(*values: ArrayLike) -> list[np.ndarray]:
    return [np.asarray(value, np.float64) for value in values]


def progress_coefficient(mu: ArrayLike, lam: ArrayLike, a: int = 1, b: int = 0) -> np.ndarray:
    """The generalised progress coefficient e^{a,b}_{μ,λ} (Hellwig and Beyer 2020, Eq. 20).

    The default is c_{μ/μ,λ}: the expected mean of the μ largest of λ standard normals.

    Examples:
        >>> progress_coefficient([1, 3], [10, 9]).round(4)
        array([1.5388, 0.9964])
    """
    mu, lam = (value[..., None] for value in np.broadcast_arrays(*floats(mu, lam)))
    if not np.all((mu >= 1) & (mu < lam)):
        raise ValueError("Progress coefficients need 1 ≤ mu < lam.")
    # The integrand peaks at the quantile μ/λ, and narrows as λ grows.
    peak = special.ndtri(mu / lam)
    width = np.sqrt(mu * (lam - mu) / lam**3) / stats.norm.pdf(peak)
    t = peak + width * np.linspace(-30, 30, 601)
    log_factor = special.gammaln(lam + 1) - special.gammaln(mu + 1) - special.gammaln(lam - mu)
    log_density = (lam - mu - 1) * special.log_ndtr(-t) + (mu - a) * special.log_ndtr(t)
    log_density += log_factor - (a + 1) * (t**2 + np.log(2 * np.pi)) / 2
    return np.trapezoid((-t) ** b * np.exp(log_density), t)


def unit_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def selected_mean(
    conditional_cdf: Callable[[np.ndarray, np.ndarray], np.ndarray],
    truncation: float,
    lam: int | None = None,
) -> float:
    """E⟨z⟩ over the share `truncation` of λ standard normals z that produced the largest q.

    `conditional_cdf(q, z)` is P(Q ≤ q | z), and must broadcast. This is Beyer and Sendhoff's
    Theorem 1 (Eq. 12), by quadrature; without `lam`, the limit λ → ∞ of Theorem 2 (Eq. 15).
    """
    z = np.linspace(-7, 7, 141)
    density = stats.norm.pdf(z) * (z[1] - z[0])
    levels, weights = np.array([1 - truncation]), np.ones(1)
    if lam is not None:
        mu = round(truncation * lam)
        nodes, weights = unit_nodes(32)
        levels, truncation = stats.beta.ppf(nodes, lam - mu, mu), mu / lam

    # Invert Eq. 13 by bisection in arsinh(q), which covers every scale.
    low, high = np.full_like(levels, -80), np.full_like(levels, 80)
    for _ in range(50):
        middle = (low + high) / 2
        below = conditional_cdf(np.sinh(middle)[:, None], z) @ density < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    selected = 1 - conditional_cdf(np.sinh(low)[:, None], z)
    return float(weights @ selected @ (z * density) / truncation)
