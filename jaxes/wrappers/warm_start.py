"""Gives a new run the evaluations that the user made before it, for `warm_start=`."""

import abc
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm, innermost
from jaxes.core.modelling import num_modelled
from jaxes.core.rounds import losses_of
from jaxes.core.search import Search
from jaxes.core.state import State
from jaxes.core.trial import Tally
from jaxes.space.space import Space
from jaxes.utils.pytree import select
from jaxes.wrappers.constraints.aux_wrapper import AuxConstraints
from jaxes.wrappers.constraints.wrapper import Constraints
from jaxes.wrappers.memory import Memory


class TakesWarmStart(abc.ABC):
    """An algorithm that can learn from points that were evaluated before the run."""

    @abc.abstractmethod
    def _absorb(self, search: Search, points: Array, values: Array, space: Space) -> Search:
        """Return a new search that knows these points and their losses."""


def with_warm_start(algorithm: Algorithm, state: State, x: Array, values: Array) -> State:
    """Hand the flat points `x` and their values to the search, and start from the best of them."""
    if not isinstance(inner := innermost(algorithm), TakesWarmStart):
        raise TypeError(
            f"{type(inner).__name__} keeps no archive, so it cannot use warm_start. Pass the best "
            "point as x0, or use a surrogate strategy."
        )
    points = jax.vmap(state.space.encode)(x)
    losses = losses_of(state, values)
    state = replace(state, search=inner._absorb(state.search, points, losses, state.space))
    if Memory.is_in(state):
        memory = Memory.own(state).with_warm_points(state.space.decode(points), losses)
        state = Memory.with_own(state, memory)
    if Constraints.is_in(state):  # `with_best_feasible` follows, once their values are known.
        return state
    tally = Tally.of(losses, True, points)
    best = replace(state.best, point=tally.best_point, loss=tally.lowest)
    return replace(state, recommendation=state.search.mean, best=best)


def as_searched(state: State, x: Array) -> Array:
    """Return the rows of `x` as the run would hand them back, which rounding may have moved."""
    return state.space.decode(jax.vmap(state.space.encode)(x))


def with_best_feasible(state: State, x: Array, values: Array, g: Array) -> State:
    """Make the best warm point whose constraints `g` hold the answer of the run."""
    if AuxConstraints.is_in(state):  # No warm point is known to meet those.
        return state
    if num_modelled(state.search):
        places = jax.vmap(lambda x: state.space.as_evaluated(state.space.encode(x)))(x)
        all_losses = losses_of(state, values)
        search = state.search.with_warm_constraints(places, all_losses, g.astype(state.sign.dtype))
        state = replace(state, search=search)
    losses = losses_of(state, values, jnp.all(g <= 0, axis=1))
    index = jnp.argmin(losses)
    point = state.space.encode(jnp.asarray(x)[index])
    best = replace(state.best, point=point, loss=losses[index])
    new = Constraints.anchored_at(replace(state, recommendation=point, best=best), point, g[index])
    return select(losses[index] < jnp.inf, new, state)


def with_warm_aux(state: State, values: Array, aux: Array) -> State:
    """Store the side results of the warm point that has become the run's best."""
    best = state.best
    assert best.aux is not None
    is_best = (losses_of(state, values) == best.loss) & (best.loss < jnp.inf)
    found = jnp.where(jnp.any(is_best), jnp.asarray(aux)[jnp.argmax(is_best)], jnp.nan)
    return replace(state, best=replace(best, aux=replace(best.aux, values=found)))
