"""The expected values of selected samples, on which the formulas for progress rates are built."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats


def floats(*values: ArrayLike) -> list[np.ndarray]:
    """Convert each argument to a float64 array."""
    return [np.asarray(value, np.float64) for value in values]


def progress_coefficient(mu: ArrayLike, lam: ArrayLike, a: int = 1, b: int = 0) -> np.ndarray:
    """Return the generalised progress coefficient e^{a,b}_{μ,λ} (Hellwig and Beyer 2020, Eq. 20).

    Args:
        mu, lam: The numbers of parents and of offspring, with 1 ≤ μ < λ.
        a, b: The orders of the coefficient. The defaults give c_{μ/μ,λ}, which is the expected mean
            of the μ largest of λ standard normal numbers.

    Examples:
        >>> progress_coefficient([1, 3], [10, 9]).round(4)
        array([1.5388, 0.9964])
    """
    mu, lam = (value[..., None] for value in np.broadcast_arrays(*floats(mu, lam)))
    if not np.all((mu >= 1) & (mu < lam)):
        raise ValueError("Progress coefficients need 1 ≤ mu < lam.")
    # The integrand peaks at the quantile μ/λ and narrows as λ grows, so the grid follows it.
    peak = special.ndtri(mu / lam)
    width = np.sqrt(mu * (lam - mu) / lam**3) / stats.norm.pdf(peak)
    t = peak + width * np.linspace(-30, 30, 601)
    # The factors are multiplied as logarithms, since each alone would overflow or underflow.
    log_factor = special.gammaln(lam + 1) - special.gammaln(mu + 1) - special.gammaln(lam - mu)
    log_density = (lam - mu - 1) * special.log_ndtr(-t) + (mu - a) * special.log_ndtr(t)
    log_density += log_factor - (a + 1) * (t**2 + np.log(2 * np.pi)) / 2
    return np.trapezoid((-t) ** b * np.exp(log_density), t)


def unit_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights of Gauss-Legendre quadrature on the interval (0, 1)."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def selected_mean(
    conditional_cdf: Callable[[np.ndarray, np.ndarray], np.ndarray],
    truncation: float,
    lam: int | None = None,
) -> float:
    """Return the expected mean of the mutations that survive selection.

    Each of λ offspring has a standard normal mutation z, and a random quality Q that depends on z.
    Those with the largest Q survive. This is Theorem 1 (Eq. 12) of Beyer and Sendhoff, integrated
    numerically. Without `lam` it is their Theorem 2 (Eq. 15).

    Args:
        conditional_cdf: A function of `(q, z)` that returns P(Q ≤ q ∣ z). It must broadcast.
        truncation: The share μ/λ of the offspring that survive.
        lam: The number of offspring, or None for the limit λ → ∞.

    Examples:
        Here the quality is z plus standard normal noise.

        >>> from scipy import stats
        >>> round(selected_mean(lambda q, z: stats.norm.cdf(q - z), truncation=0.3, lam=10), 2)
        0.75
    """
    z = np.linspace(-7, 7, 141)
    density = stats.norm.pdf(z) * (z[1] - z[0])
    # An offspring survives if its Q exceeds a threshold, which is the quantile of Q at some level.
    # For λ → ∞ that level is fixed. Otherwise it has a beta distribution, and is integrated over.
    levels = np.array([1 - truncation])
    weights = np.ones(1)
    if lam is not None:
        mu = round(truncation * lam)
        nodes, weights = unit_nodes(32)
        levels = stats.beta.ppf(nodes, lam - mu, mu)
        truncation = mu / lam

    # Find each level's threshold by inverting Eq. 13. Bisection in arsinh(q) covers every scale.
    low = np.full_like(levels, -80)
    high = np.full_like(levels, 80)
    for _ in range(50):
        middle = (low + high) / 2
        below = conditional_cdf(np.sinh(middle)[:, None], z) @ density < levels
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    survival_chance = 1 - conditional_cdf(np.sinh(low)[:, None], z)
    return float(weights @ survival_chance @ (z * density) / truncation)
