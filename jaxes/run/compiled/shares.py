"""Spreads the heavy rounds of one run over the cores of a CPU.

XLA runs a loop of small operations, such as an episode, on one core, but calls from different
threads side by side. So in each round several threads each have a *share* of the rows evaluated.
Each call first concludes the last round for itself, since waking a thread takes longer than that.
The threads only queue calls, some rounds ahead of the work.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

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
from jaxes.utils.settings import Settings
from jaxes.wrappers.constraints.queries import guard_of, num_aux_constraints
from jaxes.wrappers.memory import Memory

_LEAST_NUMBERS = 2**20  # in a share, which then outlasts the handing over
_LEAST_ROWS = 4  # that are evaluated together: starting an operation costs as much for fewer
_AHEAD = 32  # rounds at most; those after a run's end evaluate nothing


class Sharing(NamedTuple):
    """A round is cut into pieces of `rows`, which are dealt to the threads in turn."""

    threads: int
    rows: int


def sharing(job: Job, state: State, bucket: Bucket, cores: int) -> Sharing | None:
    """For a run with `cores` to itself. None if its rounds are better left whole."""
    objective, cost = job.objective, job.objective.cost.numbers
    if has_effects(job):
        return None
    parts = min(cores, bucket.block // _LEAST_ROWS, cost * bucket.block // _LEAST_NUMBERS)
    if objective.batched or Memory.is_in(
        state
    ):  # either may set the rows of a block against each other
        parts = 1
    rows = -(-bucket.block // max(parts, 1))
    threads = min(cores, -(-bucket.capacity // rows))
    handed_over = bucket.capacity * (len(state.best.aux.values) if state.best.aux else 0)
    pays = threads > 1 and cost * rows >= max(_LEAST_NUMBERS, handed_over)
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
    recorded: int,
) -> tuple[Outputs, Packed, RecordBuffer | None]:
    """Concludes the round of the `shares`, and evaluates the thread's share of the next one.

    `packed` holds the state, the log, and three counts: the rows in the shares, the evaluations
    left in the slice, and the run's next size on any bucket. Only thread 0's is passed on.
    """
    *chunk, (size, left, _) = packing.unpack(packed)
    state, log, variant = jax.tree.map(lambda leaf: leaf[0], (*chunk, variants))
    run = Stepping(job.for_run(variant), bucket, variant.args)
    outputs = jax.tree.map(lambda *parts: lax.collapse(jnp.stack(parts, axis=1), 0, 3), *shares)
    buffer = (
        blank_buffer(state, min(recorded, bucket.capacity) + bucket.block) if recorded else None
    )
    state, buffer = run.step(state, buffer, size > 0, outputs)

    left -= size
    due, slot = jnp.where(left > 0, run.size_if_due(state), 0), history.slot(state.num_evals)
    last_in_slot = (due == 0) | (history.slot(state.num_evals + jnp.uint32(due)) > slot)
    unwritten = (size > 0) | ~log.written[slot]
    log = when((thread == 0) & last_in_slot & unwritten, lambda log: run.logged(log, state), log)
    packed = packing.pack((state, log, jnp.stack([due, left, run.next_size(state)])), jnp)
    return _share(run, state, due, thread, split), packed, buffer


def _share(run: Stepping, state: State, size: Array, thread: Array, split: Sharing) -> Outputs:
    """A thread's pieces of a round of `size` rows."""
    strategy, stride, zero = run.strategy(state), split.threads * split.rows, jnp.int32(0)

    def add(i: Array, outputs: Outputs) -> Outputs:
        first = i * stride + thread * split.rows
        rows = first + jnp.arange(split.rows, dtype=jnp.int32)
        if strategy.sizes(state).whole:
            points = (
                strategy.sample(state, rows_from(0, run.bucket.block))[0].at[rows].get(mode="clip")
            )
        else:
            points = strategy.sample(state, rows)[0]
        keys = keys_of(strategy, state, rows)
        found = run.evaluator(state)(state.space.decode(points), keys)
        return jax.tree.map(
            lambda pieces, new: pieces.at[i].set(new.astype(pieces.dtype)), outputs, found
        )

    blank = _blank_share(state, run.bucket, split, jnp)
    return lax.fori_loop(zero, num_blocks(size - thread * split.rows, stride), add, blank)


def _blank_share(state: State, bucket: Bucket, split: Sharing, xp: Any) -> Outputs:
    shape, dtype = (
        (-(-bucket.capacity // (split.threads * split.rows)), split.rows),
        state.sign.dtype,
    )
    count = num_aux_constraints(state)
    return Outputs(
        values=xp.zeros(shape, dtype),
        aux=state.best.aux and xp.zeros((*shape, state.best.aux.values.shape[-1]), dtype),
        g=None if count is None else xp.zeros((*shape, count), dtype),
        skipped=xp.zeros(shape, bool) if guard_of(state) else None,
    )


class SharedKernel:
    """Stands in for the kernel of `loop.advance_chunk`, on a chunk of one run."""

    def __init__(
        self, get: Callable, args: tuple, bucket: Bucket, split: Sharing, recorded: int
    ) -> None:
        """`get(fn, args, *statics)` gives the kernel of `fn(*args, bucket, *statics)`."""
        job, states, logs, variants, _, number = args
        whole = states, logs, np.zeros(3, np.int32)
        self.split, self.packing = split, Packing.of(whole)
        self.ahead = np.clip(recorded // bucket.capacity, 1, _AHEAD) if recorded else _AHEAD
        self.blank = [_blank_share(states, bucket, split, np)] * split.threads
        args = job, variants, self.packing.pack(whole, np), self.blank, number
        self.turn = get(take_turn, args, self.packing, split, recorded)
        self.compile = self.turn.compile

    def __call__(
        self, job: Job, states: State, logs: Log, variants: Variant, live: Array, work: Any
    ) -> tuple:
        fixed, settings, buffers = jax.tree.leaves((job, variants)), Settings.here(), []
        own, *others = jax.device_put(
            list(np.arange(self.split.threads, dtype=np.int32)), live.sharding
        )
        packed = self.packing.pack((states, logs, np.array([0, work, 0], np.int32)), np)
        shares, count = self.blank, 1
        with contextlib.ExitStack() as stack:
            helpers = [stack.enter_context(ThreadPoolExecutor(1)) for _ in others]
            while count:
                for _ in range(count):
                    queued = [
                        helper.submit(settings.call, self.turn, fixed, packed, shares, thread)
                        for helper, thread in zip(helpers, others, strict=True)
                    ]
                    share, packed, buffer = self.turn(fixed, packed, shares, own)
                    shares = [share, *(one.result()[0] for one in queued)]
                    buffers.append(buffer)
                states, logs, (due, left, size) = self.packing.unpack(jax.device_get(packed))
                count, buffers = (
                    due and min(-(-left // due), self.ahead),
                    [buffer and _joined(buffers)],
                )
        return states, logs, *jax.tree.map(lambda leaf: leaf[None], (buffers[0], size))


def _joined(buffers: list) -> RecordBuffer:
    parts = [buffer.rows[: buffer.count] for buffer in jax.device_get(buffers)]
    rows = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    return RecordBuffer(rows, np.int32(len(rows.value)))  # type: ignore[arg-type]
