"""Remembers values, so that a run without noise pays for no point twice.

A row that repeats a remembered point gets that point's value, and is neither evaluated nor counted.
Only a repeat can show noise, so a few repeats of the best point are still paid for.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.endings import ROUNDING_ULPS, has_seen_only_ties
from jaxes.core.random import threefry
from jaxes.core.rounds import Block, EvaluatedRound, Sizes, Summaries
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.status import Status
from jaxes.core.wrapper import NoiseEvidence, Wrapper
from jaxes.utils.pytree import AnyArray, frozen

SIZE = 2048  # The memory holds this many of the latest evaluations.
_FIRST_CHECKS = 32  # One more repeat is paid for each time that the evaluations double from here.
_CHECKS_IF_TIED = 16  # Up to this many more are paid for if values often tie with the best one.
_MOST_BARREN = 3000  # A run stalls after this many free rounds in a row, which no budget would end.


class ReusesValues:
    """Marks an algorithm whose runs get the `Memory` wrapper."""


@frozen
class MemoryState:
    """A ring buffer of the latest evaluations.

    Attributes:
        digests: A hash of 64 bits for each point.
        losses: The loss of each point, or NaN in an empty slot.
        count: How many evaluations have ever been added.
        num_checks: How many repeats were paid for, to look for noise.
        gap: The most by which such a repeat has differed. Once it is above 0, nothing is reused.
        num_barren: The latest rounds in a row that made no evaluation.
    """

    digests: Array
    losses: Array
    count: Array
    num_checks: Array
    gap: Array
    num_barren: Array

    def with_warm_points(self, x: Array, losses: Array) -> "MemoryState":
        """Add points that were evaluated before the run, in the user's coordinates."""
        return self.added(_digests(x[-SIZE:]), losses[-SIZE:], ~jnp.isnan(losses[-SIZE:]))

    def without_failures(self, runs: np.ndarray) -> "MemoryState":
        """Forget the failures of the marked `runs`, whose objective may have been mended."""
        losses: AnyArray = np.where(runs[:, None] & (self.losses == np.inf), np.nan, self.losses)
        return replace(self, losses=losses)

    def added(self, digests: Array, losses: Array, is_new: Array) -> "MemoryState":
        """Store the rows that are marked as new, over the oldest entries."""
        counts = self.count + jnp.cumsum(is_new, dtype=jnp.uint32)
        slots = jnp.where(is_new, (counts - 1) % SIZE, SIZE)
        return replace(
            self,
            digests=self.digests.at[slots].set(digests, mode="drop"),
            losses=self.losses.at[slots].set(losses, mode="drop"),
            count=counts[-1],
        )

    def looked_up(self, digests: Array) -> tuple[Array, Array]:
        """Return each point's stored loss, or +inf, and how often it has been evaluated."""
        same = _equal(digests, self.digests) & ~jnp.isnan(self.losses)[None]
        losses = jnp.min(jnp.where(same, self.losses[None], jnp.inf), axis=1)
        return losses, jnp.sum(same, axis=1, dtype=jnp.int32)


class _Summary(NamedTuple):
    """The memory with a round's evaluations, and how many of its rows were free."""

    memory: MemoryState
    num_free: Array
    num_free_failures: Array


class Memory(Wrapper[MemoryState]):
    """Supplies the values of points that the run has evaluated before."""

    name = "memory"

    @classmethod
    def added_to(cls, state: State) -> State:
        """Return a new run with an empty memory."""
        empty = MemoryState(
            digests=jnp.zeros((SIZE, 2), jnp.uint32),
            losses=jnp.full(SIZE, jnp.nan, state.sign.dtype),
            count=jnp.uint32(0),
            num_checks=jnp.uint32(0),
            gap=jnp.zeros((), state.sign.dtype),
            num_barren=jnp.uint32(0),
        )
        return cls.with_own(state, empty)

    def sizes(self, state: State, budget: int = MAX_EVALS + 1) -> Sizes:
        """Rounds are held whole, since a row may repeat another row of the same round."""
        return self.inner.sizes(state, budget)._replace(whole=True)

    def known_rows(self, state: State, x: Array) -> Array:
        own = self.own(state)
        dtype = own.losses.dtype
        digests = _digests(x)
        losses, times = own.looked_up(digests)
        repeats_earlier_row = jnp.any(jnp.tril(_equal(digests, digests), -1), axis=1)

        # The more points tie with the best one, the less a repeat that ties rules out noise.
        count = own.count.astype(dtype)
        num_ties = jnp.sum(own.losses == state.best.loss, dtype=dtype)
        tied_share = jnp.maximum(num_ties - times.astype(dtype), 0) / jnp.clip(count, 1, SIZE)
        more_checks = jnp.floor(_CHECKS_IF_TIED * tied_share)
        may_check = jnp.log2(1 + count / _FIRST_CHECKS) + more_checks >= own.num_checks.astype(
            dtype
        )
        is_check = may_check & (losses == state.best.loss) & (times.astype(dtype) < 2 + more_checks)

        # A failure may be an accident, so it counts as known only once it has happened twice.
        is_stored = (times > jnp.int32(losses == jnp.inf)) & ~is_check
        return (is_stored | repeats_earlier_row) & (own.num_checks > 0) & (own.gap == 0)

    def noise(self, state: State) -> NoiseEvidence:
        own = self.own(state)
        inner = self.inner.noise(state)
        return inner._replace(
            seen=inner.seen | (own.gap > 0), sought=inner.sought | (own.num_checks > 0)
        )

    def forgotten(self, state: State, point: Array) -> State:
        return self.added_to(self.inner.forgotten(state, point))

    def reopened(self, state: State) -> State:
        """The objective may change from now on, which only values that are paid for can show."""
        return self.added_to(self.inner.reopened(state))

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        own = self.own(state)
        digests = _digests(state.space.decode(block.points))
        recalled = block.outputs.recalled
        is_free = block.live & (False if recalled is None else recalled)
        is_paid = block.live & ~is_free

        # A free row takes its loss from the memory, or from an equal row that was paid for.
        stored, _ = own.looked_up(digests)
        twins = _equal(digests, digests) & is_paid[None]
        copied = jnp.min(jnp.where(twins, block.losses[None], jnp.inf), axis=1)
        losses = jnp.where(is_free, jnp.minimum(stored, copied), block.losses)

        is_check = is_paid & (stored < jnp.inf) & (losses < jnp.inf)
        gaps = abs(losses - stored)
        rounding = ROUNDING_ULPS * jnp.finfo(losses.dtype).eps * abs(stored)
        memory = replace(
            own.added(digests, losses, is_paid),
            num_checks=own.num_checks + jnp.sum(is_check, dtype=jnp.uint32),
            gap=jnp.maximum(own.gap, jnp.max(jnp.where(is_check & (gaps > rounding), gaps, 0))),
        )
        summary = _Summary(
            memory,
            num_free=jnp.sum(is_free, dtype=jnp.uint32),
            num_free_failures=jnp.sum(is_free & (losses == jnp.inf), dtype=jnp.uint32),
        )
        losses, summaries = self.inner.read(state, block._replace(losses=losses))
        return losses, summaries | {self.name: summary}

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        own = self.own(state)
        summary = evaluated.summaries[self.name]
        evaluated = replace(
            evaluated,
            num_free=summary.num_free,
            num_free_failures=summary.num_free_failures,
            repeat_gap=own.gap,
        )
        new = self.inner.update(state, evaluated)
        num_barren = jnp.where(new.num_evals > state.num_evals, 0, own.num_barren + 1)
        stalls = new.running & (num_barren >= _MOST_BARREN) & ~self.inner.is_polling(new)
        ending = jnp.where(has_seen_only_ties(new), Status.FLAT.value, Status.STALLED.value)
        new = replace(new, status=jnp.where(stalls, ending, new.status))
        return self.with_own(new, replace(summary.memory, num_barren=num_barren))


def _digests(x: Array) -> Array:
    """Hash each row to two words of 32 bits. The zeros of either sign get the same hash."""
    words = lax.bitcast_convert_type(jnp.where(x == 0, 0, x), jnp.uint32).reshape(len(x), -1)
    places = jnp.arange(words.shape[1], dtype=jnp.uint32)[None]
    halves = threefry(jnp.zeros(2, jnp.uint32), words, places)
    return jnp.stack([jnp.sum(half, axis=1, dtype=jnp.uint32) for half in halves], axis=1)


def _equal(some: Array, others: Array) -> Array:
    """Compare each of some digests with each of the others."""
    return (some[:, None, 0] == others[None, :, 0]) & (some[:, None, 1] == others[None, :, 1])
