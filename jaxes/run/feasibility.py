"""Holds the points that runs begin with against the call's constraints."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.space.space import Start
from jaxes.wrappers.constraints.queries import guard_of
from jaxes.wrappers.constraints.repair import Repair
from jaxes.wrappers.constraints.wrapper import Constraints
from jaxes.wrappers.warm_start import as_searched, with_best_feasible

# The constraints' values by run and point, from flat points in the user's coordinates
AtPoints = Callable[[np.ndarray], np.ndarray]
_SLACK_ULPS, _NUDGES = 64, 16


def require_safe_start(states: State, at: AtPoints) -> None:
    guard = jax.tree.map(np.asarray, guard_of(states))
    g = at(guard.safe[:, None])[:, 0]
    for run, i in np.argwhere(guard.hard & ~(g <= 0))[:1]:
        raise ValueError(
            f"keep_feasible needs a feasible x0, but constraints(x0)[{i}] is {g[run, i]:g}. To "
            "find one, first minimise the sum of the constraints' positive parts."
        )


def require_same_constraints(states: State, at: AtPoints) -> None:
    """Points that a run holds for feasible must still be, give or take rounding."""
    x = np.asarray(_held(states))
    g, was_feasible = at(x), np.all(_repair_of(states).at_anchor <= 0, axis=1)
    violated = was_feasible[:, None, None] & ~(g <= 0)
    if violated.any():  # another program may round x or g differently, so try points beside them
        nudges = np.random.default_rng(0).uniform(-1, 1, (_NUDGES, 1, 1, x.shape[-1]))
        nudges = (nudges * _SLACK_ULPS * np.finfo(x.dtype).eps * (x % 1 != 0)).astype(x.dtype)
        reach = abs(x).max(axis=-1, keepdims=True)
        violated &= ~np.any([at(x + reach * nudge) <= 0 for nudge in nudges], axis=0)
    for run, point, i in np.argwhere(violated)[:1]:
        raise ValueError(
            "The run to go on had other constraints than this call: at a point that met them, "
            f"constraints(x)[{i}] is now {g[run, point, i]:g}. Start a new run from its x."
        )


def _repair_of(state: State) -> Repair:
    repair = Constraints.own(state).repair
    assert repair is not None
    return repair


@jax.jit
@jax.vmap
def _held(state: State) -> Array:
    points = state.recommendation, state.best.point, _repair_of(state).anchor
    return state.space.decode(jnp.stack(points))


def with_warm_points(states: State, warm: tuple, at: AtPoints) -> State:
    g = at(np.asarray(jax.vmap(as_searched, (0, None))(states, warm[0])))
    return jax.vmap(with_best_feasible, (0, None, None, 0))(
        states, warm[0], warm[1], jnp.asarray(g)
    )


def begun_under_jit(state: State, start: Start, at: Callable[[Array], Array]) -> State:
    """`with_warm_points` and `require_safe_start` for one traced run, where nothing can raise."""
    if start.warm:
        state = with_best_feasible(state, *start.warm, at(as_searched(state, start.warm[0])))
    guard = guard_of(state)
    unsafe = guard is not None and guard.bars(at(start.x[None]))[0]
    return replace(state, status=jnp.where(unsafe, Status.INVALID_INPUT.value, state.status))
