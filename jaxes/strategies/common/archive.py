"""A ring buffer of the most recent evaluations, to which a surrogate model is fitted."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.selection import ranks
from jaxes.utils.pytree import frozen, select


@frozen
class Archive:
    """A fixed number of slots, each of which holds a point and its loss.

    Attributes:
        points: The points, with one row for each slot.
        values: Their losses, with +inf in an empty slot.
        count: The number of evaluations that were ever added, including overwritten ones.
    """

    points: Array
    values: Array
    count: Array

    @staticmethod
    def empty(size: int, like: Array) -> "Archive":
        """Return `size` empty slots, for points with the shape and dtype of `like`."""
        return Archive(
            points=jnp.tile(like, (size, 1)),
            values=jnp.full(size, jnp.inf, like.dtype),
            count=jnp.uint32(0),
        )

    @property
    def mask(self) -> Array:
        """Which slots hold an evaluation."""
        return self.values < jnp.inf

    @property
    def full(self) -> Array:
        """Whether every slot holds an evaluation."""
        return self.count >= len(self.values)

    def add(self, point: Array, value: Array) -> "Archive":
        """Overwrite the oldest entry with a new evaluation, unless that evaluation failed."""
        slots = jnp.arange(len(self.values), dtype=jnp.uint32)
        is_oldest = slots == self.count % len(self.values)
        added = Archive(
            points=jnp.where(is_oldest[:, None], point[None], self.points),
            values=jnp.where(is_oldest, value, self.values),
            count=self.count + 1,
        )
        return select(value < jnp.inf, added, self)

    def filled_with(self, points: Array, values: Array) -> "Archive":
        """Fill an empty archive with as many of the best evaluations as fit.

        The worst of them goes into the first slot, so that it is the first to be replaced.
        """
        size = len(self.values)
        num_kept = jnp.minimum(jnp.sum(values < jnp.inf, dtype=jnp.int32), size)
        slot = num_kept - 1 - ranks(values)
        slot = jnp.where(slot >= 0, slot, size)  # A slot beyond the end drops the evaluation.
        return Archive(
            points=self.points.at[slot].set(points, mode="drop"),
            values=self.values.at[slot].set(values, mode="drop"),
            count=jnp.uint32(num_kept),
        )
