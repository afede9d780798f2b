"""The mean of the last half of a sequence, in memory that does not grow."""

import jax.numpy as jnp
from jax import Array, lax

from jaxes.utils.pytree import frozen

_PARTS = 8  # blocks between t and 2t


@frozen
class SuffixMean:
    """Sums over blocks of a length proportional to their age.

    Only the block that straddles t/2 is approximate: it enters with its whole mean, weighted by its
    share in the last half. It is at most an eighth of that half.
    """

    length: Array
    starts: Array
    counts: Array
    origins: Array  # each block's first item; the sums are of deviations from it
    sums: Array

    @staticmethod
    def empty(like: Array) -> "SuffixMean":
        slots, rows = jnp.zeros(2 * _PARTS, jnp.uint32), jnp.tile(like, (2 * _PARTS, 1))
        return SuffixMean(jnp.uint32(0), slots, slots, rows, jnp.zeros_like(rows))

    def add(self, item: Array) -> "SuffixMean":
        t = self.length + 1
        octave = 31 - lax.clz(t)
        leading = jnp.where(octave >= 3, t >> (octave - 3), t << (3 - octave))  # 8 to 15
        here = jnp.arange(2 * _PARTS, dtype=jnp.uint32) == octave % 2 * _PARTS + leading % _PARTS
        opens = here & (self.starts <= t // 2)
        origins = jnp.where(opens[:, None], item[None], self.origins)
        sums = jnp.where(opens[:, None], 0, self.sums)
        return SuffixMean(
            length=t,
            starts=jnp.where(opens, t, self.starts),
            counts=jnp.where(opens, 0, self.counts) + here.astype(jnp.uint32),
            origins=origins,
            sums=jnp.where(here[:, None], sums + (item[None] - origins), sums),
        )

    @property
    def mean(self) -> Array:
        """Over the items after ⌊t/2⌋."""
        dtype, ends = self.sums.dtype, self.starts + self.counts
        weights = (ends - jnp.clip(self.length // 2 + 1, self.starts, ends)).astype(dtype)
        means = self.origins + self.sums / jnp.maximum(self.counts, 1).astype(dtype)[:, None]
        return jnp.sum((weights / jnp.maximum(jnp.sum(weights), 1))[:, None] * means, axis=0)
