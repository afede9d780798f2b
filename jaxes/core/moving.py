"""Lets a search go on from another point, or on an objective that has changed."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm
from jaxes.core.modelling import shaped_like
from jaxes.core.search import Search, replaced
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.utils.pytree import Scalar

FRESH_STEP = 0.1  # A search that begins again from a good point takes this share of sigma0.


class Movable:
    """A search that holds values, points or lengths beyond its `mean` and `sigma`.

    A subclass overrides these methods to keep those in step when the search is moved or rescaled.
    """

    mean: Array
    sigma: Array

    def moved_to(self, mean: Array) -> Self:
        """Return the search that goes on from `mean`, on an objective that may have changed."""
        return replaced(self, mean=mean)

    def rescaled(self, factor: Array) -> Self:
        """Return the search as if sigma0 had been `factor` times as large."""
        return replaced(self, sigma=factor * self.sigma)


def revalued(search: Search) -> Search:
    """Tell a search that the objective has changed, so that it can drop the values it remembers."""
    return search.moved_to(search.mean) if isinstance(search, Movable) else search


def moved_to(state: State, x: Array, factor: Array) -> State:
    """Return the run that goes on from the user's flat `x`, with steps `factor` times as long."""
    search = state.search
    mean = state.space.encode(x)
    if isinstance(search, Movable):
        search = search.moved_to(mean).rescaled(factor)
    else:
        search = replaced(search, mean=mean, sigma=factor * search.sigma)
    space = replace(state.space, sigma0=factor * state.space.sigma0)
    return replace(state, search=search, space=space)


def search_again(
    algorithm: Algorithm, state: State, point: Array, step: Scalar = FRESH_STEP
) -> State:
    """Return the run with a new search, and running again. Its counts and its best point stay.

    Args:
        algorithm: The algorithm that starts the search.
        state: The run so far.
        point: Where the search starts, in the strategy's coordinates.
        step: Its step size, as a share of the one with which the run began.
    """
    search = algorithm._start(state.space.centred(point), state.space.sigma0)
    search = shaped_like(state.search, search)
    return replace(
        state,
        search=replaced(search, sigma=jnp.asarray(step, search.sigma.dtype) * search.sigma),
        num_flat_rounds=jnp.uint32(0),
        status=jnp.int32(Status.RUNNING.value),
    )
