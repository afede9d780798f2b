"""What the values of mirrored pairs m ± δ say: their ranks, their noise, and their slope.

`values` has a row of two for each pair, with +inf for a failed evaluation and for padding.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import Scalar, frozen, select
from jaxes.core.selection import margins
from jaxes.models.robust import deviation, masked_mean

_ULPS = 8  # a gap of this many is taken for rounding


def utilities(values: Array, live: Array) -> Array:
    """−ln(rank), as CMA-ES weighs its offspring, with a sum of 0 and a length of 1.

    Equal values share their mean rank. `live` marks the pairs that are no padding.
    """
    flat, live = values.ravel(), jnp.repeat(live, 2)
    order = margins(flat, live) + jnp.sum(live, dtype=jnp.int32)
    weights = jnp.where(live, -jnp.log((order + 1).astype(values.dtype)), 0)
    weights -= weights[0]  # so that ties give exactly 0
    weights = jnp.where(live, weights - masked_mean(weights, live), 0)
    length = jnp.linalg.norm(weights)
    return (weights / jnp.where(length > 0, length, 1)).reshape(values.shape)


@frozen
class Noise:
    """Measured on one point a generation that is evaluated twice."""

    level: Array  # twice the chance that noise exceeds the gap between two samples: 0 to about 1
    roughness: Array  # the smoothed |noise|^¼; once above 0, a trace of it stays

    @property
    def seen(self) -> Array:
        return self.roughness > 0

    @property
    def deviation(self) -> Array:
        """Of one evaluation, if it is normal."""
        return deviation(self.roughness) / math.sqrt(2)

    def add(self, twice: Array, values: Array, rate: float) -> "Noise":
        """Once there is noise, a tie with it counts half."""
        noise, finfo = abs(twice[0] - twice[1]), jnp.finfo(twice.dtype)
        usable, gaps = jnp.isfinite(noise), abs(values[1:] - values[:-1])
        noise = jnp.where(noise > _ULPS * finfo.eps * abs(twice[0]), noise, 0)
        smoothed = self.roughness + rate * (noise**0.25 - self.roughness)
        roughness = jnp.where(self.seen, jnp.maximum(smoothed, finfo.tiny**0.5), noise**0.25)
        upsets = masked_mean(1 + jnp.sign(noise - gaps), jnp.isfinite(gaps)) * jnp.sign(roughness)
        return select(usable, Noise(self.level + rate * (upsets - self.level), roughness), self)


def level_at(signal_to_noise: Scalar) -> Array:
    """The level of a normal `Noise`, if the true gaps between samples spread so much wider."""
    return 4 / math.pi * jnp.arctan(1 / jnp.sqrt(1 + signal_to_noise**2 / 2))


def steepness(values: Array, sigma: Array, usual: Array, rate: float) -> tuple[Array, Array]:
    """How much steeper than usual this generation's scenario is, at least 1, and the new `usual`.

    That is the smoothed logarithm of the slopes, and infinite until one is known. Ranks alone
    would find the optimum of the median scenario, and not that of the mean.
    """
    slopes = jnp.log(abs(values[:, 0] - values[:, 1]) / sigma)
    known = jnp.isfinite(slopes)
    slope = jnp.where(jnp.any(known), masked_mean(slopes, known), usual)
    excess = jnp.where(usual < jnp.inf, slope - usual, 0)
    most = -math.log(jnp.finfo(values.dtype).eps) / 2  # so that squares of it stay finite
    return jnp.exp(jnp.clip(excess, 0, most)), slope - (1 - rate) * excess
