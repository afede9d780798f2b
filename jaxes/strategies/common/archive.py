"""The most recent evaluations, in a ring buffer."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.selection import ranks
from jaxes.utils.pytree import frozen, select


@frozen
class Archive:
    points: Array
    values: Array  # +inf in an empty slot
    count: Array  # of all that was ever added

    @staticmethod
    def empty(size: int, like: Array) -> "Archive":
        return Archive(
            jnp.tile(like, (size, 1)), jnp.full(size, jnp.inf, like.dtype), jnp.uint32(0)
        )

    @property
    def mask(self) -> Array:
        return self.values < jnp.inf

    @property
    def full(self) -> Array:
        return self.count >= len(self.values)

    def add(self, point: Array, value: Array) -> "Archive":
        """Overwrite the oldest entry. A failed evaluation is left out."""
        here = jnp.arange(len(self.values), dtype=jnp.uint32) == self.count % len(self.values)
        added = Archive(
            jnp.where(here[:, None], point[None], self.points),
            jnp.where(here, value, self.values),
            self.count + 1,
        )
        return select(value < jnp.inf, added, self)

    def filled_with(self, points: Array, values: Array) -> "Archive":
        """The best of many evaluations, ordered so that the worst is the first to be replaced."""
        size = len(self.values)
        kept = jnp.minimum(jnp.sum(values < jnp.inf, dtype=jnp.int32), size)
        slot = kept - 1 - ranks(values)
        slot = jnp.where(slot >= 0, slot, size)
        return Archive(
            self.points.at[slot].set(points, mode="drop"),
            self.values.at[slot].set(values, mode="drop"),
            jnp.uint32(kept),
        )
