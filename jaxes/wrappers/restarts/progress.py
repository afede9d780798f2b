"""Whether a start's values still fall. It reads ranks, and makes no evaluation of its own."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.selection import lead, ranks
from jaxes.utils.pytree import Scalar, frozen, select

_SAMPLE = 64  # values that stand for a level; also the fewest between two reviews
_PER_ROUND = 8  # values taken from a round, so that a large population gets as many generations
_REVIEWS = 5  # between two reviews lies at least one part in this many of the age
_DEVIATIONS = 2.5  # of the lead under chance, for a gain
_LEAST_IDLE = 48  # times N: the fewest values without a gain, after which a start has settled
_POLISHING = 1e-6  # a gain below this share of the whole fall buys no more time
_CONVERGING = 0.5  # the `narrowing` at which a champion may polish to the end
_ULPS = 64
_HOPELESS = 50  # a start this many of its own ranges above the best will not get there
_GLANCE = 16  # values, by which two starts are compared
# The places among those that give a level. Outliers lie beyond, as do tries of other integers.
_PLACES = (3, 9)
_PROMISING = 0.5  # the lead among those that earns a race


@frozen
class Progress:
    recent: Array  # the latest values; NaN until there are enough
    reference: Array  # those at the last gain
    leads: Array  # over the reference, summed over the values since the last review
    count: Array  # of those values
    idle: Array  # the values since the last gain
    low: Array  # the level of `recent`, at the last review
    high: Array
    span: Array  # the range of those and of the level of `reference`
    narrowing: Array  # `span` over that of the review before
    first: Array  # `low` at the first review
    age: Array  # this and the next two count evaluations
    reviewed_at: Array
    gained_at: Array

    @staticmethod
    def none(dtype: jnp.dtype) -> "Progress":
        unknown, nan = jnp.full(_SAMPLE, jnp.nan, dtype), jnp.full((), jnp.nan, dtype)
        levels = dict.fromkeys(("low", "high", "span", "narrowing", "first"), nan)
        counts = dict.fromkeys(("count", "idle", "age", "reviewed_at", "gained_at"), jnp.uint32(0))
        return Progress(unknown, unknown, jnp.zeros((), dtype), **levels, **counts)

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
        (low, high), (old_low, old_high) = _level(self.recent), _level(self.reference)
        span = jnp.maximum(high, old_high) - jnp.minimum(low, old_low)
        first = jnp.where(self.first < jnp.inf, self.first, low)
        gains = (self.leads / count > _DEVIATIONS * chance) | (self.reviewed_at == 0)
        new = replace(
            self,
            leads=jnp.zeros_like(self.leads),
            count=jnp.uint32(0),
            idle=self.idle + self.count,
            low=low,
            high=high,
            span=span,
            narrowing=span / self.span,
            first=first,
            reviewed_at=self.age,
        )
        new = replace(new, reference=select(gains, self.recent, self.reference))
        counts = gains & ~new._polishes
        return select(counts, replace(new, idle=jnp.uint32(0), gained_at=self.age), new)

    @property
    def converges(self) -> Array:
        return self._polishes & (self.narrowing < _CONVERGING)

    @property
    def _polishes(self) -> Array:
        return self.span < _POLISHING * (self.first - self.low)

    @property
    def is_exhausted(self) -> Array:
        """Whether the values have fallen, and now differ by rounding alone."""
        rounding = _ULPS * jnp.finfo(self.span.dtype).eps * abs(self.low)
        return (self.span > 0) & (self.span < rounding) & (self.low + rounding < self.first)

    def has_settled(self, n: int) -> Array:
        """At three times its age at the last gain, or at one and a half if it only polishes."""
        since = self.reviewed_at - self.gained_at
        waited = jnp.where(
            self._polishes, since >= self.gained_at // 2, since // 2 >= self.gained_at
        )
        return (self.idle >= _LEAST_IDLE * n) & waited

    def stagnates_beside(self, other: "Progress") -> Array:
        """Whether its last review found no gain, among values like the other's."""
        return (self.idle > 0) & (self.low <= other.high) & (other.low <= self.high)

    def is_hopeless(self, beside: "Progress") -> Array:
        """Ties have no range, but may be a plateau that the strategy will widen out of."""
        gap = self.low - beside.high
        return (self.span > 0) & (_HOPELESS * self.span < gap) & (gap < jnp.inf)

    def is_promising(self, beside: "Progress") -> Array:
        return lead(self.recent[-_GLANCE:], beside.recent[-_GLANCE:]) > _PROMISING


def _level(values: Array) -> tuple[Array, Array]:
    """A low and a high one of the latest few. Unknown values are taken for failures."""
    values = jnp.where(jnp.isnan(values[-_GLANCE:]), jnp.inf, values[-_GLANCE:])
    order = ranks(values)
    low, high = (jnp.sum(jnp.where(order == k, values, 0)) for k in _PLACES)
    return low, high
