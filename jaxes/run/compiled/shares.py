"""Spreads the expensive rounds of one run over the cores of a CPU.

XLA runs a loop of small operations, such as an episode, on one core, but it runs calls from
different threads side by side. So in each round, several threads each make one call, a *turn*,
which evaluates that thread's share of the rows.

Every turn first repeats the update of the previous round for itself, because waking a thread takes
longer than the update does. The threads only queue their calls, some rounds ahead of the work, so
that Python's time overlaps with the evaluations.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.outputs import Outputs
from jaxes.core.record import RecordBuffer
from jaxes.core.state import State
from jaxes.run.compiled.buckets import Bucket
from jaxes.run.compiled.pieces import Sharing, blank_share, in_order
from jaxes.run.compiled.placing import has_effects
from jaxes.run.compiled.stepping import Stepping, blank_buffer
from jaxes.run.inputs.variants import Variant
from jaxes.run.job import Job
from jaxes.storage import history
from jaxes.storage.history import Log
from jaxes.utils.batching import when
from jaxes.utils.packing import Packed, Packing
from jaxes.utils.pytree import Scalar
from jaxes.utils.settings import Settings
from jaxes.wrappers.memory import Memory

# A share must compute at least this many numbers, so that it takes longer than handing it over.
_LEAST_NUMBERS = 2**20
# At least this many rows are evaluated together, since starting an operation costs as much for
# fewer.
_LEAST_ROWS = 4
# The most rounds that are queued ahead. Those that come after the run's end evaluate nothing.
_AHEAD = 32


def sharing(job: Job, state: State, bucket: Bucket, cores: int) -> Sharing | None:
    """Divide the rounds of a run that has `cores` to itself. Return None if that does not pay."""
    objective = job.objective
    row_cost = job.objective.cost.numbers
    if has_effects(job):
        return None
    pieces = min(cores, bucket.block // _LEAST_ROWS, row_cost * bucket.block // _LEAST_NUMBERS)
    # A batched objective and the memory of known points may both compare the rows of a block with
    # each other, so their blocks stay whole.
    if objective.batched or Memory.is_in(state):
        pieces = 1
    rows = -(-bucket.block // max(pieces, 1))
    threads = min(cores, -(-bucket.capacity // rows))
    # Every thread reads the aux of the whole round.
    aux_numbers = bucket.capacity * (len(state.best.aux.values) if state.best.aux else 0)
    pays = threads > 1 and row_cost * rows >= max(_LEAST_NUMBERS, aux_numbers)
    return Sharing(threads, rows, bucket.capacity) if pays else None


def take_turn(
    job: Job,
    variants: Variant,
    packed: Packed,
    shares: list[Outputs],
    thread: Array,
    bucket: Bucket,
    packing: Packing,
    split: Sharing,
    record_rows: int,
) -> tuple[Outputs, Packed, RecordBuffer | None]:
    """Finish the round that has been evaluated, and evaluate one thread's share of the next.

    Args:
        job: The strategy and the traced functions.
        variants: The run's own options and arguments, with a leading axis of length 1.
        packed: The state, the log, and three counts: the number of rows in `shares`, the
            evaluations left in the slice, and the size of the run's next round in any bucket.
        shares: The outputs from the previous turn of each thread.
        thread: The number of this thread.
        bucket: The run's bucket.
        packing: The layout of `packed`.
        split: How a round is divided.
        record_rows: The most evaluations that the slice may record, or 0 for no record.

    Returns:
        The thread's share of the next round, the new `packed`, and the record of the finished
        round. Only thread 0 writes the log, and only its `packed` and its record are used.
    """
    *states_and_logs, (size, evals_left, _) = packing.unpack(packed)
    state, log, variant = jax.tree.map(lambda leaf: leaf[0], (*states_and_logs, variants))
    run = Stepping(job.for_run(variant), bucket, variant.args)
    outputs = in_order(jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *shares))
    buffer_rows = min(record_rows, bucket.capacity) + bucket.block
    buffer = blank_buffer(state, buffer_rows) if record_rows else None
    state, buffer = run.step(state, buffer, size > 0, outputs)

    evals_left -= size
    size_due = jnp.where(evals_left > 0, run.size_if_due(state), 0)
    # The history needs only the last round before each point of its grid, and that of the slice.
    slot = history.slot(state.num_evals)
    last_in_slot = (size_due == 0) | (history.slot(state.num_evals + jnp.uint32(size_due)) > slot)
    unwritten = (size > 0) | ~log.written[slot]
    log = when((thread == 0) & last_in_slot & unwritten, lambda log: run.logged(log, state), log)
    counts = jnp.stack([size_due, evals_left, run.next_size(state)])
    packed = packing.pack((state, log, counts), jnp)
    return run.share(state, size_due, thread, split), packed, buffer


class SharedKernel:
    """Stands in for the kernel of `loop.advance_chunk`, on a chunk of one run that uses shares.

    Args:
        get_kernel: `get_kernel(fn, args, *statics)` returns the kernel of
            `fn(*args, bucket, *statics)`.
        args: Examples of the arguments of `loop.advance_chunk`, up to `slice_evals`.
        bucket: The run's bucket.
        split: How a round is divided.
        record_rows: The most evaluations that a slice may record, or 0 for no record.
    """

    def __init__(
        self, get_kernel: Callable, args: tuple, bucket: Bucket, split: Sharing, record_rows: int
    ) -> None:
        job, states, logs, variants, _, any_int32 = args
        carried = states, logs, np.zeros(3, np.int32)
        self.split = split
        self.packing = Packing.of(carried)
        # Each queued round holds a record of its own, so a record may allow fewer of them.
        self.ahead = np.clip(record_rows // bucket.capacity, 1, _AHEAD) if record_rows else _AHEAD
        self.blank_shares = [blank_share(states, split, np)] * split.num_shares
        args = job, variants, self.packing.pack(carried, np), self.blank_shares, any_int32
        self.turn = get_kernel(take_turn, args, self.packing, split, record_rows)
        self.compile = self.turn.compile

    def __call__(
        self,
        job: Job,
        states: State,
        logs: Log,
        variants: Variant,
        live: Array,
        slice_evals: Scalar,
    ) -> tuple:
        """Take one slice, with the arguments and the results of `loop.advance_chunk`."""
        fixed_args = jax.tree.leaves((job, variants))
        settings = Settings.here()
        buffers = []
        this_thread, *other_threads = jax.device_put(
            list(np.arange(self.split.num_shares, dtype=np.int32)), live.sharding
        )
        # The first turn has no round to finish, so it gets blank shares with a size of 0.
        packed = self.packing.pack((states, logs, np.array([0, slice_evals, 0], np.int32)), np)
        shares = self.blank_shares
        num_turns = 1
        with contextlib.ExitStack() as stack:
            pools = [stack.enter_context(ThreadPoolExecutor(1)) for _ in other_threads]
            while num_turns:
                for _ in range(num_turns):
                    queued = [
                        pool.submit(settings.call, self.turn, fixed_args, packed, shares, thread)
                        for pool, thread in zip(pools, other_threads, strict=True)
                    ]
                    share, packed, buffer = self.turn(fixed_args, packed, shares, this_thread)
                    shares = [share, *(future.result()[0] for future in queued)]
                    buffers.append(buffer)
                # Only this waits for the queued turns. Their counts say how many to queue next.
                states, logs, counts = self.packing.unpack(jax.device_get(packed))
                size_due, evals_left, next_size = counts
                num_turns = size_due and min(-(-evals_left // size_due), self.ahead)
                buffers = [buffer and _joined(buffers)]
        return states, logs, *jax.tree.map(lambda leaf: leaf[None], (buffers[0], next_size))


def _joined(buffers: list) -> RecordBuffer:
    """Concatenate the filled rows of some records on the host."""
    parts = [buffer.rows[: buffer.count] for buffer in jax.device_get(buffers)]
    rows = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    return RecordBuffer(rows, np.int32(len(rows.value)))  # type: ignore[arg-type]
