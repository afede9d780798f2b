"""What the drivers and the analysis need to know about a run's constraints."""

from jaxes.core.state import State
from jaxes.utils.pytree import Scalar
from jaxes.wrappers.constraints.aux_wrapper import AuxConstraints
from jaxes.wrappers.constraints.guard import Guard
from jaxes.wrappers.constraints.wrapper import Constraints


def num_constraints(state: State) -> int:
    """Return how many values the run's `constraints` give, or 0 if it has none."""
    return Constraints.own(state).count if Constraints.is_in(state) else 0


def num_aux_constraints(state: State) -> int | None:
    """Return how many values the run's `aux_constraints` give, or None if it has none."""
    return AuxConstraints.own(state).count if AuxConstraints.is_in(state) else None


def guard_of(state: State) -> Guard | None:
    """Return the guard of a run with `keep_feasible`, or None."""
    return Constraints.own(state).guard if Constraints.is_in(state) else None


def violation_of(state: State) -> Scalar:
    """Return the sum by which one run's answer violates its constraints of either kind."""
    if AuxConstraints.is_in(state):
        return AuxConstraints.violation(state)
    return Constraints.own(state).violation if Constraints.is_in(state) else 0
