"""Keeps the mean and the variance of each column of a table whose rows arrive in parts."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS
from jaxes.utils.pytree import Scalar, frozen


@frozen
class Moments:
    """The first two moments of the finite entries of each column.

    Attributes:
        count: The number of those entries, as a float.
        mean: Their mean, or 0 if there is none.
        variance: Their mean squared distance from that mean.
    """

    count: Array
    mean: Array
    variance: Array

    @staticmethod
    def none(width: int, dtype: jnp.dtype) -> "Moments":
        """Return the moments of `width` columns without any rows."""
        zeros = jnp.zeros(width, dtype)
        return Moments(count=zeros, mean=zeros, variance=zeros)

    @staticmethod
    def of(rows: Array, live: Array) -> "Moments":
        """Return the moments of the `rows` that are `live`."""
        usable = live[:, None] & jnp.isfinite(rows)
        count = jnp.sum(usable, axis=0, dtype=rows.dtype)
        mean = jnp.sum(jnp.where(usable, rows, 0), axis=0) / jnp.maximum(count, 1)
        squares = jnp.sum(jnp.where(usable, rows - mean[None], 0) ** 2, axis=0)
        return Moments(count, mean, squares / jnp.maximum(count, 1))

    def merge(self, later: "Moments", memory: Scalar = jnp.inf) -> "Moments":
        """Return the moments of both parts. The earlier part weighs as at most `memory` rows."""
        count = jnp.minimum(self.count, memory) + later.count
        share = later.count / jnp.maximum(count, 1)
        gap = later.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * later.variance
        return Moments(count, self.mean + share * gap, variance)

    @property
    def deviation(self) -> Array:
        """The standard deviation, or 0 where only rounding has made the entries differ."""
        deviation = jnp.sqrt(self.variance)
        rounding = ROUNDING_ULPS * jnp.finfo(deviation.dtype).eps * abs(self.mean)
        return jnp.where(deviation > rounding, deviation, 0)
