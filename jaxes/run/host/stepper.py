"""Steps one run from the host, with one compiled call for each round.

A run always has one *open* round, whose points are drawn but whose values are not all told. A row
of that round is open until it has its value, and is then *finished*.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes.core.endings import has_seen_only_ties
from jaxes.core.outputs import Outputs
from jaxes.core.random import key_from
from jaxes.core.record import Record
from jaxes.core.state import State
from jaxes.run.host.compiled_round import CompiledRound, compiled_round_for, shape_for
from jaxes.run.inputs.constraints import as_constraint_vector
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.inputs.objective import as_entry
from jaxes.run.job import Job
from jaxes.run.runs import Runs
from jaxes.storage import history
from jaxes.strategies.base import Strategy
from jaxes.utils import settings
from jaxes.utils.packing import Packed, Packing
from jaxes.utils.pytree import PyTree
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.constraints.queries import guard_of, num_constraints
from jaxes.wrappers.constraints.wrapper import NUM_PROBES
from jaxes.wrappers.final_check.wrapper import FinalCheck
from jaxes.wrappers.memory import Memory
from jaxes.wrappers.stack import wrapped

# The number of one row of a round, or an array of such numbers.
RowIndex = Any


@jax.jit
def _observe(strategy: Strategy, state: State) -> tuple[dict[str, Array], Array, Array]:
    """Return the standard entries of the history, and the point and the key for the metrics."""
    x = state.space.decode(state.recommendation)
    return history.observe(strategy, state), x, history.metric_key(state)


def measure(job: Job, own_args: tuple, state: State, hardware: Hardware) -> dict[str, np.ndarray]:
    """Return the history's entry for this state. The user's metrics are called as plain Python."""
    with hardware.entered():
        entry, x, key = _observe(job.algorithm, state)
    point = np.asarray(x)
    layout = state.space.layout
    own_args = Carry.appended_to(own_args, state)
    with settings.as_called():
        returned = {
            name: metric(layout.as_given(point), key, own_args)
            for name, metric in job.metrics.items()
        }
    measured = {name: as_entry(name, value) for name, value in returned.items()}
    return {name: np.asarray(value) for name, value in (entry | measured).items()}


class Round(NamedTuple):
    """A run with its open round. `points`, `values` and `aux` are filled in place.

    Attributes:
        compiled: The compiled functions for the round's capacity.
        packed: The run's strategy, budget and state before the round.
        held: The round's packed sample, or None if the round is drawn block by block.
        points: The latest block of points, under the block's number. The points are flat, and in
            the user's coordinates.
        key_words: The raw data of each row's key.
        values: Each row's value. It is NaN while the row is open, and +inf for a failure and for a
            row that needs no evaluation. A run that has ended has no rows.
        num_evals: The count of evaluations before this round.
        g: With `keep_feasible`, the constraints' values at each row. They may bar a row from being
            evaluated.
        aux: For each row, its flat aux and then the values of `aux_constraints`. They are NaN until
            the row is finished.
        number: The count of rounds before this one.
        recalled: If the run has a `Memory`, a flag for each row whose value it knows.
        args: The run's own arguments for this round, followed by its carry if it has one.
    """

    compiled: CompiledRound
    packed: Packed
    held: Packed | None
    points: dict[int, np.ndarray]
    key_words: np.ndarray
    values: np.ndarray
    num_evals: int
    g: np.ndarray | None = None
    aux: np.ndarray | None = None
    number: int = 0
    recalled: np.ndarray | None = None
    args: tuple = ()


class Stepper:
    """Hands out the points of one run, collects their values, and takes the run to its next round.

    The stepper works on its own copy of the run. `load` takes that copy from `runs`, and `sync`
    writes it back.

    Attributes:
        job: The job, with this run's options in its strategy.
        own_args: The objective's arguments that belong to this run.
        hardware: Where the compiled calls run.
        runs: All runs of the wave.
        index: The position of this run in `runs`.
        round: The run and its open round. It is replaced in one assignment, so that Ctrl-C cannot
            leave it half updated.
        layout: The structure of x.
        key_kind: The implementation of the run's keys.
        only_ties: Whether the run had seen nothing but ties, at its last entry in the history.
    """

    round: Round

    def __init__(self, job: Job, hardware: Hardware, runs: Runs, index: int) -> None:
        self.job = job.for_run(runs.variants[index])
        self.own_args = runs.variants[index].args
        self.hardware = hardware
        self.runs = runs
        self.index = index
        self.load()

    def load(self) -> None:
        """Take the run from `runs`, and open its round with the values that it has already."""
        runs = self.runs
        index = self.index
        state = jax.tree.map(lambda leaf: leaf[index], runs.states)
        self._aux_width = None if runs.pending_aux is None else runs.pending_aux.shape[2]
        self.layout = state.space.layout
        self.key_kind = state.random.key_kind
        self._sizes = wrapped(self.job.algorithm, state).sizes(state)
        self._next_grid_point = 0  # The history's next entry is for this count of evaluations.
        self._num_constraints = num_constraints(state)
        self._guard = guard_of(state)
        self._has_memory = Memory.is_in(state)
        self._has_carry = Carry.is_in(state)

        run = self.job.algorithm, self.job.budget, state
        self._packing = Packing.of(run)
        self._open(self._packing.pack(run, np), int(runs.sizes[index]))

        num_stored = min(len(self.round.values), runs.pending.shape[1])
        finished = np.flatnonzero(~np.isnan(runs.pending[index, :num_stored]))
        self.round.values[finished] = runs.pending[index, finished]
        if self.round.aux is not None and runs.pending_aux is not None:
            self.round.aux[finished] = runs.pending_aux[index, finished]
        self._write_history()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return len(self.round.values) == 0

    @property
    def open_rows(self) -> np.ndarray:
        """The numbers of the rows that still need a value."""
        return np.flatnonzero(np.isnan(self.round.values))

    def x(self, rows: int | np.ndarray) -> PyTree:
        """Return the points of these rows like x0, as a copy that the objective may change."""
        if isinstance(rows, int):
            block, offset = divmod(rows, self.round.compiled.block)
            return self.layout.as_given(self._block(self.round, block)[offset].copy())
        return self.layout.as_given(self._flat_points(rows))

    def _flat_points(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy of the flat points of these rows, whose numbers must be ascending."""
        blocks, offsets = np.divmod(rows, self.round.compiled.block)
        parts = [self._block(self.round, int(i))[offsets[blocks == i]] for i in np.unique(blocks)]
        return np.concatenate(parts)

    def key(self, rows: int | np.ndarray) -> Array:
        """Return the JAX keys of these rows."""
        with self.hardware.entered():
            return key_from(self.round.key_words[rows], self.key_kind)

    def finish(self, rows: RowIndex, outputs: Outputs) -> None:
        """Store the outputs of these rows. The values come last, since they mark a row finished."""
        if self.round.aux is not None and outputs.aux is not None:
            aux_and_g = [outputs.aux] if outputs.g is None else [outputs.aux, outputs.g]
            self.round.aux[rows] = np.concatenate(aux_and_g, axis=-1)
        self.round.values[rows] = outputs.values

    def advance(self) -> None:
        """Tell the round, whose rows must all be finished, and open the next one."""
        self._write_record()
        told = self.round
        self._tell_and_ask(told.compiled, told.packed, told.held, told.values)
        # The history wants the last state before the count of evaluations passes a grid point.
        if self.done or self.round.num_evals + len(self.round.values) > self._next_grid_point:
            self._write_history()

    def catch_up(self) -> int:
        """Advance until a row is open or the run has ended, and return the number of rounds told.

        That can be more than one, because all rows of a round may be barred or known already.
        """
        count = 0
        while not self.done and not len(self.open_rows):
            self.advance()
            count += 1
        return count

    def sync(self) -> None:
        """Write the run back to `runs`, with its history, its record and its finished rows."""
        runs = self.runs
        values = self.round.values
        state = self._write_history()
        for stored, new in zip(jax.tree.leaves(runs.states), jax.tree.leaves(state), strict=True):
            stored[self.index] = new
        runs.sizes[self.index] = len(values)
        evaluated = np.where(self._left_out(self.round), np.nan, values)
        runs.keep_pending(self.index, evaluated, self.round.aux)
        self._write_record()

    def _each_point(self, round_: Round) -> Iterator[np.ndarray]:
        """Yield the flat point of each row of a round."""
        for row in range(len(round_.values)):
            block, offset = divmod(row, round_.compiled.block)
            yield self._block(round_, block)[offset]

    def _block(self, round_: Round, number: int) -> np.ndarray:
        """Return one block of a round's points. Drawing a block drops the one drawn before."""
        compiled = round_.compiled
        cache = round_.points
        if number not in cache:
            cache.clear()
            with self.hardware.entered():
                points = compiled.points(round_.packed, np.int32(number * compiled.block))
            cache[number] = np.asarray(points)
        return cache[number]

    def _open(self, packed: Packed, size: int) -> None:
        """Open the packed run's next round, at a capacity that suits `size` rows."""
        capacity, block = shape_for(self._sizes, self.layout.size, size)
        on_cpu = self.hardware.devices[0].platform == "cpu"
        with self.hardware.entered():
            compiled = compiled_round_for(self._packing, capacity, block, on_cpu)
        self._tell_and_ask(compiled, packed, compiled.blank_sample, None)

    def _tell_and_ask(
        self,
        compiled: CompiledRound,
        packed: Packed,
        held: Packed | None,
        values: np.ndarray | None,
    ) -> None:
        """Tell the open round its `values`, unless they are None, and replace `self.round`.

        `CompiledRound._step` describes the message that goes in and the words that return.
        """
        message = np.zeros(compiled.capacity + 1, self.layout.dtype)
        if values is not None:
            with np.errstate(over="ignore"):
                message[0] = 1
                message[1 : len(values) + 1] = values
            if self._has_memory:
                message[1 : len(values) + 1][self.round.recalled] = np.nan
        g = self._constraints_to_tell(compiled, values) if self._num_constraints else None
        aux = self._blank_aux(compiled.capacity)
        if aux is not None and values is not None:
            aux[: len(values)] = self.round.aux

        carry = self._next_carry(packed, values) if self.job.update_carry else None
        regrets = self._regrets_to_tell(compiled, values) if self.job.regret_of else None

        with self.hardware.entered():
            packed, held, points, words = compiled.tell_and_ask(
                packed, held, message, g, aux, carry, regrets
            )

        words = np.asarray(words)
        size, num_evals, number = words[:3].tolist()
        if size and shape_for(self._sizes, self.layout.size, size)[0] != compiled.capacity:
            # The next round needs another capacity, so it must be asked for again.
            self._open(packed, size)
            return
        end_of_keys = len(words) - self._has_memory * compiled.capacity
        new = Round(
            compiled=compiled,
            packed=packed,
            held=held,
            points={} if points is None else {0: np.asarray(points)},
            key_words=words[3:end_of_keys].reshape(compiled.capacity, -1)[:size],
            values=np.full(size, np.nan),
            num_evals=num_evals,
            aux=self._blank_aux(size),
            number=number,
            args=self._args_in(packed),
            recalled=words[end_of_keys:][:size] > 0 if self._has_memory else None,
        )
        if self._guard and size:
            new = new._replace(g=self._constraints_at(self._each_point(new)))
        new.values[self._left_out(new)] = np.inf
        self.round = new

    def _state_in(self, packed: Packed) -> State:
        """Return the state that is packed here, in NumPy."""
        return self._packing.unpack({k: np.asarray(v) for k, v in packed.items()})[2]

    def _args_in(self, packed: Packed) -> tuple:
        """Return the run's own arguments, followed by a copy of its carry if it has one."""
        if not self._has_carry:
            return self.own_args
        return *self.own_args, jax.tree.map(np.array, Carry.value(self._state_in(packed)))

    def _next_carry(self, packed: Packed, values: np.ndarray | None) -> list[np.ndarray]:
        """Return the carry's leaves after a round with these `values`, by the user's function."""
        state = self._state_in(packed)
        leaves = list(map(np.array, Carry.own(state).leaves))
        if values is None or (FinalCheck.is_in(state) and FinalCheck.own(state).is_on):
            return leaves
        layout = state.best.aux and state.best.aux.layout
        mean_aux = None
        succeeded = np.isfinite(values)
        if layout and self.round.aux is not None:
            aux = self.round.aux[:, : layout.size]
            succeeded &= np.isfinite(aux).all(axis=1)
            mean_aux = aux[succeeded].sum(axis=0) / max(succeeded.sum(), 1)
        if not succeeded.any():
            return leaves
        with settings.as_called():
            return self.job.update_carry(leaves, mean_aux, layout)

    def _blank_aux(self, size: int) -> np.ndarray | None:
        """Return NaN for the aux of `size` rows, or None if the run keeps no aux."""
        width = self._aux_width
        return None if width is None else np.full((size, width), np.nan, self.layout.dtype)

    def _left_out(self, round_: Round) -> np.ndarray | bool:
        """Mark the rows that get no evaluation, because they are barred or known already."""
        barred = self._guard is not None and round_.g is not None and self._guard.forbids(round_.g)
        return barred if round_.recalled is None else barred | round_.recalled

    def _constraints_to_tell(
        self, compiled: CompiledRound, values: np.ndarray | None
    ) -> np.ndarray:
        """Return the constraints' values at the open round's rows, and then at its probes.

        The *probes* are further points at which only the constraints are evaluated. If there are no
        `values` to tell, the array holds zeros.
        """
        g = np.zeros((compiled.capacity + NUM_PROBES, self._num_constraints), self.layout.dtype)
        if values is not None:
            with self.hardware.entered():
                probes = np.asarray(compiled.probes(self.round.packed))
            at_rows = self.round.g
            if at_rows is None:
                at_rows = self._constraints_at(self._each_point(self.round))
            g[: len(values)] = at_rows
            g[compiled.capacity :] = self._constraints_at(probes)
        return g

    def _regrets_to_tell(self, compiled: CompiledRound, values: np.ndarray | None) -> np.ndarray:
        """Return the noise-free regret of each evaluated row, or in all rows that of the answer."""
        regrets = np.full(compiled.capacity, np.inf, self.layout.dtype)
        if values is None:
            return regrets
        regret = self.job.metrics["regret"]
        with self.hardware.entered():
            _, answer, key = _observe(self.job.algorithm, self._state_in(self.round.packed))
        is_left_out = np.broadcast_to(self._left_out(self.round), len(values))
        with settings.as_called():
            if self.job.regret_of == "answers":
                regrets[:] = regret(self.layout.as_given(np.array(answer)), key, self.round.args)
            else:
                for row in np.flatnonzero(~is_left_out).tolist():
                    regrets[row] = regret(self.x(row), key, self.round.args)
        return regrets

    def _constraints_at(self, points: Iterable[np.ndarray]) -> np.ndarray:
        """Call the user's constraints at each flat point, and return a row of values for each."""
        g = []
        for x in points:
            point = self.layout.as_given(x.copy())
            with settings.as_called():
                returned = self.job.constraints(point, None, self.own_args)
            g.append(
                np.array(as_constraint_vector(returned, self._num_constraints), self.layout.dtype)
            )
        return np.array(g)

    def _write_record(self) -> None:
        """Write the round's finished evaluations to the record, in the order of their rows."""
        if self.runs.record is None:
            return
        round_ = self.round
        rows = np.flatnonzero(~(np.isnan(round_.values) | self._left_out(round_)))
        if len(rows):
            end = round_.num_evals + len(rows)
            self.runs.make_room(end)
            aux_size = self.runs.record.aux.shape[2]
            aux = None if round_.aux is None else round_.aux[rows, :aux_size]
            with np.errstate(over="ignore"):
                points = self._flat_points(rows)
                evaluations = Record.of(points, Outputs(round_.values[rows], aux), round_.number)
            self.runs.record[self.index, round_.num_evals : end] = evaluations

    def _write_history(self) -> State:
        """Write the history's entry for the present state, and return that state in NumPy."""
        state = self._state_in(self.round.packed)
        self.only_ties = bool(has_seen_only_ties(state))
        log = self.runs.log
        num_evals = self.round.num_evals
        slot = min(int(np.searchsorted(history.GRID, num_evals)), log.written.shape[1] - 1)
        for name, value in measure(self.job, self.own_args, state, self.hardware).items():
            log.columns[name][self.index, slot] = value
        log.written[self.index, slot] = True
        evals_after_round = num_evals + len(self.round.values)
        self._next_grid_point = int(history.GRID[np.searchsorted(history.GRID, evals_after_round)])
        return state
