"""Statistics of the values of mirrored pairs m ± δ: their ranks, their noise and their slope.

An array named `values` has the shape (pairs, 2), and holds the losses at m + δ and m − δ. A failed
evaluation and padding have the loss +inf.

With `share_keys`, consecutive pairs form a *group* that is evaluated with one key. The random
conditions that a key fixes are called a *scenario*.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.selection import margins
from jaxes.strategies.common.robust import deviation, masked_mean
from jaxes.utils.pytree import Scalar, frozen, select

MEMORY = 10  # Most running averages span this many generations.
LONG_MEMORY = MEMORY**2  # Those of rare events and slow changes span this many.
_ULPS = 8  # A difference of up to this many units in the last place is taken for rounding.


class Pairs(NamedTuple):
    """The values of one generation.

    Attributes:
        at_mean: The two values of the first pair, which lies at the mean.
        values: The values of the other pairs.
        live: Which of those pairs are no padding.
        group_size: The number of pairs in a group, or None if keys are not shared.
    """

    at_mean: Array
    values: Array
    live: Array
    group_size: int | None

    @property
    def shared(self) -> bool:
        """Whether the pairs of a group were evaluated with one key."""
        return self.group_size is not None

    def comparable(self, noisy: Array) -> Array:
        """Return the values in a form that can be compared across groups.

        If the objective is `noisy`, each group's baseline is subtracted from its values, so that no
        group ranks well only because its scenario was easy.
        """
        count = len(self.values)
        size = self.group_size
        if size is None or count <= size:
            return self.values
        padded = jnp.pad(self.values, ((0, -count % size), (0, 0)), constant_values=jnp.inf)
        baselines = jnp.repeat(_baseline(padded.reshape(-1, size, 2)), size)[:count]
        return self.values - jnp.where(noisy & (baselines < jnp.inf), baselines, 0)[:, None]

    def noise_at_mean(self) -> tuple[Array, Array]:
        """Return the difference and the average of two values that only noise should part.

        Under shared keys the first pair comes to have one key, so the baseline of the other pairs
        stands in for the second value. The difference is then negative if those pairs are worse.
        That is no proof of noise, since a steep wall beside the mean has the same effect.
        """
        high = jnp.max(self.at_mean)
        low = jnp.min(self.at_mean)
        other = _baseline(self.values) if self.shared else low
        return high - other, high / 2 + other / 2


def _baseline(values: Array) -> Array:
    """Return a group's *baseline*: the lowest value that both members of some pair reach.

    A steep wall raises the baseline only if every pair of the group touches it.
    """
    return jnp.min(jnp.max(values, axis=-1), axis=-1)


def gaps_between(values: Array) -> Array:
    """Return the distances between the values of neighbouring pairs, which are independent."""
    return abs(values[1:] - values[:-1])


def utilities(values: Array, live: Array) -> Array:
    """Return a *utility* for each value: a weight that is higher for better samples.

    The utilities are −ln(rank), as in CMA-ES, shifted to a sum of 0 and scaled to a length of 1.
    Equal values share their mean rank. `live` marks the pairs that are no padding.
    """
    live = jnp.repeat(live, 2)
    order = margins(values.ravel(), live) + jnp.sum(live, dtype=jnp.int32)  # This is 2·rank − 1.
    weights = jnp.where(live, -jnp.log((order + 1).astype(values.dtype)), 0)
    weights -= weights[0]  # If all values tie, this makes the utilities exactly 0.
    weights = jnp.where(live, weights - masked_mean(weights, live), 0)
    length = jnp.linalg.norm(weights)
    return (weights / jnp.where(length > 0, length, 1)).reshape(values.shape)


@frozen
class Noise:
    """Running estimates of the noise, from the difference within the pair at the mean.

    Attributes:
        level: The *noise level*, which is twice the chance that this difference exceeds the gap
            between two independent samples. It is 0 without noise, and about 1 if the values are
            nothing but noise.
        pair_level: The same for the gap within a pair, which curvature does not widen.
        roughness: The running mean of |difference|^¼. Once above 0, it never returns to 0.
    """

    level: Array
    pair_level: Array
    roughness: Array

    @property
    def seen(self) -> Array:
        """Whether any generation has shown noise."""
        return self.roughness > 0

    @property
    def deviation(self) -> Array:
        """The standard deviation of one evaluation, if the noise is normal."""
        return deviation(self.roughness) / math.sqrt(2)

    def add(self, at_mean: Array, values: Array) -> "Noise":
        """Update the estimates with a generation, unless an evaluation at the mean has failed."""
        finfo = jnp.finfo(at_mean.dtype)
        noise = abs(at_mean[0] - at_mean[1])
        usable = jnp.isfinite(noise)
        noise = jnp.where(noise > _ULPS * finfo.eps * abs(at_mean[0]), noise, 0)
        smoothed = self.roughness + (noise**0.25 - self.roughness) / MEMORY
        roughness = jnp.where(self.seen, jnp.maximum(smoothed, finfo.tiny**0.5), noise**0.25)

        def smoothed_level(level: Array, gaps: Array) -> Array:
            # A gap that ties with the noise counts half, but only once noise has been seen.
            latest = masked_mean(1 + jnp.sign(noise - gaps), jnp.isfinite(gaps))
            return level + (latest * jnp.sign(roughness) - level) / MEMORY

        level = smoothed_level(self.level, gaps_between(values))
        pair_level = smoothed_level(self.pair_level, abs(values[:, 0] - values[:, 1]))
        return select(usable, Noise(level, pair_level, roughness), self)


def level_at(signal_to_noise: Scalar) -> Array:
    """Return the noise level that normal noise has at this signal-to-noise ratio.

    The ratio is the standard deviation of the true gaps between samples, divided by that of the
    noise in one evaluation.
    """
    return 4 / math.pi * jnp.arctan(1 / jnp.sqrt(1 + signal_to_noise**2 / 2))


def steepness(values: Array, sigma: Array, usual: Array) -> tuple[Array, Array]:
    """Measure how much steeper than usual this generation's scenarios are.

    Under shared keys, a steep generation takes a longer step. Ranks alone would find the optimum
    of the median scenario, and not that of the mean over all scenarios.

    Args:
        values: The values of the pairs.
        sigma: The step size with which they were sampled.
        usual: The running mean of the logarithm of the slopes, or +inf until a slope is known.

    Returns:
        The ratio of this generation's slope to the usual one, but at least 1, and the new `usual`.
    """
    log_slopes = jnp.log(abs(values[:, 0] - values[:, 1]) / sigma)
    known = jnp.isfinite(log_slopes)
    log_slope = jnp.where(jnp.any(known), masked_mean(log_slopes, known), usual)
    excess = jnp.where(usual < jnp.inf, log_slope - usual, 0)
    most = -math.log(jnp.finfo(values.dtype).eps) / 2  # The ratio's square must stay finite.
    return jnp.exp(jnp.clip(excess, 0, most)), log_slope - (1 - 1 / MEMORY) * excess
