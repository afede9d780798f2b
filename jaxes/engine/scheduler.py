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
from jaxes.engine import rungs
from jaxes.engine.job import Job
from jaxes.engine.kernels import kernel_for
from jaxes.engine.objective import Traits
from jaxes.engine.result import Result
from jaxes.engine.runs import Runs
from jaxes.engine.watch import Watch

# A tile comes back about this often, so that progress shows and Ctrl-C is heard.
_SLICE_SECONDS = 0.5
# An objective with larger arrays than this is better served by XLA's own threads and libraries.
_LIGHT_OBJECTIVE = 2**12


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Scheduler:
    def __init__(self, job: Job, num_runs: int, traits: Traits, each_round: bool) -> None:
        """`each_round` brings the runs back to the host after every round."""
        self.job, self.num_runs, self.traits = jax.device_put(job), num_runs, traits
        self.each_round, self.budget = each_round, int(job.goal.max_evals)
        self.x64, self.platform = jax.config.read("jax_enable_x64"), jax.default_backend()
        # An objective's batched LAPACK call waits for jaxlib's thread pool, and a pool full of
        # such calls waits for ever.
        self.num_workers = num_cores() if self.platform == "cpu" and not traits.calls_lapack else 1

    def _plan(self, states: State) -> None:
        like = jax.tree.map(lambda leaf: leaf[0], states)
        n, tuning = like.space.layout.size, rungs.tuning_for(self.platform)
        row, share = max(n, self.traits.largest_array), -(-self.num_runs // self.num_workers)
        self.rungs = rungs.ladder(self.job.strategy, n, tuning, self.num_runs, row)
        work = max(row, self.job.strategy._largest_array(n))
        self.tiles = [rungs.tile_size(r, work, num_bytes(like), share, tuning) for r in self.rungs]
        leaves, treedef = jax.tree.flatten((self.job, like))
        signature = treedef, tuple(map(jax.typeof, leaves)), self.x64
        tuned = self.platform == "cpu" and row <= _LIGHT_OBJECTIVE
        pairs = zip(self.rungs, self.tiles, strict=True)
        self.kernels = [kernel_for(signature, rung, tile, tuned) for rung, tile in pairs]
        self.work = [1] * len(self.rungs)

    def run(self, runs: Runs, watch: Watch, snapshot: Callable[[], Result]) -> None:
        """Step until all runs end, or `watch` halts them."""
        self._plan(runs.states)
        runs.pending = runs.pending[:, :0]  # a compiled round evaluates all of its points
        busy = np.zeros(len(runs.sizes), bool)
        flying: dict[concurrent.futures.Future, tuple[int, np.ndarray]] = {}

        def progress() -> int:
            return int(
                np.where(runs.sizes > 0, runs.states.num_evals, self.budget).sum(dtype=np.int64)
            )

        with concurrent.futures.ThreadPoolExecutor(self.num_workers) as pool:
            while True:
                while len(flying) < self.num_workers and (tile := self._next_tile(runs, busy)):
                    level, index = tile
                    busy[index] = True
                    flying[pool.submit(self._advance, level, *self._gather(runs, *tile))] = tile
                if not flying:
                    return
                done, _ = concurrent.futures.wait(flying, return_when="FIRST_COMPLETED")
                for future in done:
                    _, index = flying.pop(future)
                    outputs = future.result()
                    try:
                        runs.store(index, *outputs)
                    except KeyboardInterrupt:  # finish the write, so that no state is torn
                        runs.store(index, *outputs)
                        raise
                    busy[index] = False
                if watch(progress, snapshot):
                    return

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
        if done >= work and not self.each_round:
            speedup = min(_SLICE_SECONDS / (time.perf_counter() - began), 64)
            self.work[level] = int(np.clip(done * speedup, 1, 2**29))
        return out
