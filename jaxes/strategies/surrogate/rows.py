"""The evaluations that SurrogateCMA's model sees."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import frozen, select

NOISY_ROWS = 32  # that only serve under noise


@frozen
class Rows:
    """Oldest first, after the empty ones."""

    points: Array  # as they were evaluated: within the box, and rounded
    values: Array  # +inf in an empty row
    g: Array | None  # the constraints, if the model takes them
    residuals: Array  # the part of each value that the last fit took for noise
    doubts: Array  # a further deviation, for an outlier

    @staticmethod
    def of(points: Array, values: Array, g: Array | None = None) -> "Rows":
        """A point whose constraints are not all finite counts as failed."""
        if g is not None:
            finite = jnp.all(jnp.isfinite(g), axis=-1)
            values, g = jnp.where(finite, values, jnp.inf), jnp.where(finite[..., None], g, 0)
        return Rows(points, values, g, jnp.zeros_like(values), jnp.zeros_like(values))

    @staticmethod
    def empty(size: int, like: Array) -> "Rows":
        return Rows.of(jnp.tile(like, (size, 1)), jnp.full(size, jnp.inf, like.dtype))

    @staticmethod
    def marking(points: Array, chosen: Array) -> "Rows":
        """Of the `chosen` points alone, where values do not matter."""
        return Rows.of(points, jnp.where(chosen, jnp.zeros((), points.dtype), jnp.inf))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Array | slice) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)

    def add(self, row: "Rows") -> "Rows":
        """One row, unless its value is +inf."""
        added = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), self, row)
        return select(row.values < jnp.inf, added, self)

    def newest(self, count: int) -> "Rows":
        stays = jnp.arange(len(self), dtype=jnp.int32) >= len(self) - count
        return replace(self, values=jnp.where(stays, self.values, jnp.inf))

    def without_noise(self) -> "Rows":
        return self.newest(len(self) - NOISY_ROWS)

    def best_of(self, rows: "Rows") -> "Rows":
        """In the place of these, as many of `rows` as fit. The worst are the first to go."""
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), self.newest(0), rows)
        return both[jnp.argsort(both.values)[: len(self)][::-1]]
