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
    """Return the Matérn kernel with the smoothness `order`/2, for an order of 3 or 5."""

    def kernel(squared_distance: Array) -> Array:
        r = jnp.sqrt(order * squared_distance)
        return (1 + r + (r * r / 3 if order == 5 else 0)) * jnp.exp(-r)

    return kernel


# Each kernel is a function of the squared distance, which is measured in length scales.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "squared-exponential": lambda squared_distance: jnp.exp(-squared_distance / 2),
    "matern-3/2": _matern(3),
    "matern-5/2": _matern(5),
}
_FAR = 1e4  # Every kernel has vanished at this squared distance.


def _correlation(kernel: str, squared_distance: Array) -> Array:
    """Evaluate a kernel. A far point gets exactly 0, where a Matérn kernel could give inf·0."""
    return jnp.where(squared_distance < _FAR, KERNELS[kernel](squared_distance), 0)


def factorise(matrix: Array, jitter: Scalar) -> tuple[Array, Array]:
    """Return the Cholesky factor of `matrix` + jitter·I, and the jitter that was needed.

    The jitter grows tenfold after each failure. The attempts end once it has reached the number of
    rows, in which case the factor may be NaN.
    """
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)

    def needs_retry(attempt: tuple[Array, Array]) -> Array:
        factor, jitter = attempt
        return ~(factor[-1, -1] > 0) & (jitter < len(matrix))

    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        # Under vmap the loop goes on while any run needs it, so the other runs keep their jitter.
        jitter = jnp.where(needs_retry(attempt), 10 * attempt[1], attempt[1])
        return cholesky(matrix + jitter * eye), jitter

    # A factor of zeros counts as a failure, so the first real attempt has the given jitter.
    untried = jnp.zeros_like(matrix), jnp.asarray(jitter, matrix.dtype) / 10
    return lax.while_loop(lambda attempt: any_run(needs_retry(attempt)), retry, untried)


@frozen
class GaussianProcess:
    """The posterior of a Gaussian process that interpolates an archive.

    The *targets* are the archive's values, less `prior_mean` and divided by `scale`. K is the
    matrix of the kernel between the archive's points.

    Attributes:
        centre: The point from which the inputs are measured.
        length: The length scale of the kernel.
        prior_mean: The mean of the prior.
        scale: The standard deviation of the prior. It is the largest distance of a value from
            `prior_mean`.
        inputs: The archive's points, centred and in length scales, with one column for each.
        mask: Which slots of the archive hold an evaluation.
        factor: The Cholesky factor of K. It may be None if only the mean is needed.
        whitened: The vector factor⁻¹·targets. It may be None too.
        weights: The vector K⁻¹·targets.
        kernel: The kernel's name in `KERNELS`.
    """

    centre: Array
    length: Array
    prior_mean: Array
    scale: Array
    inputs: Array
    mask: Array
    factor: Any
    whitened: Any
    weights: Array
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
        """Return the posterior, given the evaluations in `archive`.

        Args:
            archive: The points and their values.
            centre: A point near which the predictions will be made.
            length: The length scale of the kernel.
            prior_mean: The mean of the prior. Defaults to the mean of the values.
            kernel: A name in `KERNELS`.
            jitter: The first jitter for `factorise`. Defaults to 1e-6 in float32, and else 1e-10.
        """
        dtype = archive.values.dtype
        mask = archive.mask
        if prior_mean is None:
            # Dividing before the sum keeps huge values from overflowing.
            shares = archive.values / jnp.maximum(jnp.sum(mask, dtype=dtype), 1)
            prior_mean = jnp.sum(jnp.where(mask, shares, 0))
        if jitter is None:
            jitter = 1e-6 if dtype == jnp.float32 else 1e-10
        residuals = jnp.where(mask, archive.values - prior_mean, 0)
        scale = jnp.maximum(jnp.max(abs(residuals)), jnp.finfo(dtype).tiny)
        inputs = (archive.points - centre[None]).T / length
        # The distances come from differences, because the faster |a|² + |b|² − 2ab suffers from
        # cancellation between points that are far from the centre.
        squared_distances = jnp.sum((inputs[:, :, None] - inputs[:, None, :]) ** 2, axis=0)
        # An empty slot becomes an independent point whose value is the prior's mean.
        correlated = mask[:, None] & mask[None] & ~jnp.eye(len(mask), dtype=bool)
        matrix = jnp.where(
            correlated, _correlation(kernel, squared_distances), jnp.eye(len(mask), dtype=dtype)
        )
        factor, _ = factorise(matrix, jitter)
        whitened = solve_lower(factor, residuals / scale)
        weights = solve_upper(factor, whitened)
        return GaussianProcess(
            centre=centre,
            length=jnp.asarray(length, dtype),
            prior_mean=jnp.asarray(prior_mean, dtype),
            scale=scale,
            inputs=inputs,
            mask=mask,
            factor=factor,
            whitened=whitened,
            weights=weights,
            kernel=kernel,
        )

    def _similarity(self, points: Array) -> Array:
        """Return the kernel between each of the `points` and each slot. An empty slot gets 0."""
        rows = (points - self.centre[None]) / self.length
        input_squares = jnp.where(self.mask, jnp.sum(self.inputs**2, axis=0), jnp.inf)
        squared_distances = (
            jnp.sum(rows**2, axis=1)[:, None] + input_squares[None] - 2 * dot(rows, self.inputs)
        )
        return _correlation(self.kernel, jnp.maximum(squared_distances, 0))

    def excess(self, points: Array) -> Array:
        """Return how far the posterior mean at each point lies above `prior_mean`.

        This is more precise than subtracting from `mean`, which rounds when it adds `prior_mean`.
        """
        return self.scale * dot(self._similarity(points), self.weights)

    def mean(self, points: Array) -> Array:
        """Return the posterior mean at each row of `points`."""
        return self.prior_mean + self.excess(points)

    def variance(self, points: Array) -> Array:
        """Return the posterior variance at each row of `points`."""
        explained = jnp.sum(solve_lower(self.factor, self._similarity(points).T) ** 2, axis=0)
        return self.scale**2 * jnp.maximum(1 - explained, 0)

    def log_likelihood(self, *, best_amplitude: bool = False) -> Array:
        """Return the log marginal likelihood of the targets.

        With `best_amplitude`, return its maximum over all constant factors on the kernel.
        """
        count = jnp.sum(self.mask, dtype=self.factor.dtype)
        misfit = jnp.sum(self.whitened**2)
        if best_amplitude:
            misfit = count * (1 + jnp.log(misfit / count))
        half_log_det = jnp.sum(jnp.where(self.mask, jnp.log(jnp.diag(self.factor)), 0))
        return -misfit / 2 - half_log_det - count / 2 * math.log(2 * math.pi)


def likeliest_length(fit: Callable[[Array], GaussianProcess], low: Array, high: Array) -> Array:
    """Return the length scale for which `fit(length)` has the highest likelihood.

    The search tries a coarse logarithmic grid from `low` to `high`, and then a fine grid around
    the best length of the coarse one. The result can therefore lie a little outside that range.
    """

    def score(log_length: Array) -> Array:
        likelihood = fit(jnp.exp(log_length)).log_likelihood(best_amplitude=True)
        return jnp.where(jnp.isnan(likelihood), -jnp.inf, likelihood)

    def narrow(_: Array, ends: Array) -> Array:
        """Return a shorter interval, centred on the best point of a grid between the `ends`."""
        grid = jnp.linspace(ends[0], ends[1], 7)
        best = grid[jnp.argmax(lax.map(score, grid))]
        spacing = grid[1] - grid[0]
        return jnp.stack([best - 0.75 * spacing, best + 0.75 * spacing])

    return jnp.exp(jnp.mean(lax.fori_loop(0, 2, narrow, jnp.log(jnp.stack([low, high])))))
