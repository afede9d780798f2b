"""Decides which wrappers a new run gets, and builds a run's strategy from its state."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm, cast
from jaxes.core.modelling import with_room_for_constraints
from jaxes.core.plain import PlainStrategy, first_state
from jaxes.core.state import BestAux, State
from jaxes.core.wrapper import RoundStrategy, Wrapper
from jaxes.space.layout import Layout
from jaxes.space.space import Start
from jaxes.utils.pytree import Scalar
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.constraints.aux_wrapper import AuxConstraints
from jaxes.wrappers.constraints.wrapper import Constraints
from jaxes.wrappers.final_check.wrapper import FinalCheck
from jaxes.wrappers.given_points import GivenPoints
from jaxes.wrappers.integers import Integers, with_steps_above_floor
from jaxes.wrappers.memory import Memory, ReusesValues
from jaxes.wrappers.poll import Poll
from jaxes.wrappers.restarts.wrapper import Restarts
from jaxes.wrappers.stopwatch import Stopwatch
from jaxes.wrappers.warm_start import with_warm_start

# From the innermost to the outermost. An outer wrapper sees the losses first, and has the last
# word on the new state.
_ORDER: tuple[type[Wrapper], ...] = (
    Restarts,
    Integers,  # It lies outside the restarts, so that it widens the steps of each new start.
    Constraints,  # All starts share its multipliers.
    Poll,  # It polls when anything within it reports CONVERGED or STALLED.
    AuxConstraints,  # It decides the answer, whatever the poll has found.
    Memory,  # It supplies the known values that all the others read.
    GivenPoints,
    Carry,  # It reads the side results of every round but those of the final check.
    FinalCheck,  # It hides its rounds from all the inner ones.
    Stopwatch,  # It counts every evaluation, those of the final check too.
)


def wrapped(algorithm: Algorithm, state: State) -> RoundStrategy:
    """Return the algorithm within the wrappers that the run was started with."""
    strategy: RoundStrategy = PlainStrategy(cast(algorithm, state.sign.dtype))
    for kind in _ORDER:
        if kind.is_in(state):
            strategy = kind(strategy)
    return strategy


def begin(
    algorithm: Algorithm,
    key: Array,
    start: Start,
    maximize: Scalar = False,
    share_keys: bool = False,
    restart_points: Array | None = None,
    final_check: bool = False,
) -> State:
    """Return the first state of a run, with the wrappers that its options call for.

    `restart_points` asks for restarts. It holds x0, or the flat points that a function has drawn.
    """
    state = first_state(algorithm, key, start, maximize, share_keys)
    if final_check:
        state = FinalCheck.added_to(state, state.recommendation)
    if isinstance(algorithm, ReusesValues):
        state = Memory.added_to(state)
    if start.num_constraints:
        state = Constraints.added_to(state, start)
        # A model of the constraints needs rounds that are held whole, as those of a memory are.
        if Memory.is_in(state):
            state = with_room_for_constraints(state, start.num_constraints)
    if state.space.has_integers:
        state = with_steps_above_floor(state)
    if start.warm is not None:
        state = with_warm_start(cast(algorithm, state.sign.dtype), state, *start.warm)
    if restart_points is not None:
        state = Restarts.added_to(state, restart_points)
    return _with_poll(state)


def with_aux(state: State, layout: Layout | None, num_constraints: int | None) -> State:
    """Prepare a new run for an objective with side results.

    Args:
        state: The run.
        layout: The structure of the side results, or None if that is not known yet.
        num_constraints: How many values `aux_constraints` returns, or None if there are none.
    """
    unknown = jnp.full(layout.size if layout else 0, jnp.nan, state.sign.dtype)
    state = replace(state, best=replace(state.best, aux=BestAux(unknown, layout)))
    if num_constraints is None:
        return state
    # The memory holds no side results, and a model of the constraints would lack their penalty.
    state = Memory.removed_from(with_room_for_constraints(state, 0))
    state = Constraints.with_aux_columns(state, num_constraints)
    return _with_poll(AuxConstraints.added_to(state, num_constraints))


def _with_poll(state: State) -> State:
    """Add the `Poll` wrapper, with polls, noise tests or both, as the run needs them.

    With restarts no run ends by itself, so there is nothing to poll. `AuxConstraints` tests for
    noise on its own.
    """
    mean_is_poor_answer = Integers.is_in(state) or Constraints.is_in(state)
    return Poll.added_to(
        state,
        polls=not Restarts.is_in(state),
        tests_noise=mean_is_poor_answer and not AuxConstraints.is_in(state),
    )
