"""Steps many runs: groups them into chunks by the size of their rounds, and retires finished ones.

A run's bucket depends on its own state alone, and a bucket's chunk has one shape. So the order in which
the workers take the chunks changes no result.
"""

import concurrent.futures
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.run.compiled import buckets, loop
from jaxes.run.compiled.arrangement import arrange
from jaxes.run.compiled.kernels import Kernel, Kernels
from jaxes.run.compiled.memory import DoesNotFit, reporting_shortage, require_room
from jaxes.run.compiled.placing import ObjectiveMesh
from jaxes.run.compiled.shares import SharedKernel
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.job import Job
from jaxes.run.monitor import Monitor
from jaxes.run.runs import Runs
from jaxes.storage import history
from jaxes.storage.result import Result
from jaxes.utils.pytree import PyTree, num_bytes
from jaxes.utils.settings import Settings

# A chunk reports about this often, so that progress shows and Ctrl-C is heard.
_SLICE_SECONDS = 0.5
# With this budget a population will likely outgrow the first bucket, so the second compiles beside
# it.
_LONG_RUN = 10**3
_BUFFER_BYTES = 2**24  # that a chunk records in one slice
_SORTED_CHUNKS = 64  # a chunk's runs are chosen among no more than would fill this many


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Runs that step together. Their arrays stay on the device from slice to slice."""

    level: int  # of their bucket
    index: np.ndarray  # among the runs
    worker: Any  # the device, or the sharding, that holds the arrays
    arrays: tuple  # states, logs, variants, and which rows are not padding
    sizes: np.ndarray  # of the next rounds; only these and the counts come back after a slice
    num_evals: np.ndarray
    stays: bool = True  # whether it should take another slice as it is


class Scheduler:
    def __init__(self, job: Job, num_runs: int, each_round: bool, hardware: Hardware) -> None:
        """`each_round` ends a slice after every round."""
        self.job, self.num_runs, self.each_round = job, num_runs, each_round
        self.spread = ObjectiveMesh.of(job, hardware.chosen)
        self.devices = list(self.spread.mesh.devices.flat) if self.spread.mesh else hardware.devices
        self.memory = buckets.device_memory(self.devices[0])
        tuning = buckets.tuning_for(self.devices[0].platform, self.memory)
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
            fitting = _BUFFER_BYTES // num_bytes(self.record[0, :1])
            self.most_work = [max(fitting // level.chunk, 1) for level in self.levels]
        self._ready: dict[tuple, tuple[Kernel | SharedKernel, Job]] = {}

    def run(self, runs: Runs, monitor: Monitor, snapshot: Callable[[], Result]) -> None:
        """Step until all runs end, or `monitor` halts them."""
        self._plan(runs)
        runs.drop_pending()  # a compiled round evaluates all of its points
        while True:
            try:
                return self._step_chunks(runs, monitor, snapshot)
            except DoesNotFit as shortage:
                self._shrink(runs, shortage)

    def _shrink(self, runs: Runs, shortage: DoesNotFit) -> None:
        """Plan again with fewer runs in a chunk or, once one is left, with fewer rows in a block."""
        too_large = self.levels[shortage.level]
        numbers = int(too_large.numbers * shortage.share)
        while too_large in self.levels:
            if not numbers:
                raise shortage.as_memory_error(too_large.bucket.block) from shortage.__cause__
            self.tuning = self.tuning.limited_to(numbers)
            self._plan(runs)
            numbers //= 2

    def _step_chunks(self, runs: Runs, monitor: Monitor, snapshot: Callable[[], Result]) -> None:
        waiting, idle = runs.sizes.copy(), list(self.plan.workers)
        budget = int(self.job.budget.max_evals)
        spent = np.where(runs.sizes > 0, runs.states.num_evals, budget).astype(np.int64)
        flying: set[concurrent.futures.Future] = set()
        unstored: dict[int, Chunk] = {}  # ahead of `runs`, by their first run

        def store(*firsts: int) -> None:
            for first in firsts:  # storing twice does no harm, so an interruption tears nothing
                chunk = unstored[first]
                states, logs = self._to_host(chunk.arrays[:2])
                runs.store(chunk.index, states, logs, chunk.sizes)
                del unstored[first]

        def current() -> Result:
            store(*unstored)
            return snapshot()

        def launch(chunk: Chunk) -> concurrent.futures.Future:
            self._compiled(chunk)
            return pool.submit(settings.call, self._advance, chunk)

        settings, looks_ahead = Settings.here(), len(self.levels) > 1 and budget >= _LONG_RUN
        with (
            Kernels() as self.kernels,
            concurrent.futures.ThreadPoolExecutor(len(idle) + 1) as pool,
        ):
            try:
                while True:
                    while idle and (found := self._next_chunk(waiting, spent)):
                        waiting[found[1]] = 0
                        flying.add(launch(self._gather(runs, *found, idle.pop(0))))
                    if not flying:
                        return
                    if looks_ahead:
                        chunk = self._gather(runs, 1, np.zeros(1, int), self.plan.workers[0])
                        pool.submit(settings.call, self._compiled(chunk)[0].compile)
                        looks_ahead = False
                    done, flying = concurrent.futures.wait(flying, return_when="FIRST_COMPLETED")
                    chunks = [future.result() for future in done]
                    for chunk in chunks:
                        unstored[chunk.index[0]] = chunk
                        spent[chunk.index] = np.where(chunk.sizes > 0, chunk.num_evals, budget)
                        if self.one_copy or not chunk.stays:
                            store(chunk.index[0])
                        if not chunk.stays:
                            waiting[chunk.index] = chunk.sizes
                            idle.append(chunk.worker)
                    if monitor(lambda: int(spent.sum()), current):
                        return
                    flying |= {launch(chunk) for chunk in chunks if chunk.stays}
            finally:
                store(*unstored)

    def _to_host(self, arrays: PyTree) -> PyTree:
        """Fetch arrays as NumPy's. On a CPU, starting a transfer for each would only cost time."""
        if self.devices[0].platform == "cpu":
            return jax.tree.map(np.asarray, arrays)
        return jax.device_get(arrays)

    def _next_chunk(self, waiting: np.ndarray, spent: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The level and the runs of the fullest chunk that the waiting runs can form.

        Runs that lag go first, or they would end in nearly empty chunks. Streamed ones go by their
        size, since each waits for the widest of its chunk.
        """
        fullest, highest_fill = None, 0.0
        for level, (bucket, chunk) in enumerate((each.bucket, each.chunk) for each in self.levels):
            index = np.flatnonzero((bucket.above < waiting) & (waiting <= bucket.capacity))
            if len(index) >= chunk:
                index = index[: _SORTED_CHUNKS * chunk]
                order = waiting if bucket.capacity > bucket.block else spent
                return level, index[np.argsort(order[index], kind="stable")[:chunk]]
            if len(index) / chunk > highest_fill:
                fullest, highest_fill = (level, index), len(index) / chunk
        return fullest

    def _gather(self, runs: Runs, level: int, index: np.ndarray, worker: Any) -> Chunk:
        padded = np.resize(index, self.levels[level].chunk)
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
        return Chunk(level, index, worker, arrays, runs.sizes[index], spent)

    def _compiled(self, chunk: Chunk) -> tuple[Kernel | SharedKernel, Job]:
        """The chunk's kernel, and the job on its device. The caller's thread asks first."""
        level, mesh, known = self.levels[chunk.level], self.plan.mesh, (chunk.level, chunk.worker)
        if known not in self._ready:
            rows = -(-level.bucket.block // (mesh.size if mesh else 1))
            job = dataclasses.replace(self.job, objective=self.job.objective.at_rows(rows))
            job = self.spread.put(job, chunk.worker)
            args, place = (
                (job, *chunk.arrays, np.int32(1)),
                (chunk.worker, self.spread.layout_of(job)),
            )
            # A slice's last round may pass its work, though never the budget.
            last = min(level.bucket.capacity, 1 << int(self.job.budget.max_evals).bit_length())
            recorded = self.most_work[chunk.level] + last if self.record else 0

            def get(fn: Callable, args: tuple, *statics: Any) -> Kernel:
                with self.spread.entered():
                    return self.kernels.get(
                        fn, args, (level.bucket, *statics), self.plan.effort, place
                    )

            if split := level.sharing:
                self._ready[known] = SharedKernel(get, args, level.bucket, split, recorded), job
            else:
                self._ready[known] = get(loop.advance_chunk, args, mesh, recorded), job
        return self._ready[known]

    def _advance(self, chunk: Chunk) -> Chunk:
        """One slice."""
        kernel, job = self._compiled(chunk)
        bucket, count = self.levels[chunk.level].bucket, len(chunk.index)
        with reporting_shortage(chunk.level):
            require_room(kernel.compile(), self.memory, chunk.level)
            work, began = self.work[chunk.level], time.perf_counter()  # without the compilation
            states, logs = chunk.arrays[:2]
            variants, live = jax.device_put(chunk.arrays[2:], chunk.worker)
            states, logs, buffers, sizes = kernel(job, states, logs, variants, live, np.int32(work))
            sizes, num_evals = (a[:count] for a in jax.device_get((sizes, states.num_evals)))
        if self.record:  # rows count only once their run's state is stored
            rows = jax.device_get(buffers.rows)
            for lane, run in enumerate(chunk.index):
                first, last = chunk.num_evals[lane], num_evals[lane]
                self.record[run, first:last] = rows[lane, : last - first]
        done = int(np.max(num_evals - chunk.num_evals))
        if done >= work and not self.each_round:
            speedup = min(_SLICE_SECONDS / (time.perf_counter() - began), 64)
            self.work[chunk.level] = int(np.clip(done * speedup, 1, self.most_work[chunk.level]))
        due = np.sum((bucket.above < sizes) & (sizes <= bucket.capacity))
        stays = bool(done >= work and due > bucket.quorum * count)
        return dataclasses.replace(
            chunk,
            arrays=(states, logs, variants, live),
            sizes=sizes,
            num_evals=num_evals,
            stays=stays,
        )
