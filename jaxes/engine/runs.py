"""A group of runs as the host keeps them: NumPy arrays with a leading run axis."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import rounds
from jaxes.core.space.space import Start
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.engine.inputs.variants import Variant
from jaxes.layers.beginning import begin
from jaxes.results import history
from jaxes.results.history import Log
from jaxes.results.result import Result, summarise
from jaxes.strategies.base import Strategy

# Statuses that say nothing against going on.
_PAUSED = (
    Status.TARGET_REACHED,
    Status.BUDGET_SPENT,
    Status.POPULATION_CAPPED,
    Status.INFEASIBLE,
    Status.CAPACITY_EXCEEDED,
    Status.STOPPED,
    Status.TIME_LIMIT,
    Status.INTERRUPTED,
)


@dataclasses.dataclass
class Runs:
    """The arrays are updated in place."""

    states: State
    variants: Variant
    labels: dict[str, np.ndarray]
    log: Log
    sizes: np.ndarray  # of each run's next round; 0 once it has ended
    pending: np.ndarray  # the finished values of each run's open round; NaN for the others

    @staticmethod
    def of(
        strategy: Strategy,
        states: State,
        variants: Variant,
        labels: dict,
        entry: dict[str, Any],
        max_evals: int,
    ) -> "Runs":
        """Runs at the NumPy `states`, with an empty history of entries like `entry`."""
        count, length = len(states.status), len(history.grid_up_to(max_evals))
        states.status[np.isin(states.status, _PAUSED)] = Status.RUNNING
        sizes = np.array(_round_sizes(strategy, states, variants))
        return Runs(
            states,
            variants,
            labels,
            Log.blank(entry, (count, length), np),
            sizes,
            np.empty((count, 0)),
        )

    def continue_from(self, earlier: Result, metrics: Collection[str]) -> None:
        """Take over the history, and the open rounds, of the result that the states came from."""
        self.pending = np.array(earlier.pending)
        length = earlier.history["num_evals"].shape[1]
        last = np.searchsorted(history.GRID, self.states.num_evals)
        known = min(length, self.log.written.shape[1])
        self.log.written[:, :known] = np.arange(known) <= last[:, None]
        for name, column in self.log.columns.items():
            if name in metrics and name not in earlier.history:
                raise ValueError(
                    f"The run to resume has no history of {name!r}. Pass the metrics it had."
                )
            # An earlier release's algorithm may lack one of today's diagnostics.
            column[:, :known] = (
                earlier.history[name][:, :known] if name in earlier.history else np.nan
            )
        if lost := set(earlier.history) - {"num_evals", *self.log.columns}:
            raise ValueError(f"The run to resume records {sorted(lost)}. Pass the metrics it had.")

    def store(self, index: np.ndarray, states: State, log: Log, sizes: np.ndarray) -> None:
        """Write back a tile. Its runs beyond `index` are padding."""
        count, length = len(index), self.log.written.shape[1]
        for mine, new in zip(jax.tree.leaves(self.states), jax.tree.leaves(states), strict=True):
            mine[index] = new[:count]
        lane, slot = np.nonzero(log.written[:count, :length])
        for mine, new in zip(jax.tree.leaves(self.log), jax.tree.leaves(log), strict=True):
            mine[index[lane], slot] = new[lane, slot]
        self.sizes[index] = sizes[:count]

    def result(self, recipe: str, max_evals: int, unfinished: Status = Status.RUNNING) -> Result:
        """A snapshot, in which the runs that could go on have the status `unfinished`."""
        states = jax.tree.map(np.array, self.states)
        states.status[states.status == Status.RUNNING] = unfinished
        result = summarise(states, self.log.history(max_evals), recipe)
        return dataclasses.replace(
            result,
            labels=self.labels,
            pending=self.pending.copy(),
            num_evals=states.num_evals + np.sum(~np.isnan(self.pending), axis=1),
            num_failed=states.num_failed + np.sum(np.isinf(self.pending), axis=1),
        )


@jax.jit
def _round_sizes(strategy: Strategy, states: State, variants: Variant) -> Array:
    def one(state: State, variant: Variant) -> Array:
        return jnp.where(state.running, rounds.round_size(variant.strategy(strategy), state), 0)

    return jax.vmap(one)(states, variants)


@functools.partial(jax.jit, static_argnums=3)
def begin_all(
    strategy: Strategy,
    start: Start,
    maximize: Any,
    share_keys: bool,
    keys: Array,
    x: Array,
    starts: Array | None,
    variants: Variant,
) -> State:
    """The first states of runs with their own key, flat x0, further starts and variant."""

    def one(key: Array, x: Array, starts: Array | None, variant: Variant) -> State:
        sigma = variant.options.get("sigma0", 1) * start.sigma
        own = dataclasses.replace(start, x=x, sigma=sigma.astype(x.dtype))
        return begin(variant.strategy(strategy), key, own, maximize, share_keys, starts)

    return jax.vmap(one)(keys, x, starts, variants)
