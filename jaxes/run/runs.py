"""Holds the runs of a wave on the host, as NumPy arrays with a leading run axis."""

import contextlib
import dataclasses
import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.record import Record
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.run.inputs.variants import Variant
from jaxes.run.xla import jit_for_one_call
from jaxes.space.layout import LARGE_MODEL, Layout
from jaxes.storage import evaluations, history
from jaxes.storage.history import Log
from jaxes.storage.result import Result, is_shared, summarise
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import AnyArray
from jaxes.wrappers.constraints.queries import num_aux_constraints
from jaxes.wrappers.stack import with_aux, wrapped

# A run that ended with one of these statuses can go on, and is reopened when it is resumed.
PAUSED = (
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
    """All that the host knows of some runs, which a driver keeps up to date.

    The arrays are updated in place. The exception is a single compiled run, whose state may be
    huge: it takes over the arrays of its chunk without a copy.

    A run's *open round* is the one that has been asked for, but does not have all its values yet.

    Attributes:
        states: The state of each run before its open round.
        variants: The grid's values and the own arguments of each run.
        labels: The columns of `Result.labels`.
        log: The history so far.
        sizes: The number of rows in each run's next round, or 0 once the run has ended.
        pending: The values of the open round, by run and row. A row that has no value yet holds
            NaN, and a failure is infinite.
        pending_aux: The flat aux of the same rows, followed by the values of `aux_constraints`. It
            is None without `has_aux`.
        record: Each run's `num_evals` evaluations, followed by the finished ones of its open round.
            It is None if the call keeps no record.
    """

    states: State
    variants: Variant
    labels: dict[str, np.ndarray]
    log: Log
    sizes: np.ndarray
    pending: np.ndarray
    pending_aux: np.ndarray | None = None
    record: Record | None = None

    @staticmethod
    def of(
        strategy: Strategy,
        states: State,
        variants: Variant,
        labels: dict,
        entry: dict[str, AnyArray],
        max_evals: int,
    ) -> "Runs":
        """Return runs at the NumPy `states`, with an empty history for entries like `entry`.

        Runs that were only paused are reopened, which changes `states` in place.
        """
        num_runs = len(states.status)
        history_length = len(history.grid_up_to(max_evals))
        states.status[np.isin(states.status, PAUSED)] = Status.RUNNING
        sizes = np.array(_round_sizes(strategy, states, variants))
        return Runs(
            states=states,
            variants=variants,
            labels=labels,
            log=Log.blank(entry, (num_runs, history_length), np),
            sizes=sizes,
            pending=np.empty((num_runs, 0)),
        )

    def set_aside(self, record_rows: int) -> None:
        """Allocate the aux of the open rounds, and a record of `record_rows` rows for each run."""
        layout = self.states.space.layout
        aux = self.states.best.aux
        self.pending_aux = self._unknown_aux() if aux else None
        if record_rows:
            shape = (len(self.sizes), record_rows)
            aux_size = aux.values.shape[1] if aux else 0
            self.record = Record.blank(shape, layout.size, aux_size, layout.dtype)

    def continue_from(self, earlier: Result, metrics: Collection[str]) -> None:
        """Take over the open rounds, the record and the history of the result that is resumed.

        `metrics` are the names of the call's metrics, which must be those that `earlier` had.
        """
        self.pending = np.array(earlier.pending)
        if self.states.best.aux:
            stored_aux = earlier.pending_aux
            fits = stored_aux is not None and stored_aux.shape[2] == self._aux_width
            self.pending_aux = np.array(stored_aux) if fits else self._unknown_aux()
        if self.record and earlier.evaluations:
            rows = evaluations.as_record(earlier.evaluations)
            # If all evaluations so far have failed, the stored record has no columns for the aux.
            if rows.aux.shape[2] != self.record.aux.shape[2]:
                rows = dataclasses.replace(rows, aux=np.nan)
            self.make_room(rows.value.shape[1])
            self.record[:, : rows.value.shape[1]] = rows
        stored_length = earlier.history["num_evals"].shape[1]
        last_slot = np.searchsorted(history.GRID, self.states.num_evals)
        length = min(stored_length, self.log.written.shape[1])
        self.log.written[:, :length] = np.arange(length) <= last_slot[:, None]
        for name, column in self.log.columns.items():
            if name in metrics and name not in earlier.history:
                raise ValueError(
                    f"The run to resume has no history of {name!r}. Pass the metrics it had."
                )
            # An earlier release's algorithm may lack one of today's diagnostics.
            column[:, :length] = (
                earlier.history[name][:, :length] if name in earlier.history else np.nan
            )
        if lost := set(earlier.history) - {"num_evals", *self.log.columns}:
            raise ValueError(f"The run to resume records {sorted(lost)}. Pass the metrics it had.")

    @property
    def _aux_width(self) -> int:
        """The number of columns of `pending_aux`."""
        assert self.states.best.aux is not None
        return self.states.best.aux.values.shape[1] + (num_aux_constraints(self.states) or 0)

    def _unknown_aux(self) -> np.ndarray:
        return np.full((*self.pending.shape, self._aux_width), np.nan, self.states.sign.dtype)

    def expect(self, layout: Layout | None, count: int | None) -> None:
        """Prepare for an aux of this `layout`, with `count` values of `aux_constraints` on it.

        A Python objective shows its aux only once it has been called. The rows that were recorded
        before that get an aux of NaN.
        """
        old_layout = self.states.best.aux and self.states.best.aux.layout
        self.states = on_host(prepared_for_aux(self.states, layout, count), may_share=False)
        if old_layout is None:
            self.pending_aux = self._unknown_aux()
        if old_layout is None and layout and self.record:
            aux = np.zeros((*self.record.value.shape, layout.size), layout.dtype)
            aux[:, : np.max(self.states.num_evals) + self.pending.shape[1]] = np.nan
            self.record = dataclasses.replace(self.record, aux=aux)

    def keep_pending(self, index: int, values: np.ndarray, aux: np.ndarray | None) -> None:
        """Store the open round of run `index`. The arrays grow to hold its last finished row."""
        finished = np.flatnonzero(~np.isnan(values))
        needed = finished[-1] + 1 if len(finished) else 0
        missing = max(needed - self.pending.shape[1], 0)

        def kept(rows: np.ndarray, new_rows: np.ndarray) -> np.ndarray:
            if missing:
                widths = [(0, missing * (axis == 1)) for axis in range(rows.ndim)]
                rows = np.pad(rows, widths, constant_values=np.nan)
            rows[index] = np.nan
            rows[index, finished] = new_rows[finished]
            return rows

        self.pending = kept(self.pending, values)
        if self.pending_aux is not None and aux is not None:
            self.pending_aux = kept(self.pending_aux, aux)

    def drop_pending(self) -> None:
        """Forget the values of all open rounds."""
        self.pending = self.pending[:, :0]
        self.pending_aux = None if self.pending_aux is None else self.pending_aux[:, :0]

    def make_room(self, length: int) -> None:
        """Make the record hold at least `length` rows. Only a run without a budget needs this.

        A record that is too short grows by `length` rows, so it at least doubles.
        """
        assert self.record is not None
        if length > self.record.value.shape[1]:

            def longer(rows: np.ndarray) -> np.ndarray:
                return np.pad(rows, [(0, length * (axis == 1)) for axis in range(rows.ndim)])

            self.record = jax.tree.map(longer, self.record)

    def _recorded(self, counts: np.ndarray) -> Record | None:
        """Return the record with `counts` evaluations for each run, padded to the longest.

        The rows are copied only while a run may still write to them.
        """
        if self.record is None:
            return None
        rows = self.record[:, : np.max(counts)]
        if np.any(self.states.status == Status.RUNNING):
            rows = jax.tree.map(np.array, rows)
        for run in np.flatnonzero(counts < np.max(counts)):
            rows[run, counts[run] :] = Record.nothing()
        return rows

    def store(self, index: np.ndarray, states: State, log: Log, sizes: np.ndarray) -> None:
        """Write back a chunk, which holds the runs `index` and then any padding.

        Only the entries of the history that the chunk has written replace those of the runs.
        """
        count = len(index)
        length = self.log.written.shape[1]
        if len(self.sizes) == 1:
            self.states = jax.tree.map(lambda new: new[:1], states)
        else:
            for stored, new in zip(*map(jax.tree.leaves, (self.states, states)), strict=True):
                stored[index] = new[:count]
        written = log.written[:count, :length]
        for stored, new in zip(jax.tree.leaves(self.log), jax.tree.leaves(log), strict=True):
            mask = written.reshape(written.shape + (1,) * (new.ndim - 2))
            stored[index] = np.where(mask, new[:count, :length], stored[index])
        self.sizes[index] = sizes[:count]

    def result(
        self, strategy_json: str, max_evals: int, unfinished: Status = Status.RUNNING
    ) -> Result:
        """Return a snapshot, in which the runs that could go on have the status `unfinished`.

        Its counts include the finished evaluations of the open rounds.
        """
        states = on_host(self.states, may_share=is_shared(self.states))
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


def on_host(states: State, may_share: bool) -> State:
    """Copy the states into NumPy arrays.

    With `may_share`, the large arrays of a single run are not copied, and are read-only.
    """
    shares = may_share and len(states.status) == 1

    def fetched(leaf: AnyArray) -> np.ndarray:
        if shares and leaf.size > LARGE_MODEL:
            return np.broadcast_to(leaf, leaf.shape)  # This gives a read-only view.
        return np.array(leaf)

    return jax.tree.map(fetched, states)


def prepared_for_aux(states: State, layout: Layout | None, count: int | None) -> State:
    """Prepare the NumPy `states` of many runs for an aux, as `with_aux` does for one run.

    States that know the form of their aux already must agree with `layout`, and with the `count` of
    values of `aux_constraints`.
    """
    if states.best.aux is None or states.best.aux.layout is None:
        # Without jit, the arrays that stay as they are need no copy.
        is_large = states.space.dimension > LARGE_MODEL
        with jax.disable_jit() if is_large else contextlib.nullcontext():
            return _all_with_aux(states, layout, count)
    if layout is None:
        return states
    # A file cannot hold a class, so such an aux is loaded as a list. A list matches any nesting.
    as_loaded = jax.tree.structure([0] * len(layout.shapes))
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
    """Return the number of rows in each run's next round, or 0 for a run that has ended."""

    def one(state: State, variant: Variant) -> Array:
        return jnp.where(
            state.running, wrapped(variant.strategy(strategy), state).round_size(state), 0
        )

    return jax.vmap(one)(states, variants)
