"""A search that was read from a file, which holds its arrays but not its class."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm, cast
from jaxes.core.modelling import with_room_for_constraints
from jaxes.core.search import Search, with_shapes
from jaxes.core.state import State
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import Fields, PyTree, filled, named


class StoredSearch(Fields):
    """A search as a dict of arrays, by their names in the file."""


def map_stored_searches(fn: Callable[[dict[str, Array]], Search], state: State) -> State:
    """Replace each `StoredSearch` by `fn` of its arrays. A wrapper may hold a second search."""

    def is_stored(node: PyTree) -> bool:
        return isinstance(node, StoredSearch)

    def replaced(node: PyTree) -> PyTree:
        return fn(named(node)) if is_stored(node) else node

    return jax.tree.map(replaced, state, is_leaf=is_stored)


def new_search_like_stored(state: State, algorithm: Algorithm, mean: Array) -> Search:
    """Start a search at `mean`, with the shapes of the stored one. A leading run axis is kept."""
    multipliers = named(state.search).get("duals/multipliers")
    num_constraints = 0 if multipliers is None else multipliers.shape[-1]

    def start(mean: Array, sigma0: Array) -> Search:
        search = cast(algorithm, state.sign.dtype)._start(mean, sigma0)
        return with_room_for_constraints(with_shapes(search, state.space.shapes), num_constraints)

    return (jax.vmap(start) if state.sign.ndim else start)(mean, state.space.sigma0)


def restored(state: State, algorithm: Algorithm) -> State:
    """Give each stored search the class of the algorithm's own, after checking its arrays."""
    if not isinstance(state.search, StoredSearch):
        return state
    with enable_x64(state.sign.dtype == jnp.float64 or jax.config.read("jax_enable_x64")):
        like = jax.eval_shape(
            lambda: new_search_like_stored(state, algorithm, jnp.asarray(state.recommendation))
        )
    return map_stored_searches(lambda arrays: filled(like, arrays), state)
