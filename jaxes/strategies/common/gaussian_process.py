"""Gaussian-process regression on a small archive.

Inputs are centred and divided by the length scale, and targets are scaled to at most 1. The linear
algebra then sees numbers near 1 at every scale of the search, and float32 is enough.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import cholesky, dot, solve_lower, solve_upper
from jaxes.strategies.common.archive import Archive
from jaxes.utils.batching import any_run
from jaxes.utils.pytree import Scalar, frozen, static


def _matern(order: int) -> Callable[[Array], Array]:
    def kernel(squared: Array) -> Array:
        r = jnp.sqrt(order * squared)
        return (1 + r + (r * r / 3 if order == 5 else 0)) * jnp.exp(-r)

    return kernel


# Functions of the squared distance in length scales.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "squared-exponential": lambda squared: jnp.exp(-squared / 2),
    "matern-3/2": _matern(3),
    "matern-5/2": _matern(5),
}
_FAR = 1e4  # a squared distance at which every kernel has vanished


def _correlation(kernel: str, squared: Array) -> Array:
    return jnp.where(squared < _FAR, KERNELS[kernel](squared), 0)


def factorise(matrix: Array, jitter: Scalar) -> tuple[Array, Array]:
    """The Cholesky factor of `matrix` + jitter·I, and the jitter, grown tenfold on failure."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)

    def failed(carry: tuple[Array, Array]) -> Array:
        factor, jitter = carry
        return ~(factor[-1, -1] > 0) & (jitter < len(matrix))

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = jnp.where(failed(carry), 10 * carry[1], carry[1])
        return cholesky(matrix + jitter * eye), jitter

    untried = jnp.zeros_like(matrix), jnp.asarray(jitter, matrix.dtype) / 10
    return lax.while_loop(lambda carry: any_run(failed(carry)), retry, untried)


@frozen
class GaussianProcess:
    """A posterior. Its prior has the mean `prior_mean` and the deviation `scale`."""

    centre: Array
    length: Array
    prior_mean: Array
    scale: Array
    inputs: Array  # one column for each point
    mask: Array
    factor: Any
    whitened: Any  # factor⁻¹·targets
    weights: Array  # K⁻¹·targets
    kernel: str = static()

    @staticmethod
    def fit(
        archive: Archive,
        centre: Array,
        length: Scalar,
        prior_mean: Scalar = None,
        kernel: str = "squared-exponential",
        jitter: Scalar = None,
    ) -> "GaussianProcess":
        """`centre` is where predictions will be made. `prior_mean` defaults to the data's mean."""
        dtype, mask = archive.values.dtype, archive.mask
        if prior_mean is None:
            shares = archive.values / jnp.maximum(jnp.sum(mask, dtype=dtype), 1)
            prior_mean = jnp.sum(jnp.where(mask, shares, 0))
        if jitter is None:
            jitter = 1e-6 if dtype == jnp.float32 else 1e-10
        targets = jnp.where(mask, archive.values - prior_mean, 0)
        scale = jnp.maximum(jnp.max(abs(targets)), jnp.finfo(dtype).tiny)
        inputs = (archive.points - centre[None]).T / length
        # Differences, since |a|² + |b|² − 2ab cancels between points that are far from the centre.
        squared = jnp.sum((inputs[:, :, None] - inputs[:, None, :]) ** 2, axis=0)
        # An empty slot becomes an independent point with the prior's value.
        pairs = mask[:, None] & mask[None] & ~jnp.eye(len(mask), dtype=bool)
        matrix = jnp.where(pairs, _correlation(kernel, squared), jnp.eye(len(mask), dtype=dtype))
        factor, _ = factorise(matrix, jitter)
        whitened = solve_lower(factor, targets / scale)
        weights = solve_upper(factor, whitened)
        length, prior_mean = jnp.asarray(length, dtype), jnp.asarray(prior_mean, dtype)
        return GaussianProcess(
            centre, length, prior_mean, scale, inputs, mask, factor, whitened, weights, kernel
        )

    def _similarity(self, points: Array) -> Array:
        rows = (points - self.centre[None]) / self.length
        known = jnp.where(self.mask, jnp.sum(self.inputs**2, axis=0), jnp.inf)
        squared = jnp.sum(rows**2, axis=1)[:, None] + known[None] - 2 * dot(rows, self.inputs)
        return _correlation(self.kernel, jnp.maximum(squared, 0))

    def excess(self, points: Array) -> Array:
        """The mean at each row less `prior_mean`, without the rounding of adding it."""
        return self.scale * dot(self._similarity(points), self.weights)

    def mean(self, points: Array) -> Array:
        return self.prior_mean + self.excess(points)

    def variance(self, points: Array) -> Array:
        explained = jnp.sum(solve_lower(self.factor, self._similarity(points).T) ** 2, axis=0)
        return self.scale**2 * jnp.maximum(1 - explained, 0)

    def log_likelihood(self, *, best_amplitude: bool = False) -> Array:
        """The log marginal likelihood of the scaled targets, or its maximum over amplitudes."""
        count, misfit = jnp.sum(self.mask, dtype=self.factor.dtype), jnp.sum(self.whitened**2)
        if best_amplitude:
            misfit = count * (1 + jnp.log(misfit / count))
        log_root = jnp.sum(jnp.where(self.mask, jnp.log(jnp.diag(self.factor)), 0))
        return -misfit / 2 - log_root - count / 2 * math.log(2 * math.pi)


def likeliest_length(fit: Callable[[Array], GaussianProcess], low: Array, high: Array) -> Array:
    """The length scale of maximum likelihood: a coarse grid, then a fine one round its best."""

    def score(log_length: Array) -> Array:
        likelihood = fit(jnp.exp(log_length)).log_likelihood(best_amplitude=True)
        return jnp.where(jnp.isnan(likelihood), -jnp.inf, likelihood)

    def narrow(_: Array, ends: Array) -> Array:
        grid = jnp.linspace(ends[0], ends[1], 7)
        best, step = grid[jnp.argmax(lax.map(score, grid))], grid[1] - grid[0]
        return jnp.stack([best - 0.75 * step, best + 0.75 * step])

    return jnp.exp(jnp.mean(lax.fori_loop(0, 2, narrow, jnp.log(jnp.stack([low, high])))))
