"""The loop for accelerators. A *burst* is a fixed number of rounds, with no branch on data.

For each condition of a loop or a branch, a GPU waits until the host has read it. That takes as long
as several small operations. Within a burst, a run that has ended or that belongs to another bucket
idles: its rounds are computed and dropped.

XLA replays a round's kernels as one CUDA graph, but a Cholesky factorisation cannot be part of a
graph. So a burst consists of *cycles* of rounds, and only the last round of a cycle contains a
factorisation. A run whose next generation needs one idles until that round. The cycle is as long as
the strategy's period of factorisation, and a long period is split evenly, so runs seldom idle.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core import algorithm
from jaxes.core.linalg import NEVER
from jaxes.core.record import RecordBuffer
from jaxes.core.state import State
from jaxes.run.compiled.buckets import Bucket, Tuning
from jaxes.run.compiled.placing import computations, has_effects
from jaxes.run.compiled.stepping import Stepping, measure
from jaxes.run.job import Job
from jaxes.storage import history
from jaxes.storage.history import Log
from jaxes.utils.batching import max_over_runs
from jaxes.utils.jaxprs.cost import Cost
from jaxes.utils.pytree import PyTree, Scalar, is_traced
from jaxes.wrappers.restarts.wrapper import Restarts

# For all of the user's functions together, on one point. Beyond this, idle rounds and metrics that
# no entry needs would cost more than the waits.
_MOST_OPERATIONS, _MOST_NUMBERS = 2**9, 2**20


def refactor_period(strategy: algorithm.Algorithm, state: State) -> int:
    """The fewest generations between two factorisations, or 1 if that is not known in advance.

    The strategy's options may hold a value for each run. With restarts, the period follows a
    population that changes.
    """
    inner = algorithm.innermost(strategy)
    if not isinstance(inner, algorithm.PeriodicCholesky) or Restarts.is_in(state):
        return 1
    period = inner._refactor_period(state.search)
    return 1 if is_traced(period) else int(np.min(period))


def with_bursts(
    buckets: tuple[Bucket, ...], job: Job, tuning: Tuning, period: int
) -> tuple[Bucket, ...]:
    """Give the buckets bursts where those pay, with cycles that suit the `refactor_period`.

    A callback would show the idle rounds, and a streamed round waits for the host anyway.
    """
    cost = sum((part.cost for part in computations(job)), Cost())
    light = cost.operations <= _MOST_OPERATIONS and cost.numbers <= _MOST_NUMBERS
    if not light or has_effects(job):
        return buckets
    cycles_per_period = math.ceil(period / tuning.burst)
    cycle = math.ceil(period / cycles_per_period)
    burst = tuning.burst // cycle * cycle
    return tuple(
        dataclasses.replace(bucket, burst=burst, cycle=cycle)
        if bucket.capacity == bucket.block
        else bucket
        for bucket in buckets
    )


def in_bursts(
    run: Stepping,
    state: State,
    log: Log,
    buffer: RecordBuffer | None,
    goes_on: Callable,
    work: Scalar,
) -> tuple[State, Log, RecordBuffer | None]:
    """Step a run in bursts, for as long as `goes_on(next round's size, evaluations made)` holds.

    If `work` is given, a run begins no further round once it has made that many evaluations.
    """

    def entry(state: State) -> tuple[Array, dict[str, Array]]:
        return state.num_evals, measure(run.job, run.own, state)

    first = state, jnp.int32(0)
    carried, kept = _Bundle(first), _Bundle(jax.eval_shape(entry, state))

    @functools.partial(jax.jit, static_argnums=0)  # so that vmap goes through it once
    def step(factorises: bool, carry: tuple, _: None) -> tuple:
        (state, done), buffer = carried.opened(carry[0]), carry[1]
        size = jnp.where(True if work is None else done < work, run.size_if_due(state), 0)
        if factorises:
            state, buffer = run.step(state, buffer, size > 0)
        else:
            size = jnp.where(_factorises_next(run, state), 0, size)
            state, buffer = _without_factorisation(run).step(state, buffer, size > 0)
        return (carried.tied((state, done + size)), buffer), kept.tied(entry(state))

    def cycle(carry: tuple, _: None) -> tuple:
        if run.bucket.cycle == 1:
            carry, last = step(True, carry, None)
            return carry, jax.tree.map(lambda leaf: leaf[None], last)
        carry, others = lax.scan(functools.partial(step, False), carry, length=run.bucket.cycle - 1)
        carry, last = step(True, carry, None)
        return carry, jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), others, last)

    def burst(carry: tuple) -> tuple:
        inner, log = carry
        by_cycle: PyTree
        inner, by_cycle = lax.scan(cycle, inner, length=run.bucket.burst // run.bucket.cycle)
        by_round = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), by_cycle)
        num_evals, entries = jax.vmap(kept.opened)(by_round)
        return inner, log.record_last(jax.vmap(history.slot)(num_evals), entries)

    def another(carry: tuple) -> Array:
        state, done = carried.opened(carry[0][0])
        return goes_on(run.size_if_due(state), max_over_runs(done))

    carry = (carried.tied(first), buffer), run.logged(log, state)
    (last, buffer), log = lax.while_loop(another, burst, carry)
    return carried.opened(last)[0], log, buffer


def _factorises_next(run: Stepping, state: State) -> Array:
    """Whether the run's next generation ends with a factorisation."""
    strategy: Any = algorithm.innermost(run.job.strategy)
    return (state.search.generation + 1) % strategy._refactor_period(state.search) == 0


def _without_factorisation(run: Stepping) -> Stepping:
    inner: Any = algorithm.innermost(run.job.strategy)
    inner = dataclasses.replace(inner, refactor_every=NEVER)
    job = dataclasses.replace(run.job, strategy=algorithm.with_innermost(run.job.strategy, inner))
    return dataclasses.replace(run, job=job)


@dataclasses.dataclass(frozen=True)
class _Bundle:
    """Holds a pytree's scalars and vectors of 32 bits in one array, which one operation stores."""

    like: PyTree

    def tied(self, tree: PyTree) -> tuple[Array, list]:
        leaves = jax.tree.leaves(tree)
        words = [lax.bitcast_convert_type(a, jnp.uint32).ravel() for a in leaves if _fits(a)]
        return jnp.concatenate(words), [leaf for leaf in leaves if not _fits(leaf)]

    def opened(self, bundle: tuple[Array, list]) -> PyTree:
        sizes = [leaf.size for leaf in jax.tree.leaves(self.like) if _fits(leaf)]
        words, others = iter(lax.split(bundle[0], sizes)), iter(bundle[1])

        def leaf(like: Array) -> Array:
            if not _fits(like):
                return next(others)
            return lax.bitcast_convert_type(next(words), like.dtype).reshape(like.shape)

        return jax.tree.map(leaf, self.like)


def _fits(leaf: Array) -> bool:
    return leaf.ndim <= 1 and leaf.dtype.itemsize == 4
