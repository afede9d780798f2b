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
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.core import rounds
from jaxes.core.pytree import num_bytes
from jaxes.core.settings import Settings
from jaxes.engine.compiled import loop, rungs
from jaxes.engine.compiled.kernels import Kernel, Kernels
from jaxes.engine.compiled.placing import Spread, computations
from jaxes.engine.inputs.place import Place
from jaxes.engine.job import Job
from jaxes.engine.runs import Runs
from jaxes.engine.watch import Watch
from jaxes.engine.xla import Effort, num_cores
from jaxes.results import history
from jaxes.results.result import Result

# A tile reports about this often, so that progress shows and Ctrl-C is heard.
_SLICE_SECONDS = 0.5
# An objective with larger arrays than this is better served by XLA's own threads and libraries.
_LIGHT_OBJECTIVE = 2**12
# With no more runs and dimensions than these, a generation's arrays are too small to vectorise.
_FEW_RUNS, _FEW_DIMENSIONS = 2, 64
# With this budget a population will likely outgrow the first rung, so the second compiles beside
# it.
_LONG_RUN = 10**3
_TAPE_BYTES = 2**24  # that a tile records in one slice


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
        self.on_cpu = self.devices[0].platform == "cpu"

    def _plan(self, runs: Runs) -> None:
        like, first = jax.tree.map(lambda leaf: leaf[0], runs.states), self.devices[0]
        n, sizes = like.space.layout.size, rounds.sizes(self.job.strategy, like)
        self.mesh, self.workers = self._workers(has_rows=sizes.most > 1)
        tuning = rungs.tuning_for(first.platform, (first.memory_stats() or {}).get("bytes_limit"))
        row, share = (
            max(n, self.job.objective.largest_array),
            -(-self.num_runs // len(self.workers)),
        )
        self.rungs = rungs.ladder(sizes, row, tuning, self.num_runs)
        numbers = max(row, sizes.largest_array)
        self.tiles = [
            rungs.tile_size(r, numbers, num_bytes(like), share, tuning) for r in self.rungs
        ]
        self.effort = Effort.PLAIN
        if self.on_cpu and row <= _LIGHT_OBJECTIVE:
            few = self.num_runs <= _FEW_RUNS and numbers <= _FEW_DIMENSIONS
            self.effort = Effort.QUICK if few else Effort.TUNED
        self.work, self.record = [1] * len(self.rungs), runs.record
        self.most_work = [2**29] * len(self.rungs)
        if self.record:
            fitting = _TAPE_BYTES // num_bytes(self.record[0, :1])
            self.most_work = [max(fitting // tile, 1) for tile in self.tiles]
        self._ready: dict[tuple, tuple[Kernel, Job]] = {}

    def _workers(self, has_rows: bool) -> tuple[Mesh | None, list]:
        """A worker is a host thread that feeds one device, or all if they split each round."""
        devices = self.devices
        if self.spread.mesh is not None:
            return None, [self.spread.whole]
        if self.num_runs < len(devices) and has_rows:
            mesh = Mesh(np.array(devices), "rows")
            return mesh, [NamedSharding(mesh, PartitionSpec())]
        count = len(devices)
        if self.on_cpu:
            # A batched LAPACK call waits for jaxlib's thread pool, and a pool full of such calls
            # waits for ever.
            calls_lapack = any(part.program.calls_lapack for part in computations(self.job))
            count = 1 if calls_lapack else max(num_cores(), count)
        return None, [devices[i % len(devices)] for i in range(count)]

    def run(self, runs: Runs, watch: Watch, snapshot: Callable[[], Result]) -> None:
        """Step until all runs end, or `watch` halts them."""
        self._plan(runs)
        runs.drop_pending()  # a compiled round evaluates all of its points
        waiting, idle, budget = runs.sizes.copy(), list(self.workers), int(self.job.goal.max_evals)
        spent = np.where(runs.sizes > 0, runs.states.num_evals, budget).astype(np.int64)
        flying: set[concurrent.futures.Future] = set()
        unstored: dict[int, Tile] = {}  # ahead of `runs`, by their first run

        def store(*firsts: int) -> None:
            for first in firsts:  # storing twice does no harm, so an interruption tears nothing
                tile = unstored[first]
                states, logs = jax.device_get(tile.arrays[:2])
                runs.store(tile.index, states, logs, tile.sizes)
                del unstored[first]

        def current() -> Result:
            store(*unstored)
            return snapshot()

        def launch(tile: Tile) -> concurrent.futures.Future:
            self._compiled(tile)
            return pool.submit(settings.call, self._advance, tile)

        settings, looks_ahead = Settings.here(), len(self.rungs) > 1 and budget >= _LONG_RUN
        with (
            Kernels() as self.kernels,
            concurrent.futures.ThreadPoolExecutor(len(idle) + 1) as pool,
        ):
            try:
                while True:
                    while idle and (found := self._next_tile(waiting)):
                        waiting[found[1]] = 0
                        flying.add(launch(self._gather(runs, *found, idle.pop(0))))
                    if not flying:
                        return
                    if looks_ahead:
                        tile = self._gather(runs, 1, np.zeros(1, int), self.workers[0])
                        pool.submit(settings.call, self._compiled(tile)[0].compile)
                        looks_ahead = False
                    done, flying = concurrent.futures.wait(flying, return_when="FIRST_COMPLETED")
                    tiles = [future.result() for future in done]
                    for tile in tiles:
                        unstored[tile.index[0]] = tile
                        spent[tile.index] = np.where(tile.sizes > 0, tile.num_evals, budget)
                        if not tile.stays:
                            store(tile.index[0])
                            waiting[tile.index] = tile.sizes
                            idle.append(tile.worker)
                    if watch(lambda: int(spent.sum()), current):
                        return
                    flying |= {launch(tile) for tile in tiles if tile.stays}
            finally:
                store(*unstored)

    def _next_tile(self, waiting: np.ndarray) -> tuple[int, np.ndarray] | None:
        """A full tile if there is one, else the lowest rung, whose runs may fill the others."""
        partial = None
        for level, (rung, tile) in enumerate(zip(self.rungs, self.tiles, strict=True)):
            index = np.flatnonzero((rung.above < waiting) & (waiting <= rung.capacity))
            if len(index) >= tile:
                if rung.capacity > rung.block:  # runs of like size wait least for each other
                    index = index[: 64 * tile]
                    index = index[np.argsort(waiting[index], kind="stable")]
                return level, index[:tile]
            if len(index) and partial is None:
                partial = level, index
        return partial

    def _gather(self, runs: Runs, level: int, index: np.ndarray, worker: Any) -> Tile:
        padded, shape = np.resize(index, self.tiles[level]), (self.tiles[level], len(history.GRID))
        arrays = (
            jax.tree.map(lambda leaf: leaf[padded], runs.states),
            jax.tree.map(lambda leaf: np.zeros(shape + leaf.shape[2:], leaf.dtype), runs.log),
            runs.variants[padded],
            np.arange(len(padded)) < len(index),
        )
        spent = np.asarray(runs.states.num_evals)[index]
        return Tile(level, index, worker, arrays, runs.sizes[index], spent)

    def _compiled(self, tile: Tile) -> tuple[Kernel, Job]:
        """The tile's kernel, and the job on its device. The caller's thread asks first."""
        rung, known = self.rungs[tile.level], (tile.level, tile.worker)
        if known not in self._ready:
            rows = -(-rung.block // (self.mesh.size if self.mesh else 1))
            job = dataclasses.replace(self.job, objective=self.job.objective.at_rows(rows))
            job = self.spread.put(job, tile.worker)
            args, place = (
                (job, *tile.arrays, np.int32(1)),
                (tile.worker, self.spread.layout_of(job)),
            )
            # A slice's last round may pass its work, though never the budget.
            last = min(rung.capacity, 1 << int(self.job.goal.max_evals).bit_length())
            statics = rung, self.mesh, self.most_work[tile.level] + last if self.record else 0
            with self.spread.entered():
                kernel = self.kernels.get(loop.advance_tile, args, statics, self.effort, place)
            self._ready[known] = kernel, job
        return self._ready[known]

    def _advance(self, tile: Tile) -> Tile:
        """One slice."""
        (kernel, job), rung, count = self._compiled(tile), self.rungs[tile.level], len(tile.index)
        kernel.compile()  # which is no part of the slice's time
        work, began = self.work[tile.level], time.perf_counter()
        fixed = jax.device_put(tile.arrays[2:], tile.worker)
        states, logs, tapes, sizes = kernel(job, *tile.arrays[:2], *fixed, np.int32(work))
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
            tile, arrays=(states, logs, *fixed), sizes=sizes, num_evals=num_evals, stays=stays
        )
