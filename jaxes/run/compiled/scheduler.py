"""The host's loop over many runs. It groups them into chunks by bucket, and retires finished ones.

A run's bucket depends on its own state alone, and all chunks of a bucket have one shape. So the
order in which the workers take the chunks changes no result.
"""

import concurrent.futures
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.endings import has_seen_only_ties
from jaxes.core.state import Best, State
from jaxes.run.compiled import buckets, loop
from jaxes.run.compiled.arrangement import Worker, arrange
from jaxes.run.compiled.kernels import Kernel, Kernels
from jaxes.run.compiled.memory import DoesNotFit, reporting_shortage, require_room
from jaxes.run.compiled.placing import ObjectiveMesh, has_effects
from jaxes.run.compiled.shares import SharedKernel
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.job import Job
from jaxes.run.monitor import Monitor
from jaxes.run.runs import Runs
from jaxes.run.team import device_put
from jaxes.space.layout import LARGE_MODEL
from jaxes.storage import history
from jaxes.storage.result import Result
from jaxes.utils.pytree import PyTree, num_bytes
from jaxes.utils.settings import Settings

# A slice lasts about this long, so that progress shows and Ctrl-C takes effect.
_SLICE_SECONDS = 0.5
# On a CPU, each slice must have its working memory mapped anew. So that this stays a small part of
# its time, a slice of a large model lasts a second for this many bytes of the state.
_BYTES_PER_SECOND = 2**28
# From this budget on, a population will likely outgrow the first bucket. The second one is then
# compiled in the background from the start.
_LONG_RUN = 10**3
# The most bytes of evaluations that a chunk records in one slice.
_BUFFER_BYTES = 2**24
# To bound the cost of sorting, a chunk's runs are chosen among no more than would fill this many.
_SORTED_CHUNKS = 64


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Runs that step together. Their arrays stay on the device from slice to slice.

    Only `sizes` and `num_evals` come back to the host after every slice.

    Attributes:
        level: The index of the runs' bucket.
        index: The runs' positions in `Runs`, without padding.
        worker: The device, or the sharding, that holds the arrays.
        arrays: The states, the logs, the variants, and a mask of the runs that are not padding.
        sizes: The size of each run's next round, or 0 if the run has ended.
        num_evals: The number of evaluations that each run has made.
        stays: Whether the chunk should take another slice as it is, without regrouping.
        only_ties: Whether one of the runs has seen nothing but ties for long.
    """

    level: int
    index: np.ndarray
    worker: Worker
    arrays: tuple
    sizes: np.ndarray
    num_evals: np.ndarray
    stays: bool = True
    only_ties: bool = False

    @property
    def is_overwritten(self) -> bool:
        """Whether a slice has used up the states, and so has written its results over them."""
        status = self.arrays[0].status
        return isinstance(status, jax.Array) and status.is_deleted()


def _has_only_ties(states: State) -> bool:
    """Return whether some run has seen only ties. No large array is fetched from the device."""
    large = dict.fromkeys(("search", "wrappers", "space", "recommendation"))
    counts = dataclasses.replace(states, **large, best=Best(None, states.best.loss))  # type: ignore[arg-type]
    return bool(np.any(has_seen_only_ties(jax.device_get(counts))))


class Scheduler:
    """Steps the runs of a call whose objective is compiled, one wave at a time.

    Args:
        job: The strategy and the traced functions.
        num_runs: The number of runs in a wave, for which the chunks are sized.
        each_round: Whether to end a slice after every round, so that a callback sees each one.
        hardware: The devices to use, unless the objective brings a mesh of its own.
    """

    def __init__(self, job: Job, num_runs: int, each_round: bool, hardware: Hardware) -> None:
        self.job = job
        self.num_runs = num_runs
        self.each_round = each_round
        self.objective_mesh = ObjectiveMesh.of(job, hardware.team.devices or hardware.named_devices)
        mesh = self.objective_mesh.mesh
        self.team = hardware.team
        self.devices = list(mesh.devices.flat if mesh else self.team.devices or hardware.devices)
        own_device = self.devices[0] if mesh else hardware.devices[0]
        self.memory = min(self.team.gathered(buckets.device_memory(own_device) or 0)) or None
        tuning = buckets.tuning_for(self.devices[0].platform, self.memory)
        self.tuning = dataclasses.replace(tuning, burst=1) if each_round else tuning

    def _arrange(self, runs: Runs) -> None:
        """Choose the buckets, chunks and workers for the current tuning, and reset the slices."""
        like = jax.tree.map(lambda leaf: leaf[0], runs.states)
        self.arrangement = arrange(
            self.job,
            like,
            runs.variants,
            self.num_runs,
            self.devices,
            self.objective_mesh,
            self.tuning,
        )
        self.levels = self.arrangement.levels
        self.record = runs.record
        # A lone run's state may be huge. On a CPU, the host and the device can share one copy.
        self.one_copy = len(runs.sizes) == self.num_runs == 1 and self.devices[0].platform == "cpu"
        # A large model's slice writes its new state over the old one. A callback could raise an
        # error in mid-slice, and both states would then be lost.
        self.in_place = len(runs.sizes) == self.num_runs == len(self.levels) == 1
        self.in_place &= like.space.dimension > LARGE_MODEL
        self.in_place &= not (has_effects(self.job) or self.levels[0].sharing)
        least_seconds = num_bytes(like) / _BYTES_PER_SECOND if self.one_copy else 0
        self.slice_seconds = max(_SLICE_SECONDS, least_seconds)
        # The evaluations of a run in one slice, by bucket. `_advance` fits them to the clock.
        self.slice_evals = [1] * len(self.levels)
        self.most_slice_evals = [2**29] * len(self.levels)
        if self.record:
            buffer_rows = _BUFFER_BYTES // num_bytes(self.record[0, :1])
            self.most_slice_evals = [max(buffer_rows // level.chunk, 1) for level in self.levels]
        self._prepared: dict[tuple, tuple[Kernel | SharedKernel, Job]] = {}

    def run(self, runs: Runs, monitor: Monitor, snapshot: Callable[[], Result]) -> None:
        """Step the runs in place until all have ended, or until `monitor` halts them.

        `snapshot` returns the result that `runs` holds, for callbacks and checkpoints.
        """
        self._arrange(runs)
        runs.drop_pending()  # A compiled round evaluates all of its points, known or not.
        while True:
            try:
                return self._step_chunks(runs, monitor, snapshot)
            except DoesNotFit as shortage:
                self._shrink(runs, shortage)

    def _shrink(self, runs: Runs, shortage: DoesNotFit) -> None:
        """Rearrange with fewer runs in a chunk or, once one is left, with fewer rows in a block."""
        too_large = self.levels[shortage.level]
        numbers = int(too_large.numbers * shortage.fraction)
        if self.team.devices and shortage.__cause__:  # The other processes have seen no failure.
            numbers = 0
        while too_large in self.levels:
            if not numbers:
                raise shortage.as_memory_error(too_large.bucket.block) from shortage.__cause__
            self.tuning = self.tuning.limited_to(numbers)
            self._arrange(runs)
            numbers //= 2

    def _step_chunks(self, runs: Runs, monitor: Monitor, snapshot: Callable[[], Result]) -> None:
        """Keep the workers busy with slices. However this ends, `runs` holds the collected ones."""
        # The next round's size of each run that waits for a chunk, and 0 for the other runs.
        waiting = runs.sizes.copy()
        idle_workers = list(self.arrangement.workers)
        budget = int(self.job.budget.max_evals)
        # The progress of each run, in evaluations. A run that has ended counts its whole budget.
        spent = np.where(runs.sizes > 0, runs.states.num_evals, budget).astype(np.int64)
        in_flight: set[concurrent.futures.Future] = set()
        # The chunks whose states are newer than those in `runs`, by the index of their first run.
        unstored: dict[int, Chunk] = {}
        latest: list[concurrent.futures.Future] = []

        def store(*first_runs: int) -> None:
            # A chunk stays in `unstored` until it is fully stored. Storing it twice does no harm,
            # so an interruption leaves no run half written.
            for first_run in first_runs:
                chunk = unstored[first_run]
                if not chunk.is_overwritten:
                    states, logs = self._to_host(chunk.arrays[:2])
                    runs.store(chunk.index, states, logs, chunk.sizes)
                del unstored[first_run]

        def current_result() -> Result:
            store(*unstored)
            return snapshot()

        def launch(chunk: Chunk) -> concurrent.futures.Future:
            self._compiled(chunk)  # The kernel must be lowered in the caller's thread.
            if self.in_place:
                unstored[0] = chunk
            if self.in_place and self.one_copy:  # XLA overwrites no array that the host still sees.
                runs.states = None  # type: ignore[assignment]
            future = pool.submit(settings.call, self._advance, chunk)
            latest[:] = [future]
            return future

        settings = Settings.here()
        compiles_ahead = len(self.levels) > 1 and budget >= _LONG_RUN
        with (
            Kernels() as self.kernels,
            concurrent.futures.ThreadPoolExecutor(len(idle_workers) + 1) as pool,
        ):
            try:
                while True:
                    while idle_workers and (chosen := self._next_chunk(waiting, spent)):
                        level, index = chosen
                        waiting[index] = 0
                        in_flight.add(launch(self._gather(runs, level, index, idle_workers.pop(0))))
                    if not in_flight:
                        return
                    if compiles_ahead:  # This chunk only gives the shapes of the second bucket.
                        chunk = self._gather(runs, 1, np.zeros(1, int), self.arrangement.workers[0])
                        pool.submit(settings.call, self._compiled(chunk)[0].compile)
                        compiles_ahead = False
                    finished, in_flight = concurrent.futures.wait(
                        in_flight, return_when="FIRST_COMPLETED"
                    )
                    chunks = [future.result() for future in finished]
                    for chunk in chunks:
                        unstored[chunk.index[0]] = chunk
                        spent[chunk.index] = np.where(chunk.sizes > 0, chunk.num_evals, budget)
                        if self.one_copy or not chunk.stays:
                            store(chunk.index[0])
                        if not chunk.stays:
                            waiting[chunk.index] = chunk.sizes
                            idle_workers.append(chunk.worker)
                    if any(chunk.only_ties for chunk in chunks):
                        monitor.warn_of_ties()
                    if monitor(lambda: int(spent.sum()), current_result):
                        return
                    in_flight |= {launch(chunk) for chunk in chunks if chunk.stays}
            finally:
                if self.in_place and latest and latest[0].exception() is None:
                    unstored[0] = latest[0].result()  # Only the latest slice still has the state.
                store(*unstored)

    def _to_host(self, arrays: PyTree) -> PyTree:
        """Fetch arrays as NumPy's. On a CPU, starting a transfer for each would only cost time."""
        if self.devices[0].platform == "cpu":
            return jax.tree.map(np.asarray, arrays)
        return jax.device_get(arrays)

    def _next_chunk(self, waiting: np.ndarray, spent: np.ndarray) -> tuple[int, np.ndarray] | None:
        """Return the level and the runs of the fullest chunk that the waiting runs can form.

        Runs that lag behind go first, or they would end in nearly empty chunks. In a streamed
        bucket the runs are sorted by the size of their rounds instead, since each run waits for the
        widest round of its chunk. The result is None if no run is waiting.
        """
        fullest = None
        highest_fill = 0.0
        for level, (bucket, chunk) in enumerate((each.bucket, each.chunk) for each in self.levels):
            index = np.flatnonzero((bucket.above < waiting) & (waiting <= bucket.capacity))
            if len(index) >= chunk:
                index = index[: _SORTED_CHUNKS * chunk]
                sort_key = waiting if bucket.capacity > bucket.block else spent
                return level, index[np.argsort(sort_key[index], kind="stable")[:chunk]]
            if len(index) / chunk > highest_fill:
                fullest = level, index
                highest_fill = len(index) / chunk
        return fullest

    def _gather(self, runs: Runs, level: int, index: np.ndarray, worker: Worker) -> Chunk:
        """Form a chunk of the runs at `index`, padded with repeats of them.

        The chunk starts with empty logs, which `Runs.store` merges into the runs' histories.
        """
        padded = np.resize(index, self.levels[level].chunk)
        log_shape = len(padded), len(history.GRID)
        if self.in_place:
            states = self._moved_to_device(runs, worker)
        elif self.one_copy:
            states = device_put(runs.states, worker)
            runs.states = jax.device_get(states)
        else:
            states = jax.tree.map(lambda leaf: leaf[padded], runs.states)
        arrays = (
            states,
            jax.tree.map(lambda leaf: np.zeros(log_shape + leaf.shape[2:], leaf.dtype), runs.log),
            runs.variants[padded],
            np.arange(len(padded)) < len(index),
        )
        if self.team.devices:
            arrays = device_put(arrays, worker)
        num_evals = np.asarray(runs.states.num_evals)[index]
        return Chunk(level, index, worker, arrays, runs.sizes[index], num_evals)

    def _moved_to_device(self, runs: Runs, worker: Worker) -> State:
        """Copy a run's state into arrays that XLA may overwrite.

        On a CPU, each copy at once replaces its original in `runs`, so that the two states never
        exist side by side.
        """
        leaves, treedef = jax.tree.flatten(runs.states)
        for i, leaf in enumerate(leaves):
            leaves[i] = device_put(leaf, worker)
            if self.one_copy and leaf.size > LARGE_MODEL:  # That array may only be a view.
                leaves[i] = leaves[i].copy().block_until_ready()
                runs.states = jax.tree.unflatten(treedef, leaves)
        return jax.tree.unflatten(treedef, leaves)

    def _compiled(self, chunk: Chunk) -> tuple[Kernel | SharedKernel, Job]:
        """Return the chunk's kernel, and the job with its data on the chunk's device.

        The first call for a bucket and a worker lowers the kernel, so it must come from the
        caller's thread. Later calls, from any thread, only look it up.
        """
        level = self.levels[chunk.level]
        key = chunk.level, chunk.worker
        if key not in self._prepared:
            objective = self.job.objective.at_rows(level.rows_at_once)
            job = dataclasses.replace(self.job, objective=objective)
            job = self.objective_mesh.put(job, chunk.worker)
            args = job, *chunk.arrays, np.int32(1)
            placement = chunk.worker, self.objective_mesh.layout_of(job)
            # A slice's last round may take it past its evaluations, though never past the budget.
            overshoot = min(level.bucket.capacity, 1 << int(self.job.budget.max_evals).bit_length())
            record_rows = self.most_slice_evals[chunk.level] + overshoot if self.record else 0

            def get_kernel(fn: Callable, args: tuple, *statics: Any) -> Kernel:
                with self.objective_mesh.entered():
                    statics = level.bucket, *statics
                    kind = self.arrangement.program_kind
                    donated = 1 if self.in_place else None
                    return self.kernels.get(fn, args, statics, kind, placement, donated)

            if split := level.sharing:
                shared = SharedKernel(get_kernel, args, level.bucket, split, record_rows)
                self._prepared[key] = shared, job
            else:
                kernel = get_kernel(loop.advance_chunk, args, level.devices, record_rows)
                self._prepared[key] = kernel, job
        return self._prepared[key]

    def _advance(self, chunk: Chunk) -> Chunk:
        """Take one slice of a chunk in a worker's thread, and return the chunk after it."""
        kernel, job = self._compiled(chunk)
        bucket = self.levels[chunk.level].bucket
        num_runs = len(chunk.index)
        with reporting_shortage(chunk.level):
            require_room(kernel.compile(), self.memory, chunk.level)
            slice_evals = min(self.team.gathered(self.slice_evals[chunk.level]))
            began = time.perf_counter()  # The compilation is over, and does not count.
            states, logs = chunk.arrays[:2]
            variants, live = device_put(chunk.arrays[2:], chunk.worker)
            states, logs, buffers, sizes = kernel(
                job, states, logs, variants, live, np.int32(slice_evals)
            )
            sizes, num_evals = (a[:num_runs] for a in jax.device_get((sizes, states.num_evals)))
        if self.record:  # These rows count as recorded only once their run's state is stored.
            rows = jax.device_get(buffers.rows)
            for position, run in enumerate(chunk.index):
                start = chunk.num_evals[position]
                stop = num_evals[position]
                self.record[run, start:stop] = rows[position, : stop - start]

        evals_made = int(np.max(num_evals - chunk.num_evals))
        if evals_made >= slice_evals and not self.each_round:
            # Size the bucket's next slice to last `slice_seconds`, but grow it at most 64-fold.
            growth = min(self.slice_seconds / (time.perf_counter() - began), 64)
            most_evals = self.most_slice_evals[chunk.level]
            self.slice_evals[chunk.level] = int(np.clip(evals_made * growth, 1, most_evals))
        num_in_bucket = np.sum((bucket.above < sizes) & (sizes <= bucket.capacity))
        stays = bool(evals_made >= slice_evals and num_in_bucket > bucket.quorum * num_runs)
        return dataclasses.replace(
            chunk,
            arrays=(states, logs, variants, live),
            sizes=sizes,
            num_evals=num_evals,
            stays=stays,
            only_ties=_has_only_ties(states),
        )
