"""History on a logarithmic grid of evaluation counts.

The entry at grid point g describes the run after its last round within g evaluations. The grid is
the same for every budget, so runs compare point by point, and a larger budget does not recompile.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.state import MAX_EVALS, State
from jaxes.core.step import describe
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import Scalar, frozen
from jaxes.wrappers.stack import wrapped

POINTS_PER_DECADE = 20
GRID = np.unique(
    np.minimum(np.round(10 ** (np.arange(10 * POINTS_PER_DECADE) / POINTS_PER_DECADE)), MAX_EVALS)
).astype(np.uint32)

_METRIC_STREAM = 255  # a fork of the round's stream that no strategy takes


def slot(num_evals: Scalar) -> Array:
    """The first grid point at or above `num_evals`."""
    return jnp.sum(jnp.asarray(GRID) < num_evals, dtype=jnp.int32)


def grid_up_to(max_evals: int) -> np.ndarray:
    """The grid's points below the budget, and the budget itself."""
    return np.minimum(GRID[: np.searchsorted(GRID, max_evals) + 1], max_evals).astype(np.int64)


def observe(strategy: Strategy, state: State) -> dict[str, Array]:
    """The entries that every run has."""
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
    return state.stream.fork(_METRIC_STREAM).keys(jnp.zeros(1, jnp.int32), state.random.key_kind)[0]


@frozen
class Log:
    """History while it is written. A round that passes several grid points leaves gaps."""

    written: Any
    columns: dict[str, Any]

    @staticmethod
    def blank(entry: dict[str, Any], shape: tuple[int, ...], xp: Any = jnp) -> "Log":
        columns = {name: xp.zeros(shape + v.shape, v.dtype) for name, v in entry.items()}
        return Log(xp.zeros(shape, bool), columns)

    def record(self, index: Array, entry: dict[str, Array]) -> "Log":
        def put(column: Array, value: Any) -> Array:
            return column.at[index].set(value, mode="promise_in_bounds")

        return Log(put(self.written, True), jax.tree.map(put, self.columns, entry))

    def record_last(self, indices: Array, entries: dict[str, Array]) -> "Log":
        """As `record` for each of the `entries` in turn, whose `indices` never fall."""
        last = jnp.append(indices[1:] > indices[:-1], True)
        indices = jnp.where(last, indices, len(self.written))

        def put(column: Array, values: Any) -> Array:
            return column.at[indices].set(values, mode="drop")

        return Log(put(self.written, True), jax.tree.map(put, self.columns, entries))

    def history(self, max_evals: int) -> dict[str, Any]:
        """Fill each gap with the entry before it. A leading run axis is kept."""
        on_host = isinstance(self.written, np.ndarray)
        xp: Any = np if on_host else jnp
        grid, axis = grid_up_to(max_evals), self.written.ndim - 1
        marks = xp.where(self.written[..., : len(grid)], np.arange(len(grid), dtype=np.int32), 0)
        source = np.maximum.accumulate(marks, axis) if on_host else jax.lax.cummax(marks, axis)

        def fill(column: Any) -> Any:
            index = source.reshape(source.shape + (1,) * (column.ndim - source.ndim))
            return xp.take_along_axis(column, index, axis)

        num_evals = xp.broadcast_to(grid if on_host else grid.astype(np.uint32), source.shape)
        return {"num_evals": num_evals, **jax.tree.map(fill, self.columns)}
