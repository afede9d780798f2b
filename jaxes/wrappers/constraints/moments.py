"""The mean and the variance of columns, over rows that come in parts."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS
from jaxes.utils.pytree import Scalar, frozen


@frozen
class Moments:
    """Only finite entries count."""

    count: Array
    mean: Array
    variance: Array

    @staticmethod
    def none(width: int, dtype: jnp.dtype) -> "Moments":
        return Moments(*[jnp.zeros(width, dtype)] * 3)

    @staticmethod
    def of(rows: Array, live: Array) -> "Moments":
        known = live[:, None] & jnp.isfinite(rows)
        count = jnp.sum(known, axis=0, dtype=rows.dtype)
        mean = jnp.sum(jnp.where(known, rows, 0), axis=0) / jnp.maximum(count, 1)
        squares = jnp.sum(jnp.where(known, rows - mean[None], 0) ** 2, axis=0)
        return Moments(count, mean, squares / jnp.maximum(count, 1))

    def merge(self, later: "Moments", memory: Scalar = jnp.inf) -> "Moments":
        """The earlier rows weigh as `memory` at most."""
        count = jnp.minimum(self.count, memory) + later.count
        share, gap = later.count / jnp.maximum(count, 1), later.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * later.variance
        return Moments(count, self.mean + share * gap, variance)

    @property
    def deviation(self) -> Array:
        """0 where only rounding has made the entries differ."""
        deviation = jnp.sqrt(self.variance)
        rounding = ROUNDING_ULPS * jnp.finfo(deviation.dtype).eps * abs(self.mean)
        return jnp.where(deviation > rounding, deviation, 0)
