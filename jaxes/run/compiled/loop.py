"""The compiled loop over rounds. It is written for one run, and vmapped over the runs of a chunk.

`advance` is the loop within one bucket. The scheduler calls it through `advance_chunk`, once for
each slice. Under the caller's jit, `run_fused` calls it for each bucket in turn.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.record import RecordBuffer
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.run.compiled.buckets import Bucket
from jaxes.run.compiled.bursts import in_bursts
from jaxes.run.compiled.stepping import DeviceShares, Stepping, blank_buffer, measure
from jaxes.run.inputs.variants import Variant
from jaxes.run.job import Job
from jaxes.storage import history
from jaxes.storage.history import Log
from jaxes.utils.batching import any_run, max_over_runs
from jaxes.utils.pytree import Scalar


def _buffer(state: State, length: int, bucket: Bucket) -> RecordBuffer | None:
    """Return an empty record with room for `length` evaluations, or None if `length` is 0."""
    return blank_buffer(state, length + bucket.block) if length else None


def advance(
    run: Stepping, state: State, log: Log, buffer: RecordBuffer | None, slice_evals: Scalar = None
) -> tuple[State, Log, RecordBuffer | None]:
    """Step a run for as long as its rounds belong to its bucket.

    If `slice_evals` is given, the loop also stops after that many evaluations of a run. It then
    stops as well when too many of the runs that are vmapped together only wait for the others, so
    that the scheduler can regroup them.
    """
    state = run.settled(state)
    least_load = 0 if slice_evals is None else run.load(run.size_if_due(state)) * run.bucket.quorum

    def goes_on(size: Array, evals_made: Array) -> Array:
        is_busy = run.load(size) > least_load
        return is_busy & (True if slice_evals is None else evals_made < slice_evals)

    if run.bucket.burst > 1:
        return in_bursts(run, state, log, buffer, goes_on, slice_evals)
    return _in_stretches(run, state, log, buffer, goes_on)


def _in_stretches(
    run: Stepping, state: State, log: Log, buffer: RecordBuffer | None, goes_on: Callable
) -> tuple[State, Log, RecordBuffer | None]:
    """Step a run round by round, for as long as `goes_on(next size, evaluations made)` holds.

    The history keeps only the last round before each point of its grid of evaluation counts. So an
    inner loop takes a *stretch* of rounds without touching the history or computing the metrics,
    and an outer loop writes one entry after each stretch.
    """

    @jax.jit  # With jit, vmap batches this function only once.
    def step(carry: tuple) -> tuple:
        state, size, evals_made, buffer = carry
        state, buffer = run.step(state, buffer, size > 0)
        return state, run.size_if_due(state), evals_made + max_over_runs(size), buffer

    def stretch(carry: tuple) -> tuple:
        """Step until a run is about to pass a point of the grid, and then write the history."""
        inner, log, (grid_below, grid_above), _ = carry
        rounds_at_start = inner[0].num_rounds

        def stays_between_grid_points(inner: tuple) -> Array:
            state, size, evals_made, _ = inner
            # Rows that were skipped can leave a run short of the point that it was about to pass.
            fell_short = (state.num_evals <= grid_below) & (state.num_rounds != rounds_at_start)
            will_pass = state.num_evals + jnp.uint32(size) > grid_above
            return goes_on(size, evals_made) & ~any_run(fell_short | will_pass)

        state, size, evals_made, buffer = lax.while_loop(stays_between_grid_points, step, inner)
        # The next stretch lies between the grid points around the end of the next round.
        slot = history.slot(state.num_evals + jnp.uint32(size))
        bounds = jnp.asarray(np.insert(history.GRID, 0, 0))[slot], jnp.asarray(history.GRID)[slot]
        inner = state, size, evals_made, buffer
        return inner, run.logged(log, state), bounds, jnp.array(False)

    def takes_another_stretch(carry: tuple) -> Array:
        # XLA suspects a counter where a loop's condition reads only one value of the carry. It then
        # copies and analyses the whole body, which took a fifth of the time to compile. So this
        # condition is computed here from several values, and is not handed over as one flag.
        (_, size, evals_made, _), _, _, is_first = carry
        return is_first | goes_on(size, evals_made)

    # With bounds of 0 the first stretch takes no round, and only logs the starting state.
    start = state, run.size_if_due(state), jnp.int32(0), buffer
    carry = start, log, (jnp.uint32(0), jnp.uint32(0)), jnp.array(True)
    (state, _, _, buffer), log, _, _ = lax.while_loop(takes_another_stretch, stretch, carry)
    return state, log, buffer


def run_fused(
    job: Job, objectives: tuple, state: State, buckets: tuple[Bucket, ...], record_rows: int
) -> tuple[State, Log, RecordBuffer | None]:
    """Take a run to its end in one computation, which can be part of the caller's jit or vmap.

    Args:
        job: The strategy and the traced functions. Its objective is not used.
        objectives: The objective for each bucket. A batched one is traced for each block size.
        state: The run's first state.
        buckets: The buckets, in order of capacity.
        record_rows: The number of evaluations to record, or 0 for no record.
    """

    def visit_buckets(carry: tuple) -> tuple:
        """Step through the buckets once. A run whose rounds have shrunk needs another pass."""
        state, log, buffer, _ = carry
        for bucket, objective in zip(buckets, objectives, strict=True):
            run = Stepping(replace(job, objective=objective), bucket)
            state, log, buffer = advance(run, state, log, buffer)
        too_wide = run.next_size(state) > bucket.capacity
        status = jnp.where(too_wide, Status.CAPACITY_EXCEEDED.value, state.status)
        return replace(state, status=status), log, buffer, jnp.array(False)

    def needs_another_pass(carry: tuple) -> Array:
        # As in `_in_stretches`, a condition on several values of the carry compiles faster.
        state, _, _, is_first = carry
        return is_first | any_run(state.running & (state.status != Status.CAPACITY_EXCEEDED.value))

    log = Log.blank(jax.eval_shape(lambda: measure(job, (), state)), history.GRID.shape)
    buffer = _buffer(state, record_rows, max(buckets, key=lambda bucket: bucket.block))
    carry = state, log, buffer, jnp.array(True)
    return lax.while_loop(needs_another_pass, visit_buckets, carry)[:3]


def advance_chunk(
    job: Job,
    states: State,
    logs: Log,
    variants: Variant,
    live: Array,
    slice_evals: Array,
    bucket: Bucket,
    devices: DeviceShares | None = None,
    record_rows: int = 0,
) -> tuple[State, Log, RecordBuffer | None, Array]:
    """Take one slice of a chunk, by applying `advance` to each of its runs.

    Args:
        job: The strategy and the traced functions.
        states: The runs' states. This and the next three arguments have a leading axis of runs.
        logs: The runs' histories.
        variants: The options and arguments in which the runs differ.
        live: Which runs are real. The others are padding.
        slice_evals: The number of evaluations of a run after which the slice ends.
        bucket: The chunk's bucket.
        devices: The devices that share the evaluations of each round, or None.
        record_rows: The most evaluations that a run may record in the slice, or 0 for no record.

    Returns:
        The states, the histories, the slice's records, and the size of each run's next round, which
        is 0 if the run has ended.
    """

    def advance_run(state: State, log: Log, variant: Variant, live: Array) -> tuple:
        run = Stepping(job.for_run(variant), bucket, variant.args, live, devices)
        buffer = _buffer(state, record_rows, bucket)
        state, log, buffer = advance(run, state, log, buffer, slice_evals)
        return state, log, buffer, run.next_size(state)

    if len(live) > 1:
        return jax.vmap(advance_run)(states, logs, variants, live)
    # A single run is not vmapped, since batching the loops takes longer than tracing them did.
    results = advance_run(*jax.tree.map(lambda leaf: leaf[0], (states, logs, variants, live)))
    return jax.tree.map(lambda leaf: leaf[None], results)
