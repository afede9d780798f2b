"""Carries out a call's runs in waves that fit in memory, and joins their results."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import rounds
from jaxes.core.pytree import is_array, num_bytes
from jaxes.core.space import Start
from jaxes.core.state import State
from jaxes.core.strategy import Strategy
from jaxes.engine import history
from jaxes.engine.history import Log
from jaxes.engine.job import Job
from jaxes.engine.objective import Traits
from jaxes.engine.progress import progress_bar
from jaxes.engine.result import Result, summarise, tidy
from jaxes.engine.scheduler import Runs, Scheduler

DEFAULT_MAX_MEMORY = 2**29


@dataclasses.dataclass(frozen=True)
class Starts:
    """How each run of a call begins."""

    keys: Array
    start: Start
    maximize: Any
    draw_x0: Callable[[Array], Any] | None = None  # flat starting points for some keys

    def like(self, strategy: Strategy) -> State:
        return jax.eval_shape(rounds.begin, strategy, self.keys[0], self.start, self.maximize)

    def begin(self, strategy: Strategy, first: int, last: int) -> tuple[State, np.ndarray]:
        keys = self.keys[first:last]
        if self.draw_x0 is None:
            x = np.broadcast_to(self.start.x, (len(keys), len(self.start.x)))
        else:
            x = self.draw_x0(keys)
        return jax.tree.map(np.array, _begin_all(strategy, keys, x, self.start, self.maximize))


@jax.jit
def _begin_all(strategy: Strategy, keys: Array, x: Array, start: Start, maximize: Any) -> tuple:
    def one(key: Array, x: Array) -> tuple[State, Array]:
        state = rounds.begin(strategy, key, dataclasses.replace(start, x=x), maximize)
        return state, rounds.round_size(strategy, state)

    return jax.vmap(one)(keys, x)


def run_in_waves(
    job: Job, starts: Starts, traits: Traits, progress: bool | None, max_memory: int
) -> Result:
    num_runs, max_evals = len(starts.keys), int(job.goal.max_evals)
    like = starts.like(job.strategy)
    entry = jax.eval_shape(history.measure, job, like)
    length = len(history.grid_up_to(max_evals))
    wave = max(1, min(num_runs, max_memory // num_bytes(like)))
    scheduler = Scheduler(job, like, wave, traits)
    parts = []
    with progress_bar(num_runs * max_evals, progress) as bar:
        for first in range(0, num_runs, wave):
            states, sizes = starts.begin(job.strategy, first, first + wave)
            runs = Runs(states, Log.blank(entry, (len(sizes), length), np), sizes)

            def watch(runs: Runs, first: int = first) -> bool:
                if not bar.disable:
                    done = np.where(runs.sizes > 0, runs.states.num_evals, max_evals)
                    bar.update(first * max_evals + int(done.sum(dtype=np.int64)) - bar.n)
                return False

            scheduler.run(runs, watch)
            part = summarise(runs.states, runs.log.history(max_evals))
            parts.append(part if wave == num_runs else dataclasses.replace(part, state=None))
    return tidy(join(parts))


def join(parts: list[Result]) -> Result:
    def concatenate(*leaves: Any) -> Any:
        if not is_array(leaves[0]) or len(leaves) == 1:
            return leaves[0]
        whole = np.concatenate(leaves)
        return jnp.asarray(whole) if isinstance(leaves[0], jax.Array) else whole

    return jax.tree.map(concatenate, *parts)
