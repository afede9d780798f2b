"""Steps many runs: groups them into tiles by the size of their rounds, and retires finished ones.

A run's rung depends on its own state alone, and a rung's tile has one shape. So the order in which
the workers take the tiles changes no result.
"""

import concurrent.futures
import dataclasses
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.pytree import num_bytes
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.engine import rungs
from jaxes.engine.history import Log
from jaxes.engine.job import Job
from jaxes.engine.kernels import kernel_for
from jaxes.engine.objective import Traits

# A tile comes back about this often, so that progress shows and Ctrl-C is heard.
_SLICE_SECONDS = 0.5
# An objective with larger arrays than this is better served by XLA's own threads and libraries.
_LIGHT_OBJECTIVE = 2**12


@dataclasses.dataclass
class Runs:
    """The states and logs of a group of runs, as NumPy arrays that are updated in place."""

    states: State
    log: Log
    sizes: np.ndarray  # of each run's next round; 0 once it has ended

    def store(self, index: np.ndarray, states: State, log: Log, sizes: np.ndarray) -> None:
        count, length = len(index), self.log.written.shape[1]
        for mine, new in zip(jax.tree.leaves(self.states), jax.tree.leaves(states), strict=True):
            mine[index] = new[:count]
        lane, slot = np.nonzero(log.written[:count, :length])
        for mine, new in zip(jax.tree.leaves(self.log), jax.tree.leaves(log), strict=True):
            mine[index[lane], slot] = new[lane, slot]
        self.sizes[index] = sizes[:count]


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Scheduler:
    def __init__(self, job: Job, like: State, num_runs: int, traits: Traits) -> None:
        platform, n = jax.default_backend(), like.space.layout.size
        tuning = rungs.tuning_for(platform)
        # An objective's batched LAPACK call waits for jaxlib's thread pool, and a pool full of
        # such calls waits for ever.
        self.num_workers = num_cores() if platform == "cpu" and not traits.calls_lapack else 1
        self.job = jax.device_put(job)
        self.rungs = rungs.ladder(job.strategy, n, tuning, num_runs, traits.largest_array)
        share = -(-num_runs // self.num_workers)
        row = max(n, traits.largest_array)
        self.tiles = [rungs.tile_size(r, row, num_bytes(like), share, tuning) for r in self.rungs]
        self.x64 = jax.config.read("jax_enable_x64")
        leaves, treedef = jax.tree.flatten((self.job, like))
        signature = treedef, tuple(map(jax.typeof, leaves)), self.x64
        tuned = platform == "cpu" and row <= _LIGHT_OBJECTIVE
        self.kernels = [
            kernel_for(signature, rung, tile, tuned)
            for rung, tile in zip(self.rungs, self.tiles, strict=True)
        ]
        self.work = [1] * len(self.rungs)

    def run(self, runs: Runs, watch: Callable[[Runs], bool]) -> None:
        """Step until all runs end, or `watch`, called after each tile, returns True."""
        busy = np.zeros(len(runs.sizes), bool)
        flying: dict[concurrent.futures.Future, tuple[int, np.ndarray]] = {}
        with concurrent.futures.ThreadPoolExecutor(self.num_workers) as pool:
            while True:
                while len(flying) < self.num_workers and (tile := self._next_tile(runs, busy)):
                    level, index = tile
                    busy[index] = True
                    flying[pool.submit(self._advance, level, *self._gather(runs, *tile))] = tile
                if not flying:
                    break
                done, _ = concurrent.futures.wait(flying, return_when="FIRST_COMPLETED")
                for future in done:
                    level, index = flying.pop(future)
                    runs.store(index, *future.result())
                    busy[index] = False
                if watch(runs):
                    return
        runs.states.status[runs.sizes > 0] = Status.CAPACITY_EXCEEDED

    def _next_tile(self, runs: Runs, busy: np.ndarray) -> tuple[int, np.ndarray] | None:
        """A full tile if there is one, else the lowest rung, whose runs may fill the others."""
        waiting = np.where(busy, 0, runs.sizes)
        partial = None
        for level, (rung, tile) in enumerate(zip(self.rungs, self.tiles, strict=True)):
            index = np.flatnonzero((rung.above < waiting) & (waiting <= rung.capacity))
            if len(index) >= tile:
                if rung.capacity > rung.block:  # runs of like size wait least for each other
                    index = index[np.argsort(waiting[index], kind="stable")]
                return level, index[:tile]
            if len(index) and partial is None:
                partial = level, index
        return partial

    def _gather(self, runs: Runs, level: int, index: np.ndarray) -> tuple[State, np.ndarray]:
        padded = np.resize(index, self.tiles[level])
        live = np.arange(len(padded)) < len(index)
        return jax.tree.map(lambda leaf: leaf[padded], runs.states), live

    def _advance(self, level: int, states: State, live: np.ndarray) -> Any:
        with jax.enable_x64(self.x64):  # JAX's settings are local to a thread
            compiled = self.kernels[level].compile(self.job, states, live, np.int32(1))
            work, began = self.work[level], time.perf_counter()
            out = jax.tree.map(np.asarray, compiled(self.job, states, live, np.int32(work)))
        done = int(np.max(out[0].num_evals - states.num_evals))
        if done >= work:
            speedup = min(_SLICE_SECONDS / (time.perf_counter() - began), 64)
            self.work[level] = int(np.clip(done * speedup, 1, 2**29))
        return out
