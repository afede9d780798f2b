"""Judges whether the losses of a start still fall. The rules are jaxes's own.

The judgement rests on the ranks of the search's own losses, and costs no evaluation. These terms
are used:

- A *review* tests whether the latest losses are lower than a reference sample. If they are, that is
  a *gain*, and they become the reference.
- The *level* of a sample is a low and a high quantile of its latest losses.
- A start *polishes* once its level moves by a negligible share of its whole fall. Its gains then
  buy it no more time.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.selection import lead, ranks
from jaxes.utils.pytree import Scalar, frozen, select

_SAMPLE = 64  # A sample has this many losses, and at least as many lie between two reviews.
# At most this many losses are taken from a round, so that a large population gets as many
# generations between two reviews as a small one.
_PER_ROUND = 8
_REVIEWS = 5  # Between two reviews lies at least one part in this many of the start's age.
_DEVIATIONS = 2.5  # A gain needs a lead of this many standard deviations of a lead by chance.
_LEAST_IDLE = 48  # A start has not settled before this many losses per dimension without a gain.
_POLISHING = 1e-6  # A start polishes when its `span` is below this share of its whole fall.
_CONVERGING = 0.5  # A champion whose `narrowing` is below this may polish to the end.
_ULPS = 64  # Losses within this many units in the last place differ only by rounding.
_HOPELESS = 50  # A start that is this many times its `span` above the best will not get there.
_LATEST = 16  # A level, and a comparison of two starts, rest on this many of the latest losses.
# A level is the losses of these two ranks among the latest. Outliers lie beyond them, and so do the
# tries of other integers.
_LEVEL_RANKS = (3, 9)
_PROMISING = 0.5  # A start whose latest losses have this lead over the champion's earns a race.


@frozen
class Progress:
    """The recent losses of one start, and what its reviews have found.

    Attributes:
        recent: The latest losses that were taken, padded at the front with NaN at first.
        reference: What `recent` was at the last gain.
        leads: The sum of the leads over `reference` of the losses taken since the last review.
        count: The number of those losses.
        idle: The number of losses reviewed since the last gain that was more than polishing.
        low: The low end of the level of `recent`, at the last review.
        high: The high end of that level.
        span: The range that covers both that level and the level of `reference` before the review.
        narrowing: The ratio of `span` to that of the review before.
        first: The first finite value of `low`, from which the start's whole fall is measured.
        age: The number of evaluations that the start has made.
        reviewed_at: Its age at the last review.
        gained_at: Its age at the last gain that was more than polishing.
    """

    recent: Array
    reference: Array
    leads: Array
    count: Array
    idle: Array
    low: Array
    high: Array
    span: Array
    narrowing: Array
    first: Array
    age: Array
    reviewed_at: Array
    gained_at: Array

    @staticmethod
    def none(dtype: jnp.dtype) -> "Progress":
        """Return the progress of a start that has made no evaluation."""
        unknown = jnp.full(_SAMPLE, jnp.nan, dtype)
        nan = jnp.full((), jnp.nan, dtype)
        levels = dict.fromkeys(("low", "high", "span", "narrowing", "first"), nan)
        counts = dict.fromkeys(("count", "idle", "age", "reviewed_at", "gained_at"), jnp.uint32(0))
        return Progress(
            recent=unknown, reference=unknown, leads=jnp.zeros((), dtype), **levels, **counts
        )

    def add(self, values: Array, size: Scalar) -> "Progress":
        """Count a round of `size` rows, and take in the first few of its losses `values`."""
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
        """Whether enough losses have come in for the next review."""
        return (self.count >= _SAMPLE) & (self.age - self.reviewed_at >= self.age // _REVIEWS)

    def reviewed(self) -> "Progress":
        """Test the losses since the last review against the reference, by Mann and Whitney's test.

        The first review always finds a gain, since there is no reference yet.
        """
        count = self.count.astype(self.leads.dtype)
        chance_deviation = jnp.sqrt((1 / _SAMPLE + 1 / count) / 3)
        low, high = _level(self.recent)
        old_low, old_high = _level(self.reference)
        span = jnp.maximum(high, old_high) - jnp.minimum(low, old_low)
        first = jnp.where(self.first < jnp.inf, self.first, low)
        gains = (self.leads / count > _DEVIATIONS * chance_deviation) | (self.reviewed_at == 0)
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
        buys_time = gains & ~new._polishes
        return select(buys_time, replace(new, idle=jnp.uint32(0), gained_at=self.age), new)

    @property
    def converges(self) -> Array:
        """Whether the start polishes, and its losses draw together fast from review to review."""
        return self._polishes & (self.narrowing < _CONVERGING)

    @property
    def _polishes(self) -> Array:
        return self.span < _POLISHING * (self.first - self.low)

    @property
    def is_exhausted(self) -> Array:
        """Whether the losses have fallen, and now differ by rounding alone."""
        rounding = _ULPS * jnp.finfo(self.span.dtype).eps * abs(self.low)
        return (self.span > 0) & (self.span < rounding) & (self.low + rounding < self.first)

    def has_settled(self, n: int) -> Array:
        """Return whether a start in dimension `n` has waited long enough for another gain.

        A start settles at three times its age at the last gain, or at one and a half times that age
        if it only polishes.
        """
        since_gain = self.reviewed_at - self.gained_at
        has_waited = jnp.where(
            self._polishes, since_gain >= self.gained_at // 2, since_gain // 2 >= self.gained_at
        )
        return (self.idle >= _LEAST_IDLE * n) & has_waited

    def stagnates_beside(self, other: "Progress") -> Array:
        """Return whether the last review found no real gain, at a level that meets the other's."""
        return (self.idle > 0) & (self.low <= other.high) & (other.low <= self.high)

    def is_hopeless(self, other: "Progress") -> Array:
        """Return whether the level lies far above the other's, for how little it moves.

        Losses that all tie are never hopeless. They have no range, but may lie on a plateau that
        the strategy will leave by widening its steps.
        """
        gap = self.low - other.high
        return (self.span > 0) & (_HOPELESS * self.span < gap) & (gap < jnp.inf)

    def is_promising(self, other: "Progress") -> Array:
        """Return whether the latest losses clearly lead those of the other start."""
        return lead(self.recent[-_LATEST:], other.recent[-_LATEST:]) > _PROMISING


def _level(values: Array) -> tuple[Array, Array]:
    """Return a low and a high quantile of the latest losses. Unknown ones count as failures."""
    values = jnp.where(jnp.isnan(values[-_LATEST:]), jnp.inf, values[-_LATEST:])
    value_ranks = ranks(values)
    low, high = (jnp.sum(jnp.where(value_ranks == rank, values, 0)) for rank in _LEVEL_RANKS)
    return low, high
