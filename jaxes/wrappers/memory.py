"""Remembers values, so that a run without noise pays for no point twice.

A row that repeats a remembered point gets its value, and is neither evaluated nor counted. Only a
repeat can show noise, so a few repeats of the best point are still paid for.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.endings import ROUNDING_ULPS
from jaxes.core.random import threefry
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.wrapper import Block, Layer, Told
from jaxes.utils.pytree import frozen

SIZE = 2048  # the latest evaluations
_FIRST_CHECKS = 32  # evaluations: one more repeat is paid for each time that they double from here
# Further ones if all values tie with the best, since repeats then tie by chance
_CHECKS_IF_TIED = 16
_MOST_BARREN = 3000  # rounds in a row without an evaluation, which no budget would end


class ReusesValues:
    """A strategy whose runs have a `Memory`."""


def _digests(x: Array) -> Array:
    """64 bits for each row."""
    words = lax.bitcast_convert_type(jnp.where(x == 0, 0, x), jnp.uint32).reshape(len(x), -1)
    places = jnp.arange(words.shape[1], dtype=jnp.uint32)[None]
    halves = threefry(jnp.zeros(2, jnp.uint32), words, places)
    return jnp.stack([jnp.sum(half, axis=1, dtype=jnp.uint32) for half in halves], axis=1)


def _equal(some: Array, others: Array) -> Array:
    return (some[:, None, 0] == others[None, :, 0]) & (some[:, None, 1] == others[None, :, 1])


@frozen
class Memory(Layer):
    digests: Array
    losses: Array  # NaN in an empty slot
    count: Array  # of all that was ever added
    num_checks: Array  # repeats that were paid for
    gap: Array  # the most by which one differed from the stored value; 0 without noise
    num_barren: Array

    @staticmethod
    def empty(dtype: np.dtype) -> "Memory":
        digests, zero = jnp.zeros((SIZE, 2), jnp.uint32), jnp.uint32(0)
        return Memory(
            digests, jnp.full(SIZE, jnp.nan, dtype), zero, zero, jnp.zeros((), dtype), zero
        )

    def with_warm(self, x: Array, losses: Array) -> "Memory":
        return self._added(_digests(x[-SIZE:]), losses[-SIZE:], ~jnp.isnan(losses[-SIZE:]))

    def without_failures(self, runs: np.ndarray) -> "Memory":
        """In these `runs`, whose objective may have been mended. In NumPy."""
        losses: Any = np.where(runs[:, None] & (self.losses == np.inf), np.nan, self.losses)
        return replace(self, losses=losses)

    def _added(self, digests: Array, losses: Array, new: Array) -> "Memory":
        counts = self.count + jnp.cumsum(new, dtype=jnp.uint32)
        slots = jnp.where(new, (counts - 1) % SIZE, SIZE)
        return replace(
            self,
            digests=self.digests.at[slots].set(digests, mode="drop"),
            losses=self.losses.at[slots].set(losses, mode="drop"),
            count=counts[-1],
        )

    def _looked_up(self, digests: Array) -> tuple[Array, Array]:
        """The loss of each, or +inf; and how often it was evaluated."""
        same = _equal(digests, self.digests) & ~jnp.isnan(self.losses)[None]
        losses = jnp.min(jnp.where(same, self.losses[None], jnp.inf), axis=1)
        return losses, jnp.sum(same, axis=1, dtype=jnp.int32)

    def knows(self, state: State, x: Array) -> Array:
        """A failure may be an accident, so it takes two."""
        digests, dtype = _digests(x), self.losses.dtype
        losses, times = self._looked_up(digests)
        again = jnp.any(jnp.tril(_equal(digests, digests), -1), axis=1)  # within the round

        count, ties = self.count.astype(dtype), jnp.sum(self.losses == state.best_loss, dtype=dtype)
        others = jnp.maximum(ties - times.astype(dtype), 0) / jnp.clip(count, 1, SIZE)
        doubt = jnp.floor(_CHECKS_IF_TIED * others)
        allowed = jnp.log2(1 + count / _FIRST_CHECKS) + doubt >= self.num_checks.astype(dtype)
        checks = allowed & (losses == state.best_loss) & (times.astype(dtype) < 2 + doubt)
        stored = (times > jnp.int32(losses == jnp.inf)) & ~checks
        return (stored | again) & (self.num_checks > 0) & (self.gap == 0)

    def read(self, state: State, block: Block, extras: Any) -> tuple[Array, Any]:
        digests, recalled = _digests(state.space.decode(block.points)), block.outputs.recalled
        free = block.live & (False if recalled is None else recalled)
        stored, paid = self._looked_up(digests)[0], block.live & ~free
        twins = _equal(digests, digests) & paid[None]
        copied = jnp.min(jnp.where(twins, block.losses[None], jnp.inf), axis=1)
        losses = jnp.where(free, jnp.minimum(stored, copied), block.losses)

        checks, gaps = paid & (stored < jnp.inf) & (losses < jnp.inf), abs(losses - stored)
        slack = ROUNDING_ULPS * jnp.finfo(losses.dtype).eps * abs(stored)
        new = replace(
            self._added(digests, losses, paid),
            num_checks=self.num_checks + jnp.sum(checks, dtype=jnp.uint32),
            gap=jnp.maximum(self.gap, jnp.max(jnp.where(checks & (gaps > slack), gaps, 0))),
        )
        counts = (jnp.sum(rows, dtype=jnp.uint32) for rows in (free, free & (losses == jnp.inf)))
        return losses, (new, *counts)

    def concluded(self, told: Told, state: State, note: Any) -> State:
        new, num_free, num_failed = note
        counts = {
            "num_evals": state.num_evals - num_free,
            "num_failed": state.num_failed - num_failed,
        }
        return replace(state, memory=new, **counts)

    def revised(self, told: Told, state: State, note: Any) -> State:
        num_barren = jnp.where(state.num_evals > told.trial.run.num_evals, 0, self.num_barren + 1)
        spent = state.running & (num_barren >= _MOST_BARREN)
        status = jnp.where(spent, Status.STALLED.value, state.status)
        return replace(state, memory=replace(state.memory, num_barren=num_barren), status=status)
