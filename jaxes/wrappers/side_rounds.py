"""Helpers for a wrapper that borrows a round from the search, to evaluate points of its own."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS
from jaxes.core.rounds import Block
from jaxes.core.state import State
from jaxes.utils.pytree import frozen


def counted_only(before: State, after: State) -> State:
    """Undo a round, except that its evaluations count and may have found a better point."""
    return replace(
        before,
        best=after.best,
        num_rounds=after.num_rounds,
        num_evals=after.num_evals,
        num_failed=after.num_failed,
        status=jnp.zeros_like(after.status),  # This is `Status.RUNNING`.
    )


@frozen
class RepeatGap:
    """The most by which a repeated evaluation has differed from the run's best loss."""

    widest: Array

    @staticmethod
    def of(state: State, block: Block, repeats: Array) -> "RepeatGap":
        """Measure the gap in those rows of a block that are marked as `repeats`."""
        succeeded = repeats & (block.losses < jnp.inf)
        return RepeatGap(jnp.max(jnp.where(succeeded, abs(block.losses - state.best.loss), 0)))

    def merge(self, later: "RepeatGap") -> "RepeatGap":
        """Join this gap with that of the next block."""
        return RepeatGap(jnp.maximum(self.widest, later.widest))

    def shows_noise(self, before: State) -> Array:
        """Return whether the gap is wider than rounding explains."""
        eps = ROUNDING_ULPS * jnp.finfo(self.widest.dtype).eps
        # The best loss may be 0, so the range of the run's losses enters the scale too.
        scale = abs(before.best.loss) + eps * abs(before.worst_loss - before.best.loss)
        return self.widest > eps * scale
