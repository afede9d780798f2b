"""A search that must go on from elsewhere, or on an objective that has changed."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm
from jaxes.core.modelling import shaped_like
from jaxes.core.search import replaced
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.utils.pytree import Scalar

FRESH_STEP = 0.1  # of sigma0


class Movable:
    """A search that holds values, places or lengths beyond its `mean` and `sigma`."""

    mean: Array
    sigma: Array

    def moved_to(self, mean: Array) -> Self:
        """To go on from `mean`, on an objective that may have changed."""
        return replaced(self, mean=mean)

    def rescaled(self, factor: Array) -> Self:
        """As if sigma0 had been `factor` times as large."""
        return replaced(self, sigma=factor * self.sigma)


def revalued(search: Any) -> Any:
    return search.moved_to(search.mean) if isinstance(search, Movable) else search


def moved_to(state: State, x: Array, factor: Array) -> State:
    """Go on from the flat `x`, with steps `factor` times as long."""
    search, mean = state.search, state.space.encode(x)
    if isinstance(search, Movable):
        search = search.moved_to(mean).rescaled(factor)
    else:
        search = replaced(search, mean=mean, sigma=factor * search.sigma)
    space = replace(state.space, sigma0=factor * state.space.sigma0)
    return replace(state, search=search, space=space)


def search_again(
    strategy: Algorithm, state: State, point: Array, step: Scalar = FRESH_STEP
) -> State:
    """With a new search from `point`."""
    search = strategy._start(state.space.centred(point), state.space.sigma0)
    search = shaped_like(state.search, search)
    return replace(
        state,
        search=replaced(search, sigma=jnp.asarray(step, search.sigma.dtype) * search.sigma),
        num_flat_rounds=jnp.uint32(0),
        status=jnp.int32(Status.RUNNING.value),
    )
