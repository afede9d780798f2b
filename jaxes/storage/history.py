"""Keeps a run's history on a logarithmic grid of evaluation counts.

The entry at grid point g describes the run after its last round within g evaluations. The grid is
the same for every budget, so runs compare point by point, and a larger budget does not recompile.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.state import MAX_EVALS, State
from jaxes.core.step import describe
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import AnyArray, ArrayModule, Scalar, frozen
from jaxes.wrappers.stack import wrapped

POINTS_PER_DECADE = 20
# The grid runs from 1 to the largest budget. At its low end, rounding merges some points.
GRID = np.unique(
    np.minimum(np.round(10 ** (np.arange(10 * POINTS_PER_DECADE) / POINTS_PER_DECADE)), MAX_EVALS)
).astype(np.uint32)

_METRIC_STREAM = 255  # Metrics draw from this fork of the round's stream. No strategy takes it.


def slot(num_evals: Scalar) -> Array:
    """Return the index of the first grid point at or above `num_evals`."""
    return jnp.sum(jnp.asarray(GRID) < num_evals, dtype=jnp.int32)


def grid_up_to(max_evals: int) -> np.ndarray:
    """Return the grid's points below the budget, and then the budget itself."""
    return np.minimum(GRID[: np.searchsorted(GRID, max_evals) + 1], max_evals).astype(np.int64)


def observe(strategy: Strategy, state: State) -> dict[str, Array]:
    """Return the history's entry for this state, apart from the user's metrics."""
    info = describe(wrapped(strategy, state), state, state)
    return {
        **info.diagnostics,
        "num_generations": state.num_generations,
        "sigma": info.sigma,
        "population_size": info.population_size,
        "value": info.value,
        "best_value": state.best_value,
    }


def metric_key(state: State) -> Array:
    """Return the JAX key that the user's metrics get at this state."""
    return state.stream.fork(_METRIC_STREAM).keys(jnp.zeros(1, jnp.int32), state.random.key_kind)[0]


@frozen
class Log:
    """A history while it is being written. It has one *slot* for each point of the grid.

    A round that passes several grid points leaves gaps, which `history` fills.

    Attributes:
        written: A flag for each slot that says whether it holds an entry.
        columns: An array for each name of the history, with a row for each slot.
    """

    written: AnyArray
    columns: dict[str, AnyArray]

    @staticmethod
    def blank(entry: dict[str, AnyArray], shape: tuple[int, ...], xp: ArrayModule = jnp) -> "Log":
        """Return an empty log for entries like `entry`. The last axis of `shape` is the slots'."""
        columns = {name: xp.zeros(shape + v.shape, v.dtype) for name, v in entry.items()}
        return Log(xp.zeros(shape, bool), columns)

    def record(self, index: Array, entry: dict[str, Array]) -> "Log":
        """Return the log with `entry` in the slot `index`, which must exist."""

        def put(column: Array, value: Scalar) -> Array:
            return column.at[index].set(value, mode="promise_in_bounds")

        return Log(put(self.written, True), jax.tree.map(put, self.columns, entry))

    def record_last(self, indices: Array, entries: dict[str, Array]) -> "Log":
        """Return what `record` would for each of the `entries` in turn, but in one operation.

        The `indices` must never fall. Of the entries for one slot, the last is kept.
        """
        is_last = jnp.append(indices[1:] > indices[:-1], True)
        # The other entries get an index beyond the end, so that they are dropped.
        indices = jnp.where(is_last, indices, len(self.written))

        def put(column: Array, values: Scalar) -> Array:
            return column.at[indices].set(values, mode="drop")

        return Log(put(self.written, True), jax.tree.map(put, self.columns, entries))

    def history(self, max_evals: int) -> dict[str, AnyArray]:
        """Return the history up to `max_evals`, with each gap filled by the entry before it.

        A leading run axis is kept. A log of NumPy arrays gives NumPy arrays.
        """
        on_host = isinstance(self.written, np.ndarray)
        xp: ArrayModule = np if on_host else jnp
        grid = grid_up_to(max_evals)
        axis = self.written.ndim - 1
        # Each written slot is marked with its index. The running maximum of the marks is then the
        # index of the latest written slot.
        marks = xp.where(self.written[..., : len(grid)], np.arange(len(grid), dtype=np.int32), 0)
        source = np.maximum.accumulate(marks, axis) if on_host else jax.lax.cummax(marks, axis)

        def fill(column: AnyArray) -> AnyArray:
            index = source.reshape(source.shape + (1,) * (column.ndim - source.ndim))
            return xp.take_along_axis(column, index, axis)

        num_evals = xp.broadcast_to(grid if on_host else grid.astype(np.uint32), source.shape)
        return {"num_evals": num_evals, **jax.tree.map(fill, self.columns)}
