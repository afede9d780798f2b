"""The pure functions behind `ask`, `tell` and `recenter`, for a loop that the user writes.

There the user decides when to stop. A status only reports, and the search goes on after it.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import first_status
from jaxes.core.moving import FRESH_STEP
from jaxes.core.outputs import Outputs
from jaxes.core.rounds import rows_from
from jaxes.core.search import replaced, step_size
from jaxes.core.state import Batch, Info, State
from jaxes.core.status import Status
from jaxes.core.step import describe, keys_of, step
from jaxes.core.wrapper import RoundStrategy
from jaxes.utils.batching import when
from jaxes.utils.pytree import select

_RECENTRED_STREAM = 248  # This fork of the run's stream is one that no algorithm takes.


def ask(strategy: RoundStrategy, state: State, capacity: int) -> Batch:
    """Return the next round as a batch of `capacity` rows, for the user to evaluate."""
    rows = rows_from(0, capacity)
    size = strategy.round_size(state)
    points, draws = strategy.sample(state, rows)
    x = state.space.decode(points)
    mask = (rows < size) & (size <= capacity) & ~_is_invalid(state)
    known = strategy.known_rows(state, x)
    return Batch(
        x=state.space.layout.unflatten(x, constants=False),
        mask=mask if known is None else mask & ~known,
        keys=keys_of(strategy, state, rows),
        points=points,
        draws=draws,
        stream=state.stream,
    )


def tell(strategy: RoundStrategy, state: State, batch: Batch, values: Array) -> tuple[State, Info]:
    """Take the step whose batch the user has evaluated, or refuse the batch with a status."""
    status = first_status(
        (_is_invalid(state), state.status),
        (jnp.any(batch.stream.key != state.stream.key), Status.STALE_BATCH),
        (strategy.round_size(state) > len(values), Status.CAPACITY_EXCEEDED),
        default=Status.RUNNING,
    )
    new, _ = step(
        strategy,
        replace(state, status=status),
        Outputs(values, recalled=~batch.mask),
        capacity=len(values),
        block=len(values),
        active=status == Status.RUNNING.value,
        sample=(batch.points, batch.draws),
    )
    has_ended = ~new.running & ~_is_invalid(new)
    # A search that has converged is polled again and again, and meanwhile keeps its status.
    keeps_status = ~state.running & strategy.is_polling(new) & (new.status == Status.RUNNING.value)
    status = jnp.where(keeps_status, state.status, new.status)
    new = replace(when(has_ended, strategy.reopened, new, cheap=True), status=status)
    return new, describe(strategy, new, state)


def recentred(strategy: RoundStrategy, state: State, x: Array, sigma: Array | None) -> State:
    """Return the run centred on the user's flat `x`, which is first clipped to the bounds."""
    space = state.space
    sides = space.scales or space.box
    point = space.encode(x if sides is None else jnp.clip(x, sides.lower, sides.upper))
    old_sigma = step_size(state.search)
    if sigma is None:  # The steps of a search that has ended may be too short to lead anywhere.
        sigma = jnp.maximum(old_sigma, jnp.where(state.running, 0, FRESH_STEP * space.sigma0))
    factor = jnp.asarray(sigma, old_sigma.dtype) / old_sigma
    is_valid = jnp.all(jnp.isfinite(point)) & jnp.isfinite(factor) & (factor > 0)
    search = replaced(state.search, sigma=factor * state.search.sigma)
    new = strategy.forgotten(replace(state, search=search), point)
    # With other random numbers, a batch that was asked for before is refused as stale.
    seed = state.stream.fork(_RECENTRED_STREAM)
    return replace(
        select(is_valid, new, state),
        random=replace(state.random, seed=seed),
        status=first_status((is_valid, Status.RUNNING), default=Status.INVALID_INPUT),
    )


def _is_invalid(state: State) -> Array:
    return state.status == Status.INVALID_INPUT.value
