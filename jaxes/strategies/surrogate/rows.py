"""The archive: a table of fixed size with the evaluations that SurrogateCMA's model sees."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import frozen, select

NOISY_ROWS = 32  # This many of the archive's rows are only used under noise.


@frozen
class Rows:
    """A table with one evaluation in each row. The empty rows come first, and then the oldest.

    The same class holds a single row, whose arrays lack the leading axis.

    Attributes:
        points: The points as they were evaluated: within the bounds, and with integers rounded.
        values: The losses, with +inf in an empty row.
        g: The values of the constraints, or None if the model takes no constraints.
        residuals: The part of each value that the last fit took for noise.
        doubts: A further standard deviation for each outlier, so that the fit nearly ignores it.
            Other rows have 0.
    """

    points: Array
    values: Array
    g: Array | None
    residuals: Array
    doubts: Array

    @staticmethod
    def of(points: Array, values: Array, g: Array | None = None) -> "Rows":
        """Return rows of new evaluations. One with a constraint that is not finite has failed."""
        if g is not None:
            finite = jnp.all(jnp.isfinite(g), axis=-1)
            values = jnp.where(finite, values, jnp.inf)
            g = jnp.where(finite[..., None], g, 0)
        return Rows(
            points, values, g, residuals=jnp.zeros_like(values), doubts=jnp.zeros_like(values)
        )

    @staticmethod
    def empty(size: int, like: Array) -> "Rows":
        """Return `size` empty rows, whose points are copies of `like`."""
        return Rows.of(jnp.tile(like, (size, 1)), jnp.full(size, jnp.inf, like.dtype))

    @staticmethod
    def marking(points: Array, chosen: Array) -> "Rows":
        """Return rows that hold the `chosen` points with the value 0, and are otherwise empty."""
        return Rows.of(points, jnp.where(chosen, jnp.zeros((), points.dtype), jnp.inf))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Array | slice) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)

    def add(self, row: "Rows") -> "Rows":
        """Append a single row and drop the first, unless the new row's value is +inf."""
        added = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), self, row)
        return select(row.values < jnp.inf, added, self)

    def newest(self, count: int) -> "Rows":
        """Return the table with all but its newest `count` rows emptied."""
        kept = jnp.arange(len(self), dtype=jnp.int32) >= len(self) - count
        return replace(self, values=jnp.where(kept, self.values, jnp.inf))

    def without_noise(self) -> "Rows":
        """Empty the oldest rows, which are only used under noise."""
        return self.newest(len(self) - NOISY_ROWS)

    def best_of(self, rows: "Rows") -> "Rows":
        """Return a table of this size that holds the best of `rows`, and none of its own.

        The worst come first, so they will be the first to be dropped.
        """
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), self.newest(0), rows)
        return both[jnp.argsort(both.values)[: len(self)][::-1]]
