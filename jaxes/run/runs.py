"""A group of runs as the host keeps them: NumPy arrays with a leading run axis."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.record import Record
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.run.inputs.variants import Variant
from jaxes.run.xla import jit_for_one_call
from jaxes.space.layout import Layout
from jaxes.storage import evaluations, history
from jaxes.storage.history import Log
from jaxes.storage.result import Result, summarise
from jaxes.strategies.base import Strategy
from jaxes.wrappers.constraints.queries import num_aux_constraints
from jaxes.wrappers.stack import with_aux, wrapped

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
    """The arrays are updated in place, but a lone compiled run takes its chunk's state as it is."""

    states: State
    variants: Variant
    labels: dict[str, np.ndarray]
    log: Log
    sizes: np.ndarray  # of each run's next round; 0 once it has ended
    pending: np.ndarray  # the finished values of each run's open round; NaN for the others
    pending_aux: np.ndarray | None = None  # their aux, and then its constraints
    record: Record | None = None  # with a run's `num_evals` rows, and then those of `pending`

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

    def set_aside(self, recorded: int) -> None:
        """Room for the open rounds' aux, and for so many evaluations of each run."""
        layout, aux = self.states.space.layout, self.states.best.aux
        self.pending_aux = self._unknown_aux() if aux else None
        if recorded:
            shape, width = (len(self.sizes), recorded), aux.values.shape[1] if aux else 0
            self.record = Record.blank(shape, layout.size, width, layout.dtype)

    def continue_from(self, earlier: Result, metrics: Collection[str]) -> None:
        """Take over the history, and the open rounds, of the result that the states came from."""
        self.pending = np.array(earlier.pending)
        if self.states.best.aux:
            known = earlier.pending_aux
            fits = known is not None and known.shape[2] == self._width
            self.pending_aux = np.array(known) if fits else self._unknown_aux()
        if self.record and earlier.evaluations:
            rows = evaluations.as_record(earlier.evaluations)
            if rows.aux.shape[2] != self.record.aux.shape[2]:  # it had met only failures
                rows = dataclasses.replace(rows, aux=np.nan)
            self.make_room(rows.value.shape[1])
            self.record[:, : rows.value.shape[1]] = rows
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

    @property
    def _width(self) -> int:
        assert self.states.best.aux is not None
        return self.states.best.aux.values.shape[1] + (num_aux_constraints(self.states) or 0)

    def _unknown_aux(self) -> np.ndarray:
        return np.full((*self.pending.shape, self._width), np.nan, self.states.sign.dtype)

    def expect(self, layout: Layout | None, count: int | None) -> None:
        """An aux of this `layout`, and `count` constraints on it."""
        before = self.states.best.aux and self.states.best.aux.layout
        self.states = expecting(self.states, layout, count)
        if before is None:
            self.pending_aux = self._unknown_aux()
        if before is None and layout and self.record:
            aux = np.zeros((*self.record.value.shape, layout.size), layout.dtype)
            aux[:, : np.max(self.states.num_evals) + self.pending.shape[1]] = np.nan
            self.record = dataclasses.replace(self.record, aux=aux)

    def keep_pending(self, index: int, values: np.ndarray, aux: np.ndarray | None) -> None:
        known = np.flatnonzero(~np.isnan(values))
        missing = max((known[-1] + 1 if len(known) else 0) - self.pending.shape[1], 0)

        def kept(rows: np.ndarray, own: np.ndarray) -> np.ndarray:
            if missing:
                widths = [(0, missing * (axis == 1)) for axis in range(rows.ndim)]
                rows = np.pad(rows, widths, constant_values=np.nan)
            rows[index] = np.nan
            rows[index, known] = own[known]
            return rows

        self.pending = kept(self.pending, values)
        if self.pending_aux is not None and aux is not None:
            self.pending_aux = kept(self.pending_aux, aux)

    def drop_pending(self) -> None:
        self.pending = self.pending[:, :0]
        self.pending_aux = None if self.pending_aux is None else self.pending_aux[:, :0]

    def make_room(self, length: int) -> None:
        """Only the record of a run without a budget needs to grow."""
        assert self.record is not None
        if length > self.record.value.shape[1]:

            def longer(rows: np.ndarray) -> np.ndarray:
                return np.pad(rows, [(0, length * (axis == 1)) for axis in range(rows.ndim)])

            self.record = jax.tree.map(longer, self.record)

    def _recorded(self, counts: np.ndarray) -> Record | None:
        """No copy is made of rows that are final."""
        if self.record is None:
            return None
        rows = self.record[:, : np.max(counts)]
        if np.any(self.states.status == Status.RUNNING):
            rows = jax.tree.map(np.array, rows)
        for run in np.flatnonzero(counts < np.max(counts)):
            rows[run, counts[run] :] = Record.nothing()
        return rows

    def store(self, index: np.ndarray, states: State, log: Log, sizes: np.ndarray) -> None:
        """Write back a chunk. Its runs beyond `index` are padding."""
        count, length = len(index), self.log.written.shape[1]
        if len(self.sizes) == 1:
            self.states = jax.tree.map(lambda new: new[:1], states)
        else:
            for mine, new in zip(*map(jax.tree.leaves, (self.states, states)), strict=True):
                mine[index] = new[:count]
        written = log.written[:count, :length]
        for mine, new in zip(jax.tree.leaves(self.log), jax.tree.leaves(log), strict=True):
            mask = written.reshape(written.shape + (1,) * (new.ndim - 2))
            mine[index] = np.where(mask, new[:count, :length], mine[index])
        self.sizes[index] = sizes[:count]

    def result(
        self, strategy_json: str, max_evals: int, unfinished: Status = Status.RUNNING
    ) -> Result:
        """A snapshot, in which the runs that could go on have the status `unfinished`."""
        states = jax.tree.map(np.array, self.states)
        states.status[states.status == Status.RUNNING] = unfinished
        counts = states.num_evals + np.sum(~np.isnan(self.pending), axis=1)
        result = summarise(
            states, self.log.history(max_evals), strategy_json, self._recorded(counts)
        )
        return dataclasses.replace(
            result,
            labels=self.labels,
            pending=self.pending.copy(),
            pending_aux=None if self.pending_aux is None else self.pending_aux.copy(),
            num_evals=counts,
            num_failed=states.num_failed + np.sum(np.isinf(self.pending), axis=1),
        )


def expecting(states: State, layout: Layout | None, count: int | None) -> State:
    """`with_aux` for NumPy states. Those that know their aux already must agree."""
    if states.best.aux is None or states.best.aux.layout is None:
        return jax.tree.map(np.array, _all_with_aux(states, layout, count))
    if layout is None:
        return states
    as_loaded = jax.tree.structure([0] * len(layout.shapes))  # a file cannot hold a class
    nesting = states.best.aux.layout.treedef
    for name, old, new in (
        ("an aux of the shapes", states.best.aux.layout.shapes, layout.shapes),
        ("an aux like", layout.treedef if nesting == as_loaded else nesting, layout.treedef),
        ("a number of aux_constraints of", num_aux_constraints(states), count),
    ):
        if old != new:
            raise ValueError(f"The run to go on has {name} {old}, but this call has {new}.")
    aux = dataclasses.replace(states.best.aux, layout=layout)
    return dataclasses.replace(states, best=dataclasses.replace(states.best, aux=aux))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _all_with_aux(states: State, layout: Layout | None, count: int | None) -> State:
    return jax.vmap(lambda state: with_aux(state, layout, count))(states)


@jit_for_one_call
def _round_sizes(strategy: Strategy, states: State, variants: Variant) -> Array:
    def one(state: State, variant: Variant) -> Array:
        return jnp.where(
            state.running, wrapped(variant.strategy(strategy), state).round_size(state), 0
        )

    return jax.vmap(one)(states, variants)
