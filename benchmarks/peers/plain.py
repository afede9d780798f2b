"""Algorithms in plain NumPy, as a user might write them."""

import numpy as np
from scipy import stats
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from benchmarks.problems.ellipsoid import numpy_ellipsoid
from benchmarks.speed.timing import SEQUENTIAL_EVALS, Runner

_BLOCK = 64  # candidates that are screened at a time


def timed_pc_cmsa(n: int, size: int) -> Runner:
    """pcCMSA-ES in plain NumPy, starting at this population."""

    def run() -> int:
        rng, fn, count = np.random.default_rng(0), numpy_ellipsoid(n), 0
        y, sigma, c, mu, adapt, centroids = np.ones(n), 1.0, np.eye(n), size // 3, True, []
        while count < 10 * SEQUENTIAL_EVALS:
            if adapt:
                root = np.linalg.cholesky(c)
            sigmas = sigma * np.exp(rng.standard_normal(3 * mu) / np.sqrt(2 * n))
            s = rng.standard_normal((3 * mu, n)) @ root.T
            best = np.argpartition(fn(y + sigmas[:, None] * s), mu)[:mu]
            y, sigma = y + sigmas[best] @ s[best] / mu, sigmas[best].mean()
            count += 3 * mu + 1
            if adapt:
                c += (s[best].T @ s[best] / mu - c) / (1 + n * (n + 1) / (2 * mu))
            centroids.append(fn(y))
            if len(centroids) > 5 * n:
                fit = stats.linregress(np.arange(len(centroids)), centroids, alternative="less")
                trend = fit.pvalue < 0.05
                mu = max(size // 3, int(mu / 2**0.5)) if trend else 2 * mu
                adapt, centroids = adapt and trend, []
        return count

    return run


def surrogate_run(n: int, target: float, rng: np.random.Generator) -> int:
    """The evaluations of Kayhani's Algorithm 5 on the sphere, with a Cholesky solve a model."""
    x, sigma, damping = rng.normal(size=n), 1.0, np.sqrt(n + 1)
    points, values = np.zeros((4 * n, n)), np.zeros(4 * n)
    points[0], values[0], value, count = x, x @ x, x @ x, 1
    shrink, jitter = np.exp(-0.001 / damping * np.arange(_BLOCK + 1)), 1e-10 * np.eye(4 * n)
    while value > target:
        if count < 4 * n:
            y, up, down = x + sigma * rng.normal(size=n), 0.8, 0.2
        else:
            gamma, up, down = -0.5 / (3.5**2 * sigma**2 * n), 0.7, 0.3
            factor = cho_factor(
                np.exp(gamma * cdist(points, points, "sqeuclidean")) + jitter, check_finite=False
            )
            weights = cho_solve(factor, values - value, check_finite=False)
            for _ in range(10_000 // _BLOCK):
                block = x + sigma * shrink[:_BLOCK, None] * rng.normal(size=(_BLOCK, n))
                passed = np.flatnonzero(
                    np.exp(gamma * cdist(block, points, "sqeuclidean")) @ weights <= 0
                )
                first = passed[0] if len(passed) else _BLOCK
                y, sigma = block[min(first, _BLOCK - 1)], sigma * shrink[first]
                if len(passed):
                    break
        new = y @ y
        points[count % (4 * n)], values[count % (4 * n)], count = y, new, count + 1
        sigma *= np.exp((up if new < value else -down) / damping)
        x, value = (y, new) if new < value else (x, value)
    return count
