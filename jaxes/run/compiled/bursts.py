"""The loop for accelerators. A *burst* is a fixed number of rounds, with no branch on data.

At each condition of a loop or a branch, a GPU waits until the host has read it. That takes as long
as several small operations. So within a burst, a run that has ended or that belongs to another
bucket is not skipped. It idles: its rounds are computed and then dropped.

XLA replays a round's GPU kernels as one CUDA graph, but a Cholesky factorisation cannot be part of
a graph. So a burst consists of *cycles* of rounds, and only the last round of a cycle contains a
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

# Bursts are used while all of the user's functions together cost no more than this on one point.
# A burst computes idle rounds, and the metrics of rounds that the history does not keep. For more
# expensive functions that would cost more than the waits for the host.
_MOST_OPERATIONS = 2**9
_MOST_NUMBERS = 2**20


def refactor_period(strategy: algorithm.Algorithm, state: State) -> int:
    """Return the fewest generations between two factorisations, or 1 if that is not known yet.

    The strategy's options may hold a value for each run, and then the shortest period counts. With
    restarts the period is not known in advance, because it follows a population that changes.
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

    A job with side effects gets no bursts, since a callback would see the idle rounds. Neither does
    a streamed bucket, whose loop over blocks waits for the host anyway.
    """
    cost = sum((computation.cost for computation in computations(job)), Cost())
    is_cheap = cost.operations <= _MOST_OPERATIONS and cost.numbers <= _MOST_NUMBERS
    if not is_cheap or has_effects(job):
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
    slice_evals: Scalar,
) -> tuple[State, Log, RecordBuffer | None]:
    """Step a run in bursts. The history is written after each burst, from an entry for each round.

    Args:
        run: The run in its bucket.
        state: The state before the first burst.
        log: The history so far.
        buffer: A record, to which the evaluations are added.
        goes_on: Says whether to take another burst, given the size of the next round and the number
            of evaluations that this loop has made.
        slice_evals: Unless this is None, a run begins no further round once it has made this many
            evaluations.
    """

    def history_entry(state: State) -> tuple[Array, dict[str, Array]]:
        return state.num_evals, measure(run.job, run.own_args, state)

    start = state, jnp.int32(0)
    progress_bundle = _Bundle(start)
    entry_bundle = _Bundle(jax.eval_shape(history_entry, state))

    @functools.partial(jax.jit, static_argnums=0)  # With jit, vmap batches this function only once.
    def step(factorises: bool, carry: tuple, _: None) -> tuple:
        state, evals_made = progress_bundle.unpack(carry[0])
        buffer = carry[1]
        may_step = True if slice_evals is None else evals_made < slice_evals
        size = jnp.where(may_step, run.size_if_due(state), 0)
        if factorises:
            state, buffer = run.step(state, buffer, size > 0)
        else:
            size = jnp.where(_factorises_next(run, state), 0, size)
            state, buffer = _without_factorisation(run).step(state, buffer, size > 0)
        progress = progress_bundle.pack((state, evals_made + size))
        return (progress, buffer), entry_bundle.pack(history_entry(state))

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
        num_evals, entries = jax.vmap(entry_bundle.unpack)(by_round)
        return inner, log.record_last(jax.vmap(history.slot)(num_evals), entries)

    def takes_another_burst(carry: tuple) -> Array:
        state, evals_made = progress_bundle.unpack(carry[0][0])
        return goes_on(run.size_if_due(state), max_over_runs(evals_made))

    carry = (progress_bundle.pack(start), buffer), run.logged(log, state)
    (progress, buffer), log = lax.while_loop(takes_another_burst, burst, carry)
    return progress_bundle.unpack(progress)[0], log, buffer


def _factorises_next(run: Stepping, state: State) -> Array:
    """Return whether the run's next generation ends with a factorisation."""
    strategy: Any = algorithm.innermost(run.job.algorithm)
    return (state.search.generation + 1) % strategy._refactor_period(state.search) == 0


def _without_factorisation(run: Stepping) -> Stepping:
    """Return the same run with a strategy whose compiled code contains no factorisation."""
    inner: Any = algorithm.innermost(run.job.algorithm)
    inner = dataclasses.replace(inner, refactor_every=NEVER)
    job = dataclasses.replace(run.job, algorithm=algorithm.with_innermost(run.job.algorithm, inner))
    return dataclasses.replace(run, job=job)


@dataclasses.dataclass(frozen=True)
class _Bundle:
    """Packs a pytree's scalars and vectors of flags or 32 bits into one array, for one store.

    Attributes:
        like: A pytree with the structure, shapes and dtypes of those that are packed.
    """

    like: PyTree

    def pack(self, tree: PyTree) -> tuple[Array, list]:
        """Return the small leaves as one array of uint32, and a list of the other leaves."""
        leaves = jax.tree.leaves(tree)
        words = [_converted(a, jnp.uint32).ravel() for a in leaves if _is_packed(a)]
        return jnp.concatenate(words), [leaf for leaf in leaves if not _is_packed(leaf)]

    def unpack(self, packed: tuple[Array, list]) -> PyTree:
        """Restore the pytree that `pack` was given."""
        sizes = [leaf.size for leaf in jax.tree.leaves(self.like) if _is_packed(leaf)]
        words = iter(lax.split(packed[0], sizes))
        others = iter(packed[1])

        def next_leaf(like: Array) -> Array:
            if not _is_packed(like):
                return next(others)
            return _converted(next(words), like.dtype).reshape(like.shape)

        return jax.tree.map(next_leaf, self.like)


def _is_packed(leaf: Array) -> bool:
    return leaf.ndim <= 1 and (leaf.dtype.itemsize == 4 or leaf.dtype == bool)


def _converted(array: Array, dtype: jax.typing.DTypeLike) -> Array:
    """Reinterpret the bits of an array as `dtype`. A flag has too few bits, and is cast instead."""
    if np.dtype(bool) in (array.dtype, dtype):
        return array.astype(dtype)
    return lax.bitcast_convert_type(array, dtype)
