"""Checks that a stored result belongs to the call that goes on from it, and prepares its states.

The result comes either from `resume=` or from a checkpoint. The flag `same_call` is true for a
checkpoint, which only the call that wrote it may continue. `resume=` allows a few more changes.
"""

import dataclasses
from typing import Any

import chex
import jax
import numpy as np

from jaxes.core.endings import ended_by_budget_alone
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.stored import restored
from jaxes.space.foreign import native
from jaxes.storage.result import Result, map_runs
from jaxes.storage.strategy_json import agrees, is_own, shown
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree, is_traced
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.constraints.aux_wrapper import AuxConstraints
from jaxes.wrappers.constraints.queries import guard_of, num_constraints
from jaxes.wrappers.constraints.wrapper import Constraints
from jaxes.wrappers.final_check.wrapper import FinalCheck
from jaxes.wrappers.given_points import GivenPoints
from jaxes.wrappers.memory import Memory
from jaxes.wrappers.stopwatch import Stopwatch


def with_run_axis(result: Result) -> Result:
    """Check that a result can be resumed, and return it with a run axis even if it has one run."""
    if not isinstance(result, Result) or result.state is None:
        raise ValueError("resume needs a Result that has its state, or the path of a saved one.")
    if is_traced(result.state):
        raise TypeError("resume needs the host. Call minimize outside jit and vmap to go on.")
    result = dataclasses.replace(result, x=native(result.x), best_x=native(result.best_x))
    if np.ndim(result.status):
        return result
    return map_runs(lambda leaf: np.asarray(leaf)[None], result)


def _equal(a: PyTree, b: PyTree) -> bool:
    try:
        chex.assert_trees_all_equal(a, b)
    except AssertionError:
        return False
    return True


def _message_parts(same_call: bool) -> tuple[str, str]:
    """Return the subject with which an error message begins, and the advice with which it ends."""
    if same_call:
        return "The checkpoint", " Delete it or name another, to start afresh."
    return "The run to resume", ""


def with_strategy_restored(
    earlier: Result, strategy: Strategy, strategy_json: str, compiled: bool, same_call: bool
) -> Result:
    """Check that `earlier` used this strategy, and give its stored search the strategy's class.

    An old file may have `GivenPoints`, which finishes a round whose points were handed out already.
    That wrapper is kept only while the round is open, and only on the host, since a compiled loop
    hands no points out.
    """
    if not agrees(earlier.strategy_json, strategy_json):
        subject, advice = _message_parts(same_call)
        advice = advice or (
            " Pass the first." if is_own(earlier.strategy_json) else " Leave the strategy out."
        )
        raise ValueError(
            f"{subject} used {shown(earlier.strategy_json)}, not {shown(strategy_json)}.{advice}"
        )
    assert earlier.state is not None
    state = restored(earlier.state, strategy)
    if GivenPoints.is_in(state) and (compiled or not np.any(GivenPoints.is_open(state))):
        state = GivenPoints.removed_from(state)
    return dataclasses.replace(earlier, state=state)


def without_open_rounds(earlier: Result) -> Result:
    """Return the result without the values of its unfinished rounds."""
    pending_aux = None if earlier.pending_aux is None else earlier.pending_aux[:, :0]
    return dataclasses.replace(earlier, pending=earlier.pending[:, :0], pending_aux=pending_aux)


def require_record(earlier: Result, wanted: bool, same_call: bool) -> None:
    """Raise an error if a record is `wanted`, but `earlier` did not keep its evaluations."""
    if wanted and earlier.evaluations is None and np.any(earlier.num_evals):
        subject, advice = _message_parts(same_call)
        raise ValueError(
            f"{subject} kept no record, so this one would have a gap. Leave record out.{advice}"
        )


def _arrays_in_carry(states: State) -> list[str] | None:
    """Describe the dtype and the shape of each array in a run's carry, if there is one."""
    if not Carry.is_in(states):
        return None
    return [f"{leaf.dtype}{list(leaf.shape[1:])}" for leaf in Carry.own(states).leaves]


def _with_final_check_like(fresh: State, state: State, same_call: bool) -> State:
    """Give runs a final check if the call asks for one. Runs that have one keep it.

    Only a checkpoint is known to have begun at the call's x0. Any other run must beat the answer
    that it has now.
    """
    if FinalCheck.is_in(state) or not FinalCheck.is_in(fresh):
        return state
    own = FinalCheck.own(fresh)
    start = own.start if same_call else state.recommendation
    return FinalCheck.with_own(state, dataclasses.replace(own, start=start))


def resumed_states(
    earlier: Result, fresh: State, labels: dict, max_evals: int, *, same_call: bool
) -> State:
    """Check the states of `earlier` against the call, and return them ready to go on.

    Args:
        earlier: The result to go on from, with a run axis.
        fresh: The states with which the call would start anew. The returned ones take their layout.
        labels: The labels of the call's runs, which hold the values of its grid.
        max_evals: The call's budget, which includes the evaluations of `earlier`.
        same_call: Whether `earlier` is a checkpoint. If not, runs that ended because their
            objective failed are reopened, since the user may have mended it.
    """
    state, fresh = jax.tree.map(np.asarray, (earlier.state, fresh))
    subject, advice = _message_parts(same_call)
    layout = fresh.space.layout
    for name, old, new in (
        ("number of runs", len(state.status), len(fresh.status)),
        ("shapes of x0", state.space.layout.shapes, layout.shapes),
        ("dtypes of x0", state.space.layout.dtypes, layout.dtypes),
        ("maximize", bool(state.sign[0] < 0), bool(fresh.sign[0] < 0)),
        ("number of constraints", num_constraints(state), num_constraints(fresh)),
        ("has_aux", state.best.aux is not None, fresh.best.aux is not None),
        ("arrays in its carry", _arrays_in_carry(state), _arrays_in_carry(fresh)),
        ("aux_constraints", AuxConstraints.is_in(state), AuxConstraints.is_in(fresh)),
    ):
        if old != new:
            raise ValueError(f"{subject} has the {name} {old}, but this call has {new}.{advice}")

    if same_call and state.random.share_keys != fresh.random.share_keys:
        raise ValueError(
            f"{subject} has share_keys={state.random.share_keys}, unlike this call.{advice}"
        )

    def bounds_of(state: State) -> tuple | None:
        box = state.space.box
        sides = state.space.scales or box
        return None if box is None or sides is None else (sides.lower, sides.upper)

    def without_seed(labels: dict) -> dict:
        return {name: column for name, column in labels.items() if name != "seed"}

    # Each pair holds an old and a new value. A call may leave out the bounds and the kinds of the
    # coordinates, and the run then keeps its own.
    pairs: dict[str, Any] = {
        "grid or per_run_args": (without_seed(earlier.labels), without_seed(labels))
    }
    kinds = "integrality, log_scale, categorical or fixed coordinates"
    if (old_scales := state.space.scales) and (new_scales := fresh.space.scales):
        pairs[kinds] = (
            (scales.free, scales.integer, scales.log) for scales in (old_scales, new_scales)
        )
    elif fresh.space.scales:
        pairs[kinds] = 0, 1  # Only the call has such coordinates, so any unequal pair will do.
    if fresh.space.box is not None:
        pairs["bounds"] = bounds_of(state), bounds_of(fresh)
    for name, (old, new) in pairs.items():
        if not _equal(old, new):
            raise ValueError(f"{subject} has other {name} than this call.{advice}")
    if (spent := np.max(earlier.num_evals)) > max_evals:
        raise ValueError(
            f"{subject} has spent {spent:,} evaluations. max_evals counts them too, so raise it."
        )

    if guard := guard_of(fresh):  # A call without `keep_feasible` keeps the run's own guard.
        if old_guard := guard_of(state):
            guard = dataclasses.replace(old_guard, hard=guard.hard)
        constraints = dataclasses.replace(Constraints.own(state), guard=guard)
        state = Constraints.with_own(state, constraints)
    # `Status.RUNNING` is 0, so multiplying a status by false reopens the run.
    state = dataclasses.replace(state, status=state.status * ~ended_by_budget_alone(state))
    if not same_call:
        failed = state.status == Status.EVALUATIONS_FAILED
        state = dataclasses.replace(
            state, status=state.status * ~failed, num_flat_rounds=state.num_flat_rounds * ~failed
        )
        if Memory.is_in(state):
            state = Memory.with_own(state, Memory.own(state).without_failures(np.asarray(failed)))
    if Carry.is_in(state):  # A file cannot hold the classes of the carry's containers.
        carry = dataclasses.replace(Carry.own(fresh), leaves=Carry.own(state).leaves)
        state = Carry.with_own(state, carry)
    state = _with_final_check_like(fresh, state, same_call)
    if not Stopwatch.is_in(fresh):  # Only an experiment can go on measuring running times.
        state = Stopwatch.removed_from(state)
    share_keys = state.random.share_keys or fresh.random.share_keys
    return dataclasses.replace(
        state,
        space=dataclasses.replace(state.space, layout=layout),
        random=dataclasses.replace(state.random, share_keys=share_keys),
    )
