"""Steps many runs: groups them into tiles by the size of their rounds, and retires finished ones.

A run's rung depends on its own state alone, and a rung's tile has one shape. So the order in which
the workers take the tiles changes no result.
"""

import concurrent.futures
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.run.compiled import buckets as rungs
from jaxes.run.compiled import loop
from jaxes.run.compiled.arrangement import arrange
from jaxes.run.compiled.kernels import Kernel, Kernels
from jaxes.run.compiled.memory import DoesNotFit, reporting_shortage, require_room
from jaxes.run.compiled.placing import Spread
from jaxes.run.compiled.shares import SharedKernel
from jaxes.run.inputs.hardware import Place
from jaxes.run.job import Job
from jaxes.run.monitor import Watch
from jaxes.run.runs import Runs
from jaxes.storage import history
from jaxes.storage.result import Result
from jaxes.utils.pytree import PyTree, num_bytes
from jaxes.utils.settings import Settings

# A tile reports about this often, so that progress shows and Ctrl-C is heard.
_SLICE_SECONDS = 0.5
# With this budget a population will likely outgrow the first rung, so the second compiles beside
# it.
_LONG_RUN = 10**3
_TAPE_BYTES = 2**24  # that a tile records in one slice
_SORTED_TILES = 64  # a tile's runs are chosen among no more than would fill this many


@dataclasses.dataclass(frozen=True)
class Tile:
    """Runs that step together. Their arrays stay on the device from slice to slice."""

    level: int  # of their rung
    index: np.ndarray  # among the runs
    worker: Any  # the device, or the sharding, that holds the arrays
    arrays: tuple  # states, logs, variants, and which rows are not padding
    sizes: np.ndarray  # of the next rounds; only these and the counts come back after a slice
    num_evals: np.ndarray
    stays: bool = True  # whether it should take another slice as it is


class Scheduler:
    def __init__(self, job: Job, num_runs: int, each_round: bool, place: Place) -> None:
        """`each_round` ends a slice after every round."""
        self.job, self.num_runs, self.each_round = job, num_runs, each_round
        self.spread = Spread.of(job, place.chosen)
        self.devices = list(self.spread.mesh.devices.flat) if self.spread.mesh else place.devices
        self.memory = rungs.device_memory(self.devices[0])
        tuning = rungs.tuning_for(self.devices[0].platform, self.memory)
        self.tuning = dataclasses.replace(tuning, burst=1) if each_round else tuning

    def _plan(self, runs: Runs) -> None:
        like, first = jax.tree.map(lambda leaf: leaf[0], runs.states), self.devices[0]
        self.plan = arrange(
            self.job, like, runs.variants, self.num_runs, self.devices, self.spread, self.tuning
        )
        self.levels, self.record = self.plan.levels, runs.record
        # A lone run's state may be huge, and on a CPU the host and the device can hold it as one.
        self.one_copy = len(runs.sizes) == self.num_runs == 1 and first.platform == "cpu"
        self.work, self.most_work = [1] * len(self.levels), [2**29] * len(self.levels)
        if self.record:
            fitting = _TAPE_BYTES // num_bytes(self.record[0, :1])
            self.most_work = [max(fitting // level.tile, 1) for level in self.levels]
        self._ready: dict[tuple, tuple[Kernel | SharedKernel, Job]] = {}

    def run(self, runs: Runs, watch: Watch, snapshot: Callable[[], Result]) -> None:
        """Step until all runs end, or `watch` halts them."""
        self._plan(runs)
        runs.drop_pending()  # a compiled round evaluates all of its points
        while True:
            try:
                return self._step_tiles(runs, watch, snapshot)
            except DoesNotFit as shortage:
                self._shrink(runs, shortage)

    def _shrink(self, runs: Runs, shortage: DoesNotFit) -> None:
        """Plan again with fewer runs in a tile or, once one is left, with fewer rows in a block."""
        too_large = self.levels[shortage.level]
        numbers = int(too_large.numbers * shortage.share)
        while too_large in self.levels:
            if not numbers:
                raise shortage.as_memory_error(too_large.rung.block) from shortage.__cause__
            self.tuning = self.tuning.limited_to(numbers)
            self._plan(runs)
            numbers //= 2

    def _step_tiles(self, runs: Runs, watch: Watch, snapshot: Callable[[], Result]) -> None:
        waiting, idle = runs.sizes.copy(), list(self.plan.workers)
        budget = int(self.job.goal.max_evals)
        spent = np.where(runs.sizes > 0, runs.states.num_evals, budget).astype(np.int64)
        flying: set[concurrent.futures.Future] = set()
        unstored: dict[int, Tile] = {}  # ahead of `runs`, by their first run

        def store(*firsts: int) -> None:
            for first in firsts:  # storing twice does no harm, so an interruption tears nothing
                tile = unstored[first]
                states, logs = self._to_host(tile.arrays[:2])
                runs.store(tile.index, states, logs, tile.sizes)
                del unstored[first]

        def current() -> Result:
            store(*unstored)
            return snapshot()

        def launch(tile: Tile) -> concurrent.futures.Future:
            self._compiled(tile)
            return pool.submit(settings.call, self._advance, tile)

        settings, looks_ahead = Settings.here(), len(self.levels) > 1 and budget >= _LONG_RUN
        with (
            Kernels() as self.kernels,
            concurrent.futures.ThreadPoolExecutor(len(idle) + 1) as pool,
        ):
            try:
                while True:
                    while idle and (found := self._next_tile(waiting, spent)):
                        waiting[found[1]] = 0
                        flying.add(launch(self._gather(runs, *found, idle.pop(0))))
                    if not flying:
                        return
                    if looks_ahead:
                        tile = self._gather(runs, 1, np.zeros(1, int), self.plan.workers[0])
                        pool.submit(settings.call, self._compiled(tile)[0].compile)
                        looks_ahead = False
                    done, flying = concurrent.futures.wait(flying, return_when="FIRST_COMPLETED")
                    tiles = [future.result() for future in done]
                    for tile in tiles:
                        unstored[tile.index[0]] = tile
                        spent[tile.index] = np.where(tile.sizes > 0, tile.num_evals, budget)
                        if self.one_copy or not tile.stays:
                            store(tile.index[0])
                        if not tile.stays:
                            waiting[tile.index] = tile.sizes
                            idle.append(tile.worker)
                    if watch(lambda: int(spent.sum()), current):
                        return
                    flying |= {launch(tile) for tile in tiles if tile.stays}
            finally:
                store(*unstored)

    def _to_host(self, arrays: PyTree) -> PyTree:
        """Fetch arrays as NumPy's. On a CPU, starting a transfer for each would only cost time."""
        if self.devices[0].platform == "cpu":
            return jax.tree.map(np.asarray, arrays)
        return jax.device_get(arrays)

    def _next_tile(self, waiting: np.ndarray, spent: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The level and the runs of the fullest tile that the waiting runs can form.

        Runs that lag go first, or they would end in nearly empty tiles. Streamed ones go by their
        size, since each waits for the widest of its tile.
        """
        fullest, highest_fill = None, 0.0
        for level, (rung, tile) in enumerate((each.rung, each.tile) for each in self.levels):
            index = np.flatnonzero((rung.above < waiting) & (waiting <= rung.capacity))
            if len(index) >= tile:
                index = index[: _SORTED_TILES * tile]
                order = waiting if rung.capacity > rung.block else spent
                return level, index[np.argsort(order[index], kind="stable")[:tile]]
            if len(index) / tile > highest_fill:
                fullest, highest_fill = (level, index), len(index) / tile
        return fullest

    def _gather(self, runs: Runs, level: int, index: np.ndarray, worker: Any) -> Tile:
        padded = np.resize(index, self.levels[level].tile)
        shape = len(padded), len(history.GRID)
        if self.one_copy:
            states = jax.device_put(runs.states, worker)
            runs.states = jax.device_get(states)
        else:
            states = jax.tree.map(lambda leaf: leaf[padded], runs.states)
        arrays = (
            states,
            jax.tree.map(lambda leaf: np.zeros(shape + leaf.shape[2:], leaf.dtype), runs.log),
            runs.variants[padded],
            np.arange(len(padded)) < len(index),
        )
        spent = np.asarray(runs.states.num_evals)[index]
        return Tile(level, index, worker, arrays, runs.sizes[index], spent)

    def _compiled(self, tile: Tile) -> tuple[Kernel | SharedKernel, Job]:
        """The tile's kernel, and the job on its device. The caller's thread asks first."""
        level, mesh, known = self.levels[tile.level], self.plan.mesh, (tile.level, tile.worker)
        if known not in self._ready:
            rows = -(-level.rung.block // (mesh.size if mesh else 1))
            job = dataclasses.replace(self.job, objective=self.job.objective.at_rows(rows))
            job = self.spread.put(job, tile.worker)
            args, place = (
                (job, *tile.arrays, np.int32(1)),
                (tile.worker, self.spread.layout_of(job)),
            )
            # A slice's last round may pass its work, though never the budget.
            last = min(level.rung.capacity, 1 << int(self.job.goal.max_evals).bit_length())
            recorded = self.most_work[tile.level] + last if self.record else 0

            def get(fn: Callable, args: tuple, *statics: Any) -> Kernel:
                with self.spread.entered():
                    return self.kernels.get(
                        fn, args, (level.rung, *statics), self.plan.effort, place
                    )

            if split := level.sharing:
                self._ready[known] = SharedKernel(get, args, level.rung, split, recorded), job
            else:
                self._ready[known] = get(loop.advance_tile, args, mesh, recorded), job
        return self._ready[known]

    def _advance(self, tile: Tile) -> Tile:
        """One slice."""
        kernel, job = self._compiled(tile)
        rung, count = self.levels[tile.level].rung, len(tile.index)
        with reporting_shortage(tile.level):
            require_room(kernel.compile(), self.memory, tile.level)
            work, began = self.work[tile.level], time.perf_counter()  # without the compilation
            states, logs = tile.arrays[:2]
            variants, live = jax.device_put(tile.arrays[2:], tile.worker)
            states, logs, tapes, sizes = kernel(job, states, logs, variants, live, np.int32(work))
            sizes, num_evals = (a[:count] for a in jax.device_get((sizes, states.num_evals)))
        if self.record:  # rows count only once their run's state is stored
            rows = jax.device_get(tapes.rows)
            for lane, run in enumerate(tile.index):
                first, last = tile.num_evals[lane], num_evals[lane]
                self.record[run, first:last] = rows[lane, : last - first]
        done = int(np.max(num_evals - tile.num_evals))
        if done >= work and not self.each_round:
            speedup = min(_SLICE_SECONDS / (time.perf_counter() - began), 64)
            self.work[tile.level] = int(np.clip(done * speedup, 1, self.most_work[tile.level]))
        due = np.sum((rung.above < sizes) & (sizes <= rung.capacity))
        stays = bool(done >= work and due > rung.quorum * count)
        return dataclasses.replace(
            tile,
            arrays=(states, logs, variants, live),
            sizes=sizes,
            num_evals=num_evals,
            stays=stays,
        )
