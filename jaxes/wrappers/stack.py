"""A new run, with the layers that its call asks for."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core import algorithm
from jaxes.core import step as rounds
from jaxes.core.modelling import with_room_for_constraints
from jaxes.core.outputs import Aux
from jaxes.core.state import State
from jaxes.space.layout import Layout
from jaxes.space.space import Start
from jaxes.utils.pytree import Scalar
from jaxes.wrappers.constraints.wrapper import with_aux_limits, with_limits
from jaxes.wrappers.integers import with_integers
from jaxes.wrappers.memory import Memory, ReusesValues
from jaxes.wrappers.poll import with_poll
from jaxes.wrappers.restarts.wrapper import with_restarts
from jaxes.wrappers.warm_start import warmed


def begin(
    strategy: algorithm.Algorithm,
    key: Array,
    start: Start,
    maximize: Scalar = False,
    share_keys: bool = False,
    starts: Array | None = None,
) -> State:
    """`starts` asks for restarts: it holds x0, or the flat points that a function has drawn."""
    state = rounds.begin(strategy, key, start, maximize, share_keys)
    if isinstance(strategy, ReusesValues):
        state = replace(state, memory=Memory.empty(state.sign.dtype))
    if start.num_constraints:
        state = with_limits(state, start)
        if state.memory:  # as that does, a model of them needs rounds that are whole
            state = with_room_for_constraints(state, start.num_constraints)
    if state.space.has_integers:
        state = with_integers(state)
    if start.warm is not None:
        state = warmed(algorithm.cast(strategy, state.sign.dtype), state, *start.warm)
    return with_poll(state if starts is None else with_restarts(state, starts))


def with_aux(state: State, layout: Layout | None, count: int | None) -> State:
    """For an aux of this `layout`, if that is known, with `count` constraints on it, if any."""
    best = jnp.full(layout.size if layout else 0, jnp.nan, state.sign.dtype)
    state = replace(state, aux=Aux(best, layout))
    if count is None:
        return state
    # The memory holds no aux, and a model would not know its prices.
    return with_poll(
        with_aux_limits(replace(with_room_for_constraints(state, 0), memory=None), count)
    )
