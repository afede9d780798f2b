"""Spreads the expensive rounds of one run over the cores of a CPU.

XLA runs a loop of small operations, such as an episode, on one core, but it runs calls from
different threads side by side. So in each round, several threads each make one call, a *turn*,
which evaluates that thread's *share* of the rows.

Every turn first repeats the update of the previous round for itself, because waking a thread takes
longer than the update does. The threads only queue their calls, some rounds ahead of the work, so
that Python's time overlaps with the evaluations.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.outputs import Outputs
from jaxes.core.record import RecordBuffer
from jaxes.core.rounds import rows_from
from jaxes.core.state import State
from jaxes.core.step import keys_of
from jaxes.run.compiled.buckets import Bucket
from jaxes.run.compiled.placing import has_effects
from jaxes.run.compiled.stepping import Stepping, blank_buffer
from jaxes.run.inputs.variants import Variant
from jaxes.run.job import Job
from jaxes.storage import history
from jaxes.storage.history import Log
from jaxes.utils.batching import num_blocks, when
from jaxes.utils.packing import Packed, Packing
from jaxes.utils.pytree import ArrayModule, Scalar
from jaxes.utils.settings import Settings
from jaxes.wrappers.constraints.queries import guard_of, num_aux_constraints
from jaxes.wrappers.memory import Memory

# A share must compute at least this many numbers, so that it takes longer than handing it over.
_LEAST_NUMBERS = 2**20
# At least this many rows are evaluated together, since starting an operation costs as much for
# fewer.
_LEAST_ROWS = 4
# The most rounds that are queued ahead. Those that come after the run's end evaluate nothing.
_AHEAD = 32


class Sharing(NamedTuple):
    """How a round is divided. It is cut into *pieces*, which are dealt to the threads in turn.

    Attributes:
        threads: The number of threads. The pieces of one thread are its share.
        rows: The number of rows in a piece.
    """

    threads: int
    rows: int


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
    return Sharing(threads, rows) if pays else None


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
    # Interleaving the threads' pieces puts the rows back in order.
    outputs = jax.tree.map(lambda *parts: lax.collapse(jnp.stack(parts, axis=1), 0, 3), *shares)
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
    return _share(run, state, size_due, thread, split), packed, buffer


def _share(run: Stepping, state: State, size: Array, thread: Array, split: Sharing) -> Outputs:
    """Evaluate one thread's pieces of a round of `size` rows."""
    strategy = run.strategy(state)
    spacing = split.threads * split.rows  # From one of the thread's pieces to its next.

    def add_piece(i: Array, outputs: Outputs) -> Outputs:
        first = i * spacing + thread * split.rows
        rows = rows_from(first, split.rows)
        if strategy.sizes(state).whole:  # Such a strategy can only sample all of its rows at once.
            all_points = strategy.sample(state, rows_from(0, run.bucket.block))[0]
            points = all_points.at[rows].get(mode="clip")
        else:
            points = strategy.sample(state, rows)[0]
        keys = keys_of(strategy, state, rows)
        piece = run.evaluator(state)(state.space.decode(points), keys)
        return jax.tree.map(
            lambda pieces, new: pieces.at[i].set(new.astype(pieces.dtype)), outputs, piece
        )

    blank = _blank_share(state, run.bucket, split, jnp)
    num_pieces = num_blocks(size - thread * split.rows, spacing)
    return lax.fori_loop(jnp.int32(0), num_pieces, add_piece, blank)


def _blank_share(state: State, bucket: Bucket, split: Sharing, xp: ArrayModule) -> Outputs:
    """Return zeros for one thread's outputs, with an axis of pieces and an axis of their rows."""
    most_pieces = -(-bucket.capacity // (split.threads * split.rows))
    shape = most_pieces, split.rows
    dtype = state.sign.dtype
    num_constraints = num_aux_constraints(state)
    return Outputs(
        values=xp.zeros(shape, dtype),
        aux=state.best.aux and xp.zeros((*shape, state.best.aux.values.shape[-1]), dtype),
        g=None if num_constraints is None else xp.zeros((*shape, num_constraints), dtype),
        skipped=xp.zeros(shape, bool) if guard_of(state) else None,
    )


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
        self.blank_shares = [_blank_share(states, bucket, split, np)] * split.threads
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
            list(np.arange(self.split.threads, dtype=np.int32)), live.sharding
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
