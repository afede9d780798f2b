"""Steps many runs: groups them into tiles by the size of their rounds, and retires finished ones.

A run's rung depends on its own state alone, and a rung's tile has one shape. So the order in which
the workers take the tiles changes no result.
"""

import concurrent.futures
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.pytree import num_bytes
from jaxes.core.state import State
from jaxes.engine.compiled import rungs
from jaxes.engine.compiled.kernels import kernel_for
from jaxes.engine.job import Job
from jaxes.engine.objective import Traits
from jaxes.engine.runs import Runs
from jaxes.engine.variants import Variant
from jaxes.engine.watch import Watch
from jaxes.results.result import Result

# A tile comes back about this often, so that progress shows and Ctrl-C is heard.
_SLICE_SECONDS = 0.5
# An objective with larger arrays than this is better served by XLA's own threads and libraries.
_LIGHT_OBJECTIVE = 2**12
# With this budget a population will likely outgrow the first rung, so the second compiles beside
# it.
_LONG_RUN = 10**5


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Scheduler:
    def __init__(
        self, job: Job, num_runs: int, traits: Traits, each_round: bool, devices: list
    ) -> None:
        """`each_round` brings the runs back to the host after every round."""
        self.job, self.num_runs, self.traits, self.each_round = job, num_runs, traits, each_round
        self.x64, self.platform = jax.config.read("jax_enable_x64"), devices[0].platform
        # A worker is a host thread that feeds one device.
        self.workers = list(devices)
        if self.platform == "cpu":
            # An objective's batched LAPACK call waits for jaxlib's thread pool, and a pool full of
            # such calls waits for ever.
            count = 1 if traits.calls_lapack else max(num_cores(), len(devices))
            self.workers = [devices[i % len(devices)] for i in range(count)]
        self.jobs = {device: jax.device_put(job, device) for device in self.workers}

    def _plan(self, runs: Runs) -> None:
        like, strategy = jax.tree.map(lambda leaf: leaf[0], runs.states), self.job.strategy
        n, tuning = like.space.layout.size, rungs.tuning_for(self.platform)
        row, share = max(n, self.traits.largest_array), -(-self.num_runs // len(self.workers))
        self.rungs = rungs.ladder(strategy, n, tuning, self.num_runs, row)
        numbers = max(row, strategy._largest_array(n))
        self.tiles = [
            rungs.tile_size(rung, numbers, num_bytes(like), share, tuning) for rung in self.rungs
        ]
        leaves, treedef = jax.tree.flatten((self.job, like, runs.variants[0]))
        self.signature = treedef, tuple(map(jax.typeof, leaves)), self.x64
        self.tuned = self.platform == "cpu" and row <= _LIGHT_OBJECTIVE
        self.work = [1] * len(self.rungs)

    def run(self, runs: Runs, watch: Watch, snapshot: Callable[[], Result]) -> None:
        """Step until all runs end, or `watch` halts them."""
        self._plan(runs)
        runs.pending = runs.pending[:, :0]  # a compiled round evaluates all of its points
        waiting, idle, budget = runs.sizes.copy(), list(self.workers), int(self.job.goal.max_evals)
        flying: dict[concurrent.futures.Future, tuple[np.ndarray, Any]] = {}

        def progress() -> int:
            return int(np.where(runs.sizes > 0, runs.states.num_evals, budget).sum(dtype=np.int64))

        with concurrent.futures.ThreadPoolExecutor(len(idle) + 1) as pool:
            if len(self.rungs) > 1 and budget >= _LONG_RUN:
                pool.submit(self._compiled, 1, idle[0], self._gather(runs, 1, np.zeros(1, int)))
            while True:
                while idle and (tile := self._next_tile(waiting)):
                    (level, index), device = tile, idle.pop(0)
                    waiting[index] = 0
                    flying[pool.submit(self._advance, level, device, self._gather(runs, *tile))] = (
                        index,
                        device,
                    )
                if not flying:
                    return
                done, _ = concurrent.futures.wait(flying, return_when="FIRST_COMPLETED")
                for future in done:
                    (index, device), outputs = flying.pop(future), future.result()
                    try:
                        runs.store(index, *outputs)
                    except KeyboardInterrupt:
                        # From a second press, or a program's own handler. Leave no state torn.
                        runs.store(index, *outputs)
                        raise
                    waiting[index] = runs.sizes[index]
                    idle.append(device)
                if watch(progress, snapshot):
                    return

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

    def _gather(
        self, runs: Runs, level: int, index: np.ndarray
    ) -> tuple[State, Variant, np.ndarray]:
        padded = np.resize(index, self.tiles[level])
        live = np.arange(len(padded)) < len(index)
        return jax.tree.map(lambda leaf: leaf[padded], runs.states), runs.variants[padded], live

    def _compiled(self, level: int, device: Any, tile: tuple) -> Any:
        kernel = kernel_for(
            (self.signature, device), self.rungs[level], self.tiles[level], self.tuned
        )
        with jax.enable_x64(self.x64):  # JAX's settings are local to a thread
            return kernel.compile(self.jobs[device], *tile, np.int32(1))

    def _advance(self, level: int, device: Any, tile: tuple) -> Any:
        compiled = self._compiled(level, device, tile)
        work, began = self.work[level], time.perf_counter()
        with jax.enable_x64(self.x64):
            out = jax.tree.map(np.asarray, compiled(self.jobs[device], *tile, np.int32(work)))
        done = int(np.max(out[0].num_evals - tile[0].num_evals))
        if done >= work and not self.each_round:
            speedup = min(_SLICE_SECONDS / (time.perf_counter() - began), 64)
            self.work[level] = int(np.clip(done * speedup, 1, 2**29))
        return out
