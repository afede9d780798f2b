"""`warm_start=`: evaluations that were made before the run."""

import abc
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core import algorithm
from jaxes.core import step as rounds
from jaxes.core.modelling import num_modelled
from jaxes.core.state import State
from jaxes.core.trial import Tally
from jaxes.space.space import Space
from jaxes.utils.pytree import select


class TakesWarmStart(abc.ABC):
    """A strategy that can use them."""

    @abc.abstractmethod
    def _absorb(self, search: Any, points: Array, values: Array, space: Space) -> Any: ...


def warmed(strategy: algorithm.Algorithm, state: State, x: Array, values: Array) -> State:
    if not isinstance(inner := algorithm.innermost(strategy), TakesWarmStart):
        raise TypeError(
            f"{type(inner).__name__} keeps no archive, so it cannot use warm_start. Pass the best "
            "point as x0, or use a surrogate strategy."
        )
    points, losses = jax.vmap(state.space.encode)(x), rounds.losses_of(state, values)
    state = replace(state, search=inner._absorb(state.search, points, losses, state.space))
    if state.memory:
        state = replace(state, memory=state.memory.with_warm(state.space.decode(points), losses))
    if state.limits is not None:  # `best_of_feasible` follows, once their constraints are known
        return state
    best = Tally.of(losses, True, points)
    mean = state.search.mean
    return replace(state, recommendation=mean, best_point=best.best_point, best_loss=best.lowest)


def as_searched(state: State, x: Array) -> Array:
    """The rows of `x` as the run would hand them back, which rounding may have moved."""
    return state.space.decode(jax.vmap(state.space.encode)(x))


def best_of_feasible(state: State, x: Array, values: Array, g: Array) -> State:
    """The best of the points that meet the constraints becomes the answer, and its anchor."""
    if state.limits.checks:  # nothing is known of those
        return state
    if num_modelled(state.search):
        places = jax.vmap(lambda x: state.space.true_place(state.space.encode(x)))(x)
        warm = places, rounds.losses_of(state, values)
        search = state.search.with_warm_constraints(*warm, g.astype(state.sign.dtype))
        state = replace(state, search=search)
    losses = rounds.losses_of(state, values, jnp.all(g <= 0, axis=1))
    best = jnp.argmin(losses)
    point = state.space.encode(jnp.asarray(x)[best])
    repair = replace(
        state.limits.repair, anchor=point, at_anchor=g[best].astype(point.dtype), answer=point
    )
    new = replace(state, recommendation=point, best_point=point, best_loss=losses[best])
    return select(
        losses[best] < jnp.inf, replace(new, limits=replace(state.limits, repair=repair)), state
    )


def with_warm_aux(state: State, values: Array, aux: Array) -> State:
    """That of the point which has become the best."""
    assert state.aux is not None
    chosen = (rounds.losses_of(state, values) == state.best_loss) & (state.best_loss < jnp.inf)
    best = jnp.where(jnp.any(chosen), jnp.asarray(aux)[jnp.argmax(chosen)], jnp.nan)
    return replace(state, aux=replace(state.aux, best=best))
