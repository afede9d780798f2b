"""`minimize` and `sweep`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import rounds
from jaxes.core.checks import check_count, check_size
from jaxes.core.pytree import PyTree, is_traced
from jaxes.core.random import as_key
from jaxes.core.space import Start
from jaxes.core.strategy import Strategy
from jaxes.engine import loop, rungs
from jaxes.engine.job import Goal, Job, read_metrics
from jaxes.engine.objective import Function, examine
from jaxes.engine.result import Result, summarise
from jaxes.engine.waves import DEFAULT_MAX_MEMORY, Starts, run_in_waves
from jaxes.strategies.pc_cmsa import PcCMSA

# Under jit the room for a round's values is set aside in advance.
_FUSED_MAX_SIZE = 2**25


def default_strategy() -> Strategy:
    return PcCMSA()


def minimize(
    fn: Callable,
    x0: PyTree,
    strategy: Strategy | None = None,
    *,
    sigma0: PyTree = 1.0,
    max_evals: int | float,
    target: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    maximize: bool = False,
    args: tuple = (),
    key: int | Array = 0,
    metrics: Mapping[str, Callable] | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise `fn(x, *args)` from `x0`. The call itself works under jit and vmap."""
    key = as_key(key)
    start = Start.read(x0(key) if _is_function(x0) else x0, sigma0, bounds)
    job = _job(fn, strategy, start, max_evals, target, args, metrics)
    traits = examine(job.objective, start.layout, key)
    if traits.closes_over_tracer or is_traced((job, start, key, maximize, jax.lax.iota(int, 1))):
        n, budget = start.layout.size, int(max_evals)
        ladder = rungs.ladder(job.strategy, n, rungs.tuning_for(jax.default_backend()))
        ladder = rungs.within(ladder, min(job.strategy._max_size(n, budget), _FUSED_MAX_SIZE))
        state, log = loop.run_fused(job, rounds.begin(job.strategy, key, start, maximize), ladder)
        return summarise(state, log.history(budget))
    starts = Starts(key[None], start, maximize)
    return run_in_waves(job, starts, traits, progress, DEFAULT_MAX_MEMORY)[0]


def sweep(
    fn: Callable,
    x0: PyTree,
    strategy: Strategy | None = None,
    *,
    num_runs: int,
    sigma0: PyTree = 1.0,
    max_evals: int | float,
    target: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    maximize: bool = False,
    args: tuple = (),
    key: int | Array = 0,
    metrics: Mapping[str, Callable] | None = None,
    progress: bool | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
) -> Result:
    """Many independent runs of `minimize`, batched."""
    check_size("num_runs", num_runs)
    check_count("max_memory", max_memory, 1, 2**62)
    keys = _run_keys(as_key(key), num_runs)
    start = Start.read(x0(keys[0]) if _is_function(x0) else x0, sigma0, bounds)
    job = _job(fn, strategy, start, max_evals, target, args, metrics)
    traits = examine(job.objective, start.layout, keys[0])
    if traits.closes_over_tracer or is_traced((job, start, keys, maximize)):
        raise TypeError(
            "sweep schedules from the host, so it cannot be traced. Use vmap(minimize)."
        )

    def draw_x0(keys: Array) -> Any:
        return np.asarray(jax.vmap(lambda key: start.layout.flatten(x0(key), "x0"))(keys))

    starts = Starts(keys, start, maximize, draw_x0 if _is_function(x0) else None)
    return run_in_waves(job, starts, traits, progress, int(max_memory))


@jax.jit(static_argnums=1)
def _run_keys(key: Array, num_runs: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(num_runs, dtype=jnp.uint32))


def _is_function(x0: PyTree) -> bool:
    """A model is callable too, but unlike a function it has leaves of its own."""
    return callable(x0) and jax.tree_util.all_leaves([x0])


def _job(
    fn: Callable,
    strategy: Any,
    start: Start,
    max_evals: Any,
    target: Any,
    args: tuple,
    metrics: Any,
) -> Job:
    strategy = default_strategy() if strategy is None else strategy
    if not isinstance(strategy, Strategy):
        raise TypeError(f"strategy must be an instance, such as jaxes.CMSA(), not {strategy!r}.")
    strategy._validate(start.layout.size)
    return Job(
        strategy=strategy._cast(start.layout.dtype),
        objective=Function.of(fn, args),
        metrics={name: Function.of(f) for name, f in read_metrics(fn, metrics).items()},
        goal=Goal.read(max_evals, target, start.layout.dtype),
    )
