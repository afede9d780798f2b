"""One run stepped from the host, with one compiled call a round."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes.core.outputs import Outputs
from jaxes.core.random import key_from
from jaxes.core.record import Record
from jaxes.core.state import State
from jaxes.run.host.compiled_round import CompiledRound, compiled_round_for, shape_for
from jaxes.run.inputs.constraints import as_limits
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.inputs.objective import as_entry
from jaxes.run.job import Job
from jaxes.run.runs import Runs
from jaxes.storage import history
from jaxes.strategies.base import Strategy
from jaxes.utils import settings
from jaxes.utils.packing import Packing
from jaxes.utils.pytree import PyTree
from jaxes.wrappers.constraints.queries import guard_of, num_constraints
from jaxes.wrappers.constraints.wrapper import NUM_PROBES
from jaxes.wrappers.memory import Memory
from jaxes.wrappers.stack import wrapped


@jax.jit
def _observe(strategy: Strategy, state: State) -> tuple[dict[str, Array], Array, Array]:
    x = state.space.decode(state.recommendation)
    return history.observe(strategy, state), x, history.metric_key(state)


def measure(job: Job, own: tuple, state: State, hardware: Hardware) -> dict[str, np.ndarray]:
    """An entry of the history, with the metrics called as plain Python."""
    with hardware.entered():
        entry, x, key = _observe(job.strategy, state)
    point, layout = np.asarray(x), state.space.layout
    with settings.as_called():
        found = {name: f(layout.as_given(point), key, own) for name, f in job.metrics.items()}
    measured = {name: as_entry(name, value) for name, value in found.items()}
    return {name: np.asarray(value) for name, value in (entry | measured).items()}


class Round(NamedTuple):
    turn: CompiledRound
    packed: dict[str, Any]  # the strategy, the budget and the state
    held: dict[str, Any] | None  # the sample, unless it is drawn block by block
    points: dict[int, np.ndarray]  # the latest block by its number; flat, in the user's coordinates
    key_words: np.ndarray
    values: np.ndarray  # NaN until finished; a failure is +inf
    num_evals: int  # before this round
    g: np.ndarray | None = None  # with `keep_feasible`; a row that it bars has the value +inf
    aux: np.ndarray | None = None  # of each row, and then its constraints; NaN until finished
    number: int = 0
    recalled: np.ndarray | None = None  # the rows that the run's memory knows; +inf too


class Stepper:
    """Run `index` of `runs`. `round` is replaced in one assignment, so Ctrl-C cannot tear it."""

    round: Round

    def __init__(self, job: Job, hardware: Hardware, runs: Runs, index: int) -> None:
        self.job, self.own_args = job.for_run(runs.variants[index]), runs.variants[index].args
        self.hardware, self.runs, self.index = hardware, runs, index
        self.load()

    def load(self) -> None:
        """Take the run from `runs`."""
        runs, index = self.runs, self.index
        state = jax.tree.map(lambda leaf: leaf[index], runs.states)
        self._aux_width = None if runs.pending_aux is None else runs.pending_aux.shape[2]
        self.layout, self.key_kind = state.space.layout, state.random.key_kind
        self._sizes, self._mark = wrapped(self.job.strategy, state).sizes(state), 0
        self._num_constraints = num_constraints(state)
        self._guard = guard_of(state)
        self._remembers = Memory.is_in(state)
        whole = self.job.strategy, self.job.budget, state
        self._packing = Packing.of(whole)
        self._open(self._packing.pack(whole, np), int(runs.sizes[index]))
        known = min(len(self.round.values), runs.pending.shape[1])
        told = np.flatnonzero(~np.isnan(runs.pending[index, :known]))
        self.round.values[told] = runs.pending[index, told]
        if self.round.aux is not None and runs.pending_aux is not None:
            self.round.aux[told] = runs.pending_aux[index, told]
        self._log()

    @property
    def done(self) -> bool:
        return len(self.round.values) == 0

    @property
    def open_rows(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.round.values))

    def x(self, rows: int | np.ndarray) -> PyTree:
        """A copy of some points of the round, which the objective is free to change."""
        if isinstance(rows, int):
            number, place = divmod(rows, self.round.turn.block)
            return self.layout.as_given(self._block(self.round, number)[place].copy())
        return self.layout.as_given(self._flat(rows))

    def _flat(self, rows: np.ndarray) -> np.ndarray:
        numbers, places = np.divmod(rows, self.round.turn.block)
        parts = [self._block(self.round, int(i))[places[numbers == i]] for i in np.unique(numbers)]
        return np.concatenate(parts)

    def key(self, rows: int | np.ndarray) -> Array:
        with self.hardware.entered():
            return key_from(self.round.key_words[rows], self.key_kind)

    def finish(self, rows: Any, outputs: Outputs) -> None:
        if self.round.aux is not None and outputs.aux is not None:
            sides = [outputs.aux] if outputs.g is None else [outputs.aux, outputs.g]
            self.round.aux[rows] = np.concatenate(sides, axis=-1)
        self.round.values[rows] = outputs.values

    def advance(self) -> None:
        """Tell the values, which are all finished, and open the next round."""
        self._record()
        self._take(self.round.turn, self.round.packed, self.round.held, self.round.values)
        if self.done or self.round.num_evals + len(self.round.values) > self._mark:
            self._log()

    def catch_up(self) -> int:
        """Advance until a row is open: whole rounds may be barred or known. Gives their count."""
        count = 0
        while not self.done and not len(self.open_rows):
            self.advance()
            count += 1
        return count

    def sync(self) -> None:
        """Bring `runs` up to date."""
        runs, values = self.runs, self.round.values
        state = self._log()
        for mine, new in zip(jax.tree.leaves(runs.states), jax.tree.leaves(state), strict=True):
            mine[self.index] = new
        runs.sizes[self.index] = len(values)
        counted = np.where(self._left_out(self.round), np.nan, values)
        runs.keep_pending(self.index, counted, self.round.aux)
        self._record()

    def _points(self, of: Round) -> Iterator[np.ndarray]:
        for row in range(len(of.values)):
            number, place = divmod(row, of.turn.block)
            yield self._block(of, number)[place]

    def _block(self, of: Round, number: int) -> np.ndarray:
        turn, latest = of.turn, of.points
        if number not in latest:
            latest.clear()
            with self.hardware.entered():
                points = turn.points(of.packed, np.int32(number * turn.block))
            latest[number] = np.asarray(points)
        return latest[number]

    def _open(self, packed: dict, size: int) -> None:
        """Ask, at a capacity that suits `size`."""
        shape, device = shape_for(self._sizes, self.layout.size, size), self.hardware.devices[0]
        with self.hardware.entered():
            turn = compiled_round_for(self._packing, *shape, device.platform == "cpu")
        self._take(turn, packed, turn.nothing_held, None)

    def _take(
        self, turn: CompiledRound, packed: dict, held: dict | None, values: np.ndarray | None
    ) -> None:
        message = np.zeros(turn.capacity + 1, self.layout.dtype)
        if values is not None:
            with np.errstate(over="ignore"):
                message[0], message[1 : len(values) + 1] = 1, values
            if self._remembers:
                message[1 : len(values) + 1][self.round.recalled] = np.nan
        g = self._constraints(turn, values) if self._num_constraints else None
        aux = self._no_aux(turn.capacity)
        if aux is not None and values is not None:
            aux[: len(values)] = self.round.aux
        with self.hardware.entered():
            packed, held, points, words = turn.take(packed, held, message, g, aux)
        words = np.asarray(words)
        size, num_evals, number = words[:3].tolist()
        if size and shape_for(self._sizes, self.layout.size, size)[0] != turn.capacity:
            self._open(packed, size)
        else:
            end = len(words) - self._remembers * turn.capacity
            keys = words[3:end].reshape(turn.capacity, -1)[:size]
            recalled = words[end:][:size] > 0 if self._remembers else None
            latest = {} if points is None else {0: np.asarray(points)}
            unknown = np.full(size, np.nan), num_evals, None, self._no_aux(size), number, recalled
            new = Round(turn, packed, held, latest, keys, *unknown)
            if self._guard and size:
                new = new._replace(g=self._at(self._points(new)))
            new.values[self._left_out(new)] = np.inf
            self.round = new

    def _no_aux(self, size: int) -> np.ndarray | None:
        width = self._aux_width
        return None if width is None else np.full((size, width), np.nan, self.layout.dtype)

    def _left_out(self, of: Round) -> np.ndarray | bool:
        """The rows that need no evaluation."""
        barred = self._guard is not None and of.g is not None and self._guard.bars(of.g)
        return barred if of.recalled is None else barred | of.recalled

    def _constraints(self, turn: CompiledRound, values: np.ndarray | None) -> np.ndarray:
        """At the rows of the round that has these `values`, and at its probes."""
        g = np.zeros((turn.capacity + NUM_PROBES, self._num_constraints), self.layout.dtype)
        if values is not None:
            with self.hardware.entered():
                probes = np.asarray(turn.probes(self.round.packed))
            known = self.round.g
            g[: len(values)] = self._at(self._points(self.round)) if known is None else known
            g[turn.capacity :] = self._at(probes)
        return g

    def _at(self, points: Iterable[np.ndarray]) -> np.ndarray:
        g = []
        for x in points:
            point = self.layout.as_given(x.copy())
            with settings.as_called():
                found = self.job.constraints(point, None, self.own_args)
            g.append(np.array(as_limits(found, self._num_constraints), self.layout.dtype))
        return np.array(g)

    def _record(self) -> None:
        """The finished rows of the round, in their order."""
        if self.runs.record is None:
            return
        of = self.round
        rows = np.flatnonzero(~(np.isnan(of.values) | self._left_out(of)))
        if len(rows):
            self.runs.make_room(of.num_evals + len(rows))
            aux = None if of.aux is None else of.aux[rows, : self.runs.record.aux.shape[2]]
            with np.errstate(over="ignore"):
                found = Record.of(self._flat(rows), Outputs(of.values[rows], aux), of.number)
            self.runs.record[self.index, of.num_evals : of.num_evals + len(rows)] = found

    def _log(self) -> State:
        state = self._packing.unpack({k: np.asarray(v) for k, v in self.round.packed.items()})[2]
        log, num_evals = self.runs.log, self.round.num_evals
        slot = min(int(np.searchsorted(history.GRID, num_evals)), log.written.shape[1] - 1)
        for name, value in measure(self.job, self.own_args, state, self.hardware).items():
            log.columns[name][self.index, slot] = value
        log.written[self.index, slot] = True
        self._mark = int(
            history.GRID[np.searchsorted(history.GRID, num_evals + len(self.round.values))]
        )
        return state
