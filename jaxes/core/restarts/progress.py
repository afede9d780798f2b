"""Whether a start's values still fall. It reads ranks, and makes no evaluation of its own."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.pytree import Scalar, frozen, select
from jaxes.core.selection import lead

_SAMPLE = 64  # values that stand for a level; also the fewest between two reviews
_PER_ROUND = 8  # values taken from a round, so that a large population gets as many generations
_REVIEWS = 5  # between two reviews lies at least one part in this many of the age
_DEVIATIONS = 2.5  # of the lead under chance, for a gain
# A start has settled at this many times its age at the last gain, and this many times N values on.
_PATIENCE, _LEAST_IDLE = 3, 48
_HOPELESS = 100  # a start this many of its own ranges above the best will not get there
_GLANCE, _PROMISING = 16, 0.5  # values of two starts, and the lead among them that earns a race


@frozen
class Progress:
    recent: Array  # the latest values; NaN until there are enough
    reference: Array  # those at the last gain
    leads: Array  # over the reference, summed over the values since the last review
    count: Array  # of those values
    idle: Array  # the values since the last gain
    span: Array  # the range of `recent` and `reference`, at the last review
    age: Array  # this and the next two count evaluations
    reviewed_at: Array
    gained_at: Array

    @staticmethod
    def none(dtype: jnp.dtype) -> "Progress":
        unknown, zero = jnp.full(_SAMPLE, jnp.nan, dtype), jnp.uint32(0)
        return Progress(unknown, unknown, jnp.zeros((), dtype), zero, zero, unknown[0], *[zero] * 3)

    def add(self, values: Array, size: Scalar) -> "Progress":
        values = values[:_PER_ROUND]
        taken = jnp.minimum(jnp.int32(size), len(values))
        live = jnp.arange(len(values), dtype=jnp.int32) < taken
        joined = jnp.concatenate([self.recent, values])
        return replace(
            self,
            recent=lax.dynamic_slice_in_dim(joined, taken, _SAMPLE, allow_negative_indices=False),
            leads=self.leads + len(values) * lead(jnp.where(live, values, jnp.nan), self.reference),
            count=self.count + jnp.uint32(taken),
            age=self.age + jnp.uint32(size),
        )

    @property
    def is_due(self) -> Array:
        return (self.count >= _SAMPLE) & (self.age - self.reviewed_at >= self.age // _REVIEWS)

    def reviewed(self) -> "Progress":
        """After Mann and Whitney's test of the values since the last review."""
        count = self.count.astype(self.leads.dtype)
        chance = jnp.sqrt((1 / _SAMPLE + 1 / count) / 3)
        gains = (self.leads / count > _DEVIATIONS * chance) | (self.reviewed_at == 0)
        both = jnp.concatenate([self.recent, self.reference])
        new = replace(
            self,
            leads=jnp.zeros_like(self.leads),
            count=jnp.uint32(0),
            idle=self.idle + self.count,
            span=_highest(both) + _highest(-both),
            reviewed_at=self.age,
        )
        gained = replace(new, reference=self.recent, idle=jnp.uint32(0), gained_at=self.age)
        return select(gains, gained, new)

    def has_settled(self, n: int) -> Array:
        return (self.idle >= _LEAST_IDLE * n) & (self.reviewed_at // _PATIENCE >= self.gained_at)

    def is_hopeless(self, beside: "Progress") -> Array:
        """Ties have no range, but may be a plateau that the strategy will widen out of."""
        gap = -_highest(-self.recent) - _highest(beside.recent)
        return (self.span > 0) & (_HOPELESS * self.span < gap) & (gap < jnp.inf)

    def is_promising(self, beside: "Progress") -> Array:
        return lead(self.recent[-_GLANCE:], beside.recent[-_GLANCE:]) > _PROMISING


def _highest(values: Array) -> Array:
    return jnp.max(jnp.where(jnp.isfinite(values), values, -jnp.inf))
