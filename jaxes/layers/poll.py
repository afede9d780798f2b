"""Checks the answer of a run with integers, categories or constraints.

A *poll*, as in pattern search, takes over some rounds. It evaluates the best point again, which
shows whether there is noise, and then moves each coordinate alone. A run converges only if no such
move gains; otherwise it starts afresh from there. Without noise the best point is the answer, so a
few earlier rounds only repeat it.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS, first_status
from jaxes.core.hooks import Hooks, Wrapper
from jaxes.core.layer import Block, Layer, Told
from jaxes.core.pytree import frozen, select
from jaxes.core.random import Stream
from jaxes.core.space.space import Space
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.layers.moving import from_best

_REPEATS = 8
_LENGTHS = 4  # of the moves to either side
_FIRST_LOOK = 4  # rounds before the first *look*: a poll of one round, which only repeats
_LOOK_SPACING = 8  # the factor from one look to the next
_COUNTED = "best_point", "best_loss", "num_rounds", "num_evals", "num_failed"


@frozen
class Gap:
    """The most by which a repeat has missed the best value."""

    widest: Array

    def merge(self, later: "Gap") -> "Gap":
        return Gap(jnp.maximum(self.widest, later.widest))


@frozen
class Poll(Layer):
    centre: Array
    loss: Array  # there
    row: Array  # the next one
    length: Array  # in rows; 1 for a look, and 0 while no poll is on
    last_look: Array  # its round, or 0
    noisy: Array

    @staticmethod
    def none(state: State) -> "Poll":
        """A leading run axis is kept."""
        zero: Any = np.zeros(np.shape(state.num_rounds), np.uint32)
        return Poll(state.best_point, state.best_loss, zero, zero, zero, zero > 0)

    @property
    def is_on(self) -> Array:
        return self.length > 0

    def wrap(self, strategy: Hooks, state: State) -> Hooks:
        return _Polling(strategy, self, state.space)

    def read(self, state: State, block: Block, extras: Any) -> tuple[Array, Gap]:
        repeats = block.live & (self.row + jnp.uint32(block.rows) < _REPEATS)
        gaps = jnp.where(repeats & (block.losses < jnp.inf), abs(block.losses - self.loss), 0)
        return block.losses, Gap(jnp.max(gaps))

    def revised(self, told: Told, state: State, note: Gap) -> State:
        before, on = told.trial.run, self.is_on
        eps = ROUNDING_ULPS * jnp.finfo(self.loss.dtype).eps
        scale = abs(self.loss) + eps * abs(state.worst_loss - self.loss)  # a minimum may be 0
        noisy = self.noisy | (on & (note.widest > eps * scale))

        # To all else, a poll's round has only spent evaluations and perhaps found a better point.
        kept = {name: getattr(state, name) for name in _COUNTED}
        state = select(on, replace(before, status=jnp.zeros_like(state.status), **kept), state)

        # A poll ends
        row = self.row + jnp.uint32(told.trial.size)
        goes_on = on & (row < self.length) & ~noisy
        last_look = jnp.where(on & ~goes_on, state.num_rounds, self.last_look)
        judges = on & ~goes_on & (self.length > 1) & ~noisy
        gained = state.best_loss < self.loss - eps * abs(self.loss)
        if state.restarts is None:  # with them no run claims to have converged
            state = select(judges & gained, from_best(told.strategy, state), state)

        # A poll begins
        can, claims = (state.best_loss < jnp.inf) & ~noisy, state.status == Status.CONVERGED.value
        due = (state.num_rounds >= _FIRST_LOOK) & (state.num_rounds // _LOOK_SPACING >= last_look)
        whole = _REPEATS + 2 * _LENGTHS * state.space.dimension
        length = jnp.where(claims & can, whole, jnp.uint32(due & can & state.running))
        begun = Poll(state.best_point, state.best_loss, jnp.uint32(0), length, last_look, noisy)
        status = first_status(
            (judges & ~gained, Status.CONVERGED),
            (claims & can, Status.RUNNING),
            (claims, Status.STALLED),
            default=state.status,
        )
        return replace(
            state,
            poll=select(goes_on, replace(self, row=row), begun),
            recommendation=select((last_look > 0) & ~noisy, state.best_point, state.recommendation),
            num_flat_rounds=jnp.where(claims & can, 0, state.num_flat_rounds),
            status=status,
        )


def with_poll(state: State) -> State:
    needed = state.integers is not None or state.limits is not None
    return replace(state, poll=Poll.none(state)) if needed and state.poll is None else state


@dataclasses.dataclass(frozen=True)
class _Polling(Wrapper):
    strategy: Hooks
    poll: Poll
    space: Space

    def _placed(self, search: Any, stream: Stream, rows: Array, points: Array) -> Array:
        poll, n = self.poll, points.shape[1]
        coordinate, move = jnp.divmod(jnp.int32(poll.row) + rows - _REPEATS, 2 * _LENGTHS)
        coordinate = jnp.where(poll.length > 1, coordinate, -1)
        base = self.space.centred(poll.centre)
        moved = coordinate[:, None] == jnp.arange(n, dtype=jnp.int32)[None]
        polled = jnp.where(moved, _moves(self.space, base)[move], base[None])
        return jnp.where(poll.is_on, polled, points)

    def _key_groups(self, search: Any, rows: Array) -> Array:
        return jnp.where(self.poll.is_on, rows, self.strategy._key_groups(search, rows))


def _moves(space: Space, base: Array) -> Array:
    """By move, the new value of each coordinate.

    A real one moves by sigma0 down to √eps of it, an integer by 1, 2, 4 and 8, and a score wins.
    """
    dtype, scales, eps = base.dtype, space.scales, float(jnp.finfo(base.dtype).eps)
    rank = np.repeat(np.arange(_LENGTHS), 2)[:, None]
    sign = np.tile([1, -1], _LENGTHS)[:, None].astype(dtype)
    lengths = space.sigma0 * (eps ** (rank / (2 * (_LENGTHS - 1)))).astype(dtype)
    real = base[None] + sign * jnp.maximum(lengths, ROUNDING_ULPS * eps * abs(base)[None])
    if scales is None or not space.has_integers:
        return real
    whole = scales.pick(space.decode(base))[None] + sign * (2**rank).astype(dtype)
    whole = jnp.where(scales.log[None], jnp.log(jnp.maximum(whole, 1)), whole)
    whole = jnp.where(scales.is_score[None], 1, whole)
    return jnp.where(scales.integer[None], jax.vmap(space.unfolded)(whole), real)
