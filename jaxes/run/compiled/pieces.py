"""Divides the evaluations of a round among several threads or devices.

A round is cut into *pieces* of consecutive rows, which are dealt out in turn. The pieces of one
thread or device are its *share*. Each draws and evaluates only the points of its own share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.outputs import Outputs
from jaxes.core.rounds import rows_from
from jaxes.core.state import State
from jaxes.core.step import Evaluate, keys_of
from jaxes.core.wrapper import RoundStrategy
from jaxes.utils.batching import num_blocks
from jaxes.utils.pytree import ArrayModule
from jaxes.wrappers.constraints.queries import guard_of, num_aux_constraints


class Sharing(NamedTuple):
    """How the rounds of a bucket are divided.

    Attributes:
        num_shares: The number of threads or devices.
        rows: The number of rows in a piece.
        capacity: The number of rows in the bucket's largest round.
    """

    num_shares: int
    rows: int
    capacity: int


def evaluate_share(
    strategy: RoundStrategy,
    state: State,
    evaluate: Evaluate,
    size: Array,
    index: Array,
    split: Sharing,
) -> Outputs:
    """Evaluate share number `index` of a round of `size` rows, one piece after another."""
    spacing = split.num_shares * split.rows  # From one of the share's pieces to its next.

    def add_piece(i: Array, outputs: Outputs) -> Outputs:
        rows = rows_from(i * spacing + index * split.rows, split.rows)
        if strategy.sizes(state).whole:  # Such a strategy can only sample all of its rows at once.
            all_points = strategy.sample(state, rows_from(0, split.capacity))[0]
            points = all_points.at[rows].get(mode="clip")
        else:
            points = strategy.sample(state, rows)[0]
        piece = evaluate(state.space.decode(points), keys_of(strategy, state, rows))
        return jax.tree.map(
            lambda pieces, new: pieces.at[i].set(new.astype(pieces.dtype)), outputs, piece
        )

    num_pieces = num_blocks(size - index * split.rows, spacing)
    return lax.fori_loop(jnp.int32(0), num_pieces, add_piece, blank_share(state, split, jnp))


def blank_share(state: State, split: Sharing, xp: ArrayModule) -> Outputs:
    """Return zeros for a share's outputs, with an axis of pieces and an axis of their rows."""
    most_pieces = -(-split.capacity // (split.num_shares * split.rows))
    shape = most_pieces, split.rows
    dtype = state.sign.dtype
    num_constraints = num_aux_constraints(state)
    return Outputs(
        values=xp.zeros(shape, dtype),
        aux=state.best.aux and xp.zeros((*shape, state.best.aux.values.shape[-1]), dtype),
        g=None if num_constraints is None else xp.zeros((*shape, num_constraints), dtype),
        skipped=xp.zeros(shape, bool) if guard_of(state) else None,
    )


def in_order(shares: Outputs) -> Outputs:
    """Return a round's outputs by row, from outputs by piece, by share and by row of the piece."""
    return jax.tree.map(lambda column: lax.collapse(column, 0, 3), shares)
