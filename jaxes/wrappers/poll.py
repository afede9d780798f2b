"""Checks the answer of a run before it ends.

A *poll*, as in pattern search, takes over some rounds. It evaluates the best point again, which
shows whether there is noise, and then moves each coordinate alone. A run converges only if no such
move gains; otherwise it starts afresh from there.

With integers or constraints the mean is a poor answer, and without noise the best point serves. So
such a run also takes a few *looks*: single rounds that only repeat that point.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Algorithm, AlgorithmAdapter
from jaxes.core.endings import ROUNDING_ULPS, first_status, has_gained
from jaxes.core.moving import FRESH_STEP, search_again
from jaxes.core.random import Stream
from jaxes.core.state import POLL_ROWS, State
from jaxes.core.status import Status
from jaxes.core.wrapper import Block, Layer, Told
from jaxes.lowrank.factors import Factors
from jaxes.space.space import Space
from jaxes.utils.batching import when
from jaxes.utils.pytree import Scalar, frozen, optional, select

_REPEATS = 8
_LENGTHS = 4  # of the moves to either side
_FIRST_LOOK = 4  # rounds before it
_LOOK_SPACING = 8  # the factor from one look to the next
_RETRIES = 12  # fresh searches in a row that gain nothing, before a run with integers ends
_COUNTED = "best_point", "best_loss", "aux", "memory", "num_rounds", "num_evals", "num_failed"


@frozen
class Gap:
    """The most by which a repeat has missed the best value."""

    widest: Array

    def merge(self, later: "Gap") -> "Gap":
        return Gap(jnp.maximum(self.widest, later.widest))


@frozen
class Looks:
    is_on: Array
    last: Array  # the round of the latest look or poll, or 0
    noisy: Array
    num_vain: Array  # searches that have ended since the last gain
    point: Array | None = optional()  # to repeat, if `aux_constraints` choose it

    def after(self, state: State, looked: Array, noisy: Array) -> "Looks":
        last, noisy = jnp.where(looked, state.num_rounds, self.last), self.noisy | noisy
        due = (state.num_rounds >= _FIRST_LOOK) & (state.num_rounds // _LOOK_SPACING >= last)
        return replace(
            self, is_on=due & (state.best_loss < jnp.inf) & ~noisy, last=last, noisy=noisy
        )


@dataclasses.dataclass(frozen=True)
class Poll(Layer):
    def wrap(self, strategy: Algorithm, state: State) -> Algorithm:
        return _Polling(strategy, state)

    def read(self, state: State, block: Block, extras: Any) -> tuple[Array, Gap]:
        repeats, failed = block.live & (_move_of(state, block.rows) < 0), block.losses == jnp.inf
        gap = jnp.max(jnp.where(repeats & ~failed, abs(block.losses - state.best_loss), 0))
        gone = (jnp.sum(repeats & failed) >= _REPEATS) & ~jnp.any(repeats & ~failed)
        return block.losses, Gap(jnp.where(gone & (state.polled_status > 0), jnp.inf, gap))

    def revised(self, told: Told, state: State, note: Gap) -> State:
        before, looks, on = told.trial.run, state.looks, _takes_over(told.trial.run)
        eps, loss = ROUNDING_ULPS * jnp.finfo(note.widest.dtype).eps, before.best_loss
        scale = abs(loss) + eps * abs(before.worst_loss - loss)  # a minimum may be 0
        noisy, gained = on & (note.widest > eps * scale), has_gained(before, state)

        # To all else, such a round has only spent evaluations and perhaps found a better point.
        kept = {name: getattr(state, name) for name in _COUNTED}
        state = select(on, replace(before, status=jnp.zeros_like(state.status), **kept), state)
        if looks is not None:
            looks = looks.after(state, on, noisy)
            answer = select((looks.last > 0) & ~looks.noisy, state.best_point, state.recommendation)
            state = replace(state, looks=looks, recommendation=answer)
        return state if state.restarts else _polled(told, state, noisy, gained)


def _polled(told: Told, state: State, noisy: Array, gained: Array) -> State:
    """A poll begins where the run would end, and ends at the first sign of noise or of a gain."""
    before, looks, size = told.trial.run, state.looks, jnp.int32(told.trial.size)
    polls, num_moves = before.polled_status > 0, 2 * _LENGTHS * state.space.dimension
    stalls, sound = polls & noisy, polls & ~noisy
    complete, again = sound & (_move_of(before, size) >= num_moves), sound & gained
    ends = (state.status == Status.CONVERGED.value) | (state.status == Status.STALLED.value)
    begins = ends & (state.best_loss < jnp.inf) & (True if looks is None else ~looks.noisy)
    status = first_status(
        (begins, state.status),
        (ends | stalls, Status.STALLED),
        (complete, before.polled_status),
        default=state.status,
    )

    # Where several integers must change at once, no poll finds the way, but a new search may.
    if state.integers is not None:
        known = begins & ~gained & (looks.num_vain > 0)  # this point has had its poll
        num_vain = jnp.where(gained, 0, looks.num_vain + jnp.uint32(complete | known))
        begins, again = begins & ~known, again | ((complete | known) & (num_vain <= _RETRIES))
        state = replace(state, looks=replace(looks, num_vain=num_vain))

    count = state.num_flat_rounds + jnp.uint32(jnp.where(polls, size, 0))
    count = jnp.where(begins, jnp.uint32(state.status) * POLL_ROWS, count)
    state = replace(
        state,
        status=jnp.where(begins, Status.RUNNING.value, status),
        num_flat_rounds=jnp.where(complete | stalls, 0, count),
        recommendation=select(complete, state.best_point, state.recommendation),
    )
    step = jnp.where(gained, FRESH_STEP, jnp.ones_like(state.sign))
    return select(again, search_again(told.strategy, state, state.best_point, step), state)


def with_poll(state: State) -> State:
    """A leading run axis is kept. With restarts no run ends by itself, so only looks are left."""
    if state.looks is None and (state.integers or state.limits):
        zero: Any = np.zeros(np.shape(state.num_rounds), np.uint32)
        state = replace(state, looks=Looks(zero > 0, zero, zero > 0, zero))
    if state.limits and state.limits.checks and state.looks.point is None:
        state = replace(state, looks=replace(state.looks, point=state.recommendation))
    return replace(state, poll=Poll() if state.looks or not state.restarts else None)


def _takes_over(state: State) -> Array:
    return (state.polled_status > 0) | (state.looks is not None and state.looks.is_on)


def _move_of(state: State, rows: Scalar) -> Array:
    """Counted through the coordinates, and negative for a repeat."""
    moves = jnp.int32(state.num_flat_rounds % POLL_ROWS) + rows - _REPEATS
    return jnp.where(state.polled_status > 0, moves, -1)


@dataclasses.dataclass(frozen=True)
class _Polling(AlgorithmAdapter):
    strategy: Algorithm
    run: State

    def _placed(self, search: Any, stream: Stream, rows: Array, points: Array) -> Array:
        return when(
            _takes_over(self.run), lambda like: self._polled(rows, like), points, cheap=True
        )

    def _polled(self, rows: Array, like: Any) -> Any:
        coordinate, move = jnp.divmod(_move_of(self.run, rows), 2 * _LENGTHS)
        looks, base = self.run.looks, self.run.best_point
        if looks is not None and looks.point is not None:
            base = jnp.where(looks.is_on, looks.point, base)
        base = self.run.space.centred(base)
        if isinstance(like, Factors):
            at = base[coordinate, None]
            lengths = jax.vmap(lambda x, m: _moved(self.run.space, x, m[None])[0])(at, move) - at
            return like.moves_from(base, coordinate, lengths[:, 0])
        moved = coordinate[:, None] == jnp.arange(len(base), dtype=jnp.int32)[None]
        return jnp.where(moved, _moved(self.run.space, base, move), base[None])

    def _key_groups(self, search: Any, rows: Array) -> Array:
        return jnp.where(_takes_over(self.run), rows, self.strategy._key_groups(search, rows))


def _moved(space: Space, base: Array, moves: Array) -> Array:
    """For each of the `moves`, the new value of each coordinate.

    A real one moves by sigma0 down to √eps of it, an integer by 1, 2, 4 and 8, and a score wins.
    """
    dtype, scales, eps = base.dtype, space.scales, float(jnp.finfo(base.dtype).eps)
    rank, sign = (moves[:, None] // 2), (1 - 2 * (moves[:, None] % 2)).astype(dtype)
    lengths = space.sigma0 * jnp.asarray(np.geomspace(1, eps**0.5, _LENGTHS), dtype)[rank]
    real = base[None] + sign * jnp.maximum(lengths, ROUNDING_ULPS * eps * abs(base)[None])
    if scales is None or not space.has_integers:
        return real
    whole = scales.pick(space.decode(base))[None] + sign * (1 << rank).astype(dtype)
    whole = jnp.where(scales.log[None], jnp.log(jnp.maximum(whole, 1)), whole)
    whole = jnp.where(scales.is_score[None], 1, whole)
    return jnp.where(scales.integer[None], jax.vmap(space.unfolded)(whole), real)
