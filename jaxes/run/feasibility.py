"""Checks the points that runs begin with against the call's constraints.

These points are x0, the points of a warm start, and those that a resumed run has stored. As
elsewhere, `g` stands for the values of the constraints, and g ≤ 0 is feasible.
"""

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

# A function from flat points in the user's coordinates to the values of the constraints. Both
# arrays are indexed by run and then by point.
AtPoints = Callable[[np.ndarray], np.ndarray]
_SLACK_ULPS = 64  # Rounding may move a point by this many units in the last place.
_NUDGES = 16  # This many random points are tried within that distance.


def require_safe_start(states: State, constraints_at: AtPoints) -> None:
    """Raise an error if the x0 of a run violates a constraint that `keep_feasible` names."""
    guard = jax.tree.map(np.asarray, guard_of(states))
    g = constraints_at(guard.safe[:, None])[:, 0]
    for run, i in np.argwhere(guard.hard & ~(g <= 0))[:1]:
        raise ValueError(
            f"keep_feasible needs a feasible x0, but constraints(x0)[{i}] is {g[run, i]:g}. To "
            "find one, first minimise the sum of the constraints' positive parts."
        )


def require_same_constraints(states: State, constraints_at: AtPoints) -> None:
    """Raise an error if a point that a resumed run knew to be feasible is not so any more.

    That shows that the constraints have changed. A violation within rounding error is allowed.
    """
    x = np.asarray(_stored_points(states))
    g = constraints_at(x)
    was_feasible = np.all(_repair_of(states).at_anchor <= 0, axis=1)
    violated = was_feasible[:, None, None] & ~(g <= 0)
    if violated.any():
        # Another compiled program may round x or g differently, so try points beside the stored
        # ones. Coordinates that are whole numbers are not moved.
        nudges = np.random.default_rng(0).uniform(-1, 1, (_NUDGES, 1, 1, x.shape[-1]))
        nudges = (nudges * _SLACK_ULPS * np.finfo(x.dtype).eps * (x % 1 != 0)).astype(x.dtype)
        magnitude = abs(x).max(axis=-1, keepdims=True)
        violated &= ~np.any(
            [constraints_at(x + magnitude * nudge) <= 0 for nudge in nudges], axis=0
        )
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
def _stored_points(state: State) -> Array:
    """Return the points that are feasible in a run which has found any feasible point."""
    points = state.recommendation, state.best.point, _repair_of(state).anchor
    return state.space.decode(jnp.stack(points))


def with_warm_points(states: State, warm: tuple, constraints_at: AtPoints) -> State:
    """Make the best feasible one of the `warm` points and values the answer of each run."""
    g = constraints_at(np.asarray(jax.vmap(as_searched, (0, None))(states, warm[0])))
    return jax.vmap(with_best_feasible, (0, None, None, 0))(
        states, warm[0], warm[1], jnp.asarray(g)
    )


def begun_under_jit(state: State, start: Start, constraints_at: Callable[[Array], Array]) -> State:
    """Do as `with_warm_points` and `require_safe_start` do, for one traced run.

    Nothing can raise an error under jit, so an infeasible x0 gives the status `INVALID_INPUT`.
    """
    if start.warm:
        state = with_best_feasible(
            state, *start.warm, constraints_at(as_searched(state, start.warm[0]))
        )
    guard = guard_of(state)
    unsafe = guard is not None and guard.forbids(constraints_at(start.x[None]))[0]
    return replace(state, status=jnp.where(unsafe, Status.INVALID_INPUT.value, state.status))
