"""The compiled loop. It is written for one run, and vmapped over many."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxes.core.record import RecordBuffer
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.run.compiled.buckets import Bucket
from jaxes.run.compiled.bursts import in_bursts
from jaxes.run.compiled.stepping import Stepping, blank_buffer, measure
from jaxes.run.inputs.variants import Variant
from jaxes.run.job import Job
from jaxes.storage import history
from jaxes.storage.history import Log
from jaxes.utils.batching import any_run, max_over_runs
from jaxes.utils.pytree import Scalar


def _buffer(state: State, length: int, bucket: Bucket) -> RecordBuffer | None:
    """With room for `length` evaluations, unless that is 0."""
    return blank_buffer(state, length + bucket.block) if length else None


def advance(
    run: Stepping, state: State, log: Log, buffer: RecordBuffer | None, work: Scalar = None
) -> tuple[State, Log, RecordBuffer | None]:
    """Step a run for as long as its rounds belong to its bucket.

    Given `work`, also stop after that many evaluations a run, or when the runs that are vmapped
    together wait too much for each other, so that the scheduler can regroup them.
    """
    state = run.settled(state)
    quorum = 0 if work is None else run.load(run.size_if_due(state)) * run.bucket.quorum

    def goes_on(size: Array, done: Array) -> Array:
        return (run.load(size) > quorum) & (True if work is None else done < work)

    if run.bucket.burst > 1:
        return in_bursts(run, state, log, buffer, goes_on, work)
    return _in_stretches(run, state, log, buffer, goes_on)


def _in_stretches(
    run: Stepping, state: State, log: Log, buffer: RecordBuffer | None, goes_on: Callable
) -> tuple[State, Log, RecordBuffer | None]:
    @jax.jit  # so that vmap goes through it once
    def step(carry: tuple) -> tuple:
        state, size, done, buffer = carry
        state, buffer = run.step(state, buffer, size > 0)
        return state, run.size_if_due(state), done + max_over_runs(size), buffer

    def stretch(carry: tuple) -> tuple:
        """Step until a run is about to pass a point of the grid; then write the history."""
        inner, log, (floor, mark), _ = carry
        logged = inner[0].num_rounds

        def between_marks(inner: tuple) -> Array:
            state, size, done, _ = inner
            # Rows that were skipped can leave a run short of the point that it was about to pass.
            short = (state.num_evals <= floor) & (state.num_rounds != logged)
            passes = state.num_evals + jnp.uint32(size) > mark
            return goes_on(size, done) & ~any_run(short | passes)

        state, size, done, buffer = lax.while_loop(between_marks, step, inner)
        slot = history.slot(state.num_evals + jnp.uint32(size))
        marks = jnp.asarray(np.insert(history.GRID, 0, 0))[slot], jnp.asarray(history.GRID)[slot]
        return (state, size, done, buffer), run.logged(log, state), marks, goes_on(size, done)

    first = state, run.size_if_due(state), jnp.int32(0), buffer
    carry = first, log, (jnp.uint32(0), jnp.uint32(0)), jnp.array(True)
    (state, _, _, buffer), log, _, _ = lax.while_loop(lambda carry: carry[3], stretch, carry)
    return state, log, buffer


def run_fused(
    job: Job, objectives: tuple, state: State, buckets: tuple[Bucket, ...], recorded: int
) -> tuple[State, Log, RecordBuffer | None]:
    """A whole run in one computation, for use inside jit and vmap. Each bucket has its objective."""

    def climb(carry: tuple) -> tuple:
        state, log, buffer, _ = carry
        for bucket, objective in zip(buckets, objectives, strict=True):
            run = Stepping(replace(job, objective=objective), bucket)
            state, log, buffer = advance(run, state, log, buffer)
        too_wide = run.next_size(state) > bucket.capacity
        status = jnp.where(too_wide, Status.CAPACITY_EXCEEDED.value, state.status)
        return replace(state, status=status), log, buffer, any_run(state.running & ~too_wide)

    log = Log.blank(jax.eval_shape(lambda: measure(job, (), state)), history.GRID.shape)
    buffer = _buffer(state, recorded, max(buckets, key=lambda bucket: bucket.block))
    return lax.while_loop(lambda carry: carry[3], climb, (state, log, buffer, jnp.array(True)))[:3]


def advance_chunk(
    job: Job,
    states: State,
    logs: Log,
    variants: Variant,
    live: Array,
    work: Array,
    bucket: Bucket,
    mesh: Mesh | None = None,
    recorded: int = 0,
) -> tuple[State, Log, RecordBuffer | None, Array]:
    """`advance` for a chunk of runs. Also gives each run's next size, or 0 if it has ended."""

    def one(state: State, log: Log, variant: Variant, live: Array) -> tuple:
        run = Stepping(job.for_run(variant), bucket, variant.args, live, mesh)
        state, log, buffer = advance(run, state, log, _buffer(state, recorded, bucket), work)
        return state, log, buffer, run.next_size(state)

    if len(live) > 1:
        return jax.vmap(one)(states, logs, variants, live)
    # Batching the loops would take longer than tracing them did.
    ends = one(*jax.tree.map(lambda leaf: leaf[0], (states, logs, variants, live)))
    return jax.tree.map(lambda leaf: leaf[None], ends)
