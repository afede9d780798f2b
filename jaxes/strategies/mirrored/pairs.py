"""What the values of mirrored pairs m ± δ say: their ranks, their noise, and their slope.

`values` has a row of two for each pair, with +inf for a failed evaluation and for padding.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.selection import margins
from jaxes.strategies.common.robust import deviation, masked_mean
from jaxes.utils.pytree import Scalar, frozen, select

MEMORY = 10  # generations, of what is smoothed
LONG_MEMORY = MEMORY**2  # generations, of what is rare or slow
_ULPS = 8  # a gap of this many is taken for rounding


class Pairs(NamedTuple):
    """The values of one generation."""

    at_mean: Array  # the two of the first pair
    values: Array  # of the others
    live: Array  # marks those of them that are no padding
    group_size: int | None  # the consecutive pairs that have met one scenario, if keys are shared

    @property
    def shared(self) -> bool:
        return self.group_size is not None

    def comparable(self, noisy: Array) -> Array:
        """The values less their group's level, so that no group ranks well by its luck."""
        count, size = len(self.values), self.group_size
        if size is None or count <= size:
            return self.values
        groups = jnp.pad(self.values, ((0, -count % size), (0, 0)), constant_values=jnp.inf)
        levels = jnp.repeat(_level(groups.reshape(-1, size, 2)), size)[:count]
        return self.values - jnp.where(noisy & (levels < jnp.inf), levels, 0)[:, None]

    def noise_at_mean(self) -> tuple[Array, Array]:
        """The difference of two evaluations near the mean with different keys, and their average.

        Under shared keys the other pairs stand in for the second evaluation. The difference is
        then negative if they are the worse, which a steep wall can explain too.
        """
        high, low = jnp.max(self.at_mean), jnp.min(self.at_mean)
        other = _level(self.values) if self.shared else low
        return high - other, high / 2 + other / 2


def _level(values: Array) -> Array:
    """The value of a group's best pair, by its worse member. Few steep walls can raise that."""
    return jnp.min(jnp.max(values, axis=-1), axis=-1)


def gaps_between(values: Array) -> Array:
    """The distances between the values of neighbouring pairs, which are independent samples."""
    return abs(values[1:] - values[:-1])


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
    pair_level: Array  # the same for the gap within a pair, which curvature does not widen
    roughness: Array  # the smoothed |noise|^¼; once above 0, a trace of it stays

    @property
    def seen(self) -> Array:
        return self.roughness > 0

    @property
    def deviation(self) -> Array:
        """Of one evaluation, if it is normal."""
        return deviation(self.roughness) / math.sqrt(2)

    def add(self, twice: Array, values: Array) -> "Noise":
        """Once there is noise, a tie with it counts half."""
        finfo = jnp.finfo(twice.dtype)
        noise = abs(twice[0] - twice[1])
        usable = jnp.isfinite(noise)
        noise = jnp.where(noise > _ULPS * finfo.eps * abs(twice[0]), noise, 0)
        smoothed = self.roughness + (noise**0.25 - self.roughness) / MEMORY
        roughness = jnp.where(self.seen, jnp.maximum(smoothed, finfo.tiny**0.5), noise**0.25)

        def smoothed_level(level: Array, gaps: Array) -> Array:
            latest = masked_mean(1 + jnp.sign(noise - gaps), jnp.isfinite(gaps))
            return level + (latest * jnp.sign(roughness) - level) / MEMORY

        level = smoothed_level(self.level, gaps_between(values))
        pair_level = smoothed_level(self.pair_level, abs(values[:, 0] - values[:, 1]))
        return select(usable, Noise(level, pair_level, roughness), self)


def level_at(signal_to_noise: Scalar) -> Array:
    """The level of a normal `Noise`, if the true gaps between samples spread so much wider."""
    return 4 / math.pi * jnp.arctan(1 / jnp.sqrt(1 + signal_to_noise**2 / 2))


def steepness(values: Array, sigma: Array, usual: Array) -> tuple[Array, Array]:
    """How much steeper than usual this generation's scenario is, at least 1, and the new `usual`.

    That is the smoothed logarithm of the slopes, and infinite until one is known. Ranks alone
    would find the optimum of the median scenario, and not that of the mean.
    """
    slopes = jnp.log(abs(values[:, 0] - values[:, 1]) / sigma)
    known = jnp.isfinite(slopes)
    slope = jnp.where(jnp.any(known), masked_mean(slopes, known), usual)
    excess = jnp.where(usual < jnp.inf, slope - usual, 0)
    most = -math.log(jnp.finfo(values.dtype).eps) / 2  # so that squares of it stay finite
    return jnp.exp(jnp.clip(excess, 0, most)), slope - (1 - 1 / MEMORY) * excess
