"""The mean of the last half of a sequence, in memory that does not grow."""

import jax.numpy as jnp
from jax import Array, lax

from jaxes.utils.pytree import frozen

# An *octave* is the stretch of positions from one power of two to the next. Each octave is cut into
# this many segments. The shifts in `add` rely on its being 2³.
_SEGMENTS = 8


@frozen
class SuffixMean:
    """Sums over segments of a sequence, from which the mean of its last half follows.

    The length of a segment is roughly proportional to its position in the sequence. The last half
    spans at most two octaves, so the slots of two octaves suffice, and older ones are reused.

    Only the segment that straddles the middle t/2 is approximate: it enters with its whole mean,
    weighted by its share in the last half. That segment is at most an eighth of the half.

    Attributes:
        length: The number t of items so far.
        starts: The position, counted from 1, of the first item of each slot's segment.
        counts: The number of items in each segment.
        origins: The first item of each segment.
        sums: Each segment's sum of the deviations from its first item.
    """

    length: Array
    starts: Array
    counts: Array
    origins: Array
    sums: Array

    @staticmethod
    def empty(like: Array) -> "SuffixMean":
        """Return an empty sequence of vectors with the shape and dtype of `like`."""
        zeros = jnp.zeros(2 * _SEGMENTS, jnp.uint32)
        rows = jnp.tile(like, (2 * _SEGMENTS, 1))
        return SuffixMean(
            length=jnp.uint32(0),
            starts=zeros,
            counts=zeros,
            origins=rows,
            sums=jnp.zeros_like(rows),
        )

    def add(self, item: Array) -> "SuffixMean":
        """Append an item to the sequence."""
        t = self.length + 1
        octave = 31 - lax.clz(t)  # This is ⌊log₂ t⌋.
        # The four leading bits of t, a number from 8 to 15, select the segment within the octave.
        leading = jnp.where(octave >= 3, t >> (octave - 3), t << (3 - octave))
        slots = jnp.arange(2 * _SEGMENTS, dtype=jnp.uint32)
        is_current = slots == octave % 2 * _SEGMENTS + leading % _SEGMENTS
        # If that slot is empty, or holds a segment from the first half, a new segment begins in it.
        begins = is_current & (self.starts <= t // 2)
        first_items = jnp.where(begins[:, None], item[None], self.origins)
        sums = jnp.where(begins[:, None], 0, self.sums)
        return SuffixMean(
            length=t,
            starts=jnp.where(begins, t, self.starts),
            counts=jnp.where(begins, 0, self.counts) + is_current.astype(jnp.uint32),
            origins=first_items,
            sums=jnp.where(is_current[:, None], sums + (item[None] - first_items), sums),
        )

    @property
    def mean(self) -> Array:
        """The mean of the items after position ⌊t/2⌋."""
        dtype = self.sums.dtype
        ends = self.starts + self.counts
        # A segment's weight is the number of its items that lie in the last half.
        weights = (ends - jnp.clip(self.length // 2 + 1, self.starts, ends)).astype(dtype)
        means = self.origins + self.sums / jnp.maximum(self.counts, 1).astype(dtype)[:, None]
        return jnp.sum((weights / jnp.maximum(jnp.sum(weights), 1))[:, None] * means, axis=0)
