"""Takes a stored state of any format version through the migrations, to today's `State`.

Pickles and Orbax checkpoints do not say which version wrote them. So each migration recognises its
input by the names of the arrays, and leaves anything else alone.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Algorithm, innermost, with_innermost
from jaxes.core.rounds import rows_from
from jaxes.core.state import State
from jaxes.core.stored import StoredSearch, map_stored_searches, new_search_like_stored, restored
from jaxes.core.wrapper import RoundStrategy
from jaxes.space.layout import Layout
from jaxes.space.space import Space
from jaxes.storage.migrations import version_1, version_2, version_3
from jaxes.storage.migrations.retired import Retired
from jaxes.storage.states import Arrays, Form, folder, state_from_arrays
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import named
from jaxes.wrappers.given_points import GivenPoints, GivenRound
from jaxes.wrappers.restarts.wrapper import Restarts
from jaxes.wrappers.stack import wrapped

# Each retired algorithm, by the name of an array that only its search had.
_RETIRED: dict[str, type[Retired]] = {
    "gauge/noise": version_1.NoisyCMA1,
    "baseline/score": version_2.NoisyCMA2,
    "stride": version_2.DiagonalES2,
}


def upgraded_state(
    form: Form, layout: Layout, arrays: Arrays, aux: Layout | None, algorithm: Algorithm | None
) -> State:
    """Return the state that the `arrays` hold. A leading run axis is kept.

    Args:
        form: The static facts of the state.
        layout: The structure of x.
        arrays: The state's arrays, by their paths in the version that wrote them.
        aux: The structure of the objective's side results, if it is known.
        algorithm: Today's form of the run's algorithm. If it is None, because the class is the
            user's own, each search stays a `StoredSearch`.
    """
    arrays = version_3.rearranged(version_2.rearranged(arrays))
    arrays = version_3.with_todays_feasibility_tests(arrays)
    # Version 3 kept the search of a retired algorithm beside today's, until its round was over.
    old_search = folder(arrays, "handover/search") or folder(arrays, "search")
    old_round = arrays["handover/round" if "handover/round" in arrays else "num_rounds"]
    arrays = {path: array for path, array in arrays.items() if not path.startswith("handover/")}
    state = state_from_arrays(form, layout, arrays, aux)
    if algorithm is None:
        return state

    with enable_x64(layout.dtype == np.float64 or jax.config.read("jax_enable_x64")):
        state = map_stored_searches(functools.partial(_upgraded_search, state, algorithm), state)
        state = restored(state, algorithm)
        if _retired_kind(old_search) and np.any(old_round == state.num_rounds):
            given = _open_round(state, algorithm, old_search, old_round)
            state = GivenPoints.with_own(state, given)
        elif drawing := version_3.as_low_rank_drew(state, old_search):
            given = _open_round(drawing, algorithm, old_search, old_round)
            state = GivenPoints.with_own(state, given)
    return state


def _retired_kind(search: Arrays) -> type[Retired] | None:
    return next((kind for name, kind in _RETIRED.items() if name in search), None)


def _upgraded_search(state: State, algorithm: Algorithm, old: Arrays) -> StoredSearch:
    """Return today's search, which begins anew in all that the `old` one did not have."""

    def carried_over(old: Arrays, space: Space) -> Arrays | None:
        if kind := _retired_kind(old):
            return kind(algorithm, old).carried_over()
        return version_2.surrogate_carried_over(old, space) or version_3.carried_over(old)

    kept = (jax.vmap(carried_over) if state.sign.ndim else carried_over)(old, state.space)
    if kept is None:
        return StoredSearch(old)
    new = named(new_search_like_stored(state, algorithm, jnp.asarray(old["mean"])))
    return StoredSearch(version_3.cut_for_a_large_model(new | kept, like=new))


def _open_round(state: State, algorithm: Algorithm, old: Arrays, number: Array) -> GivenRound:
    """Draw the round that an old algorithm had open, whose points may have been handed out."""
    for_each_run = jax.vmap if state.sign.ndim else lambda fn: fn

    def as_it_was(state: State, old: Arrays) -> RoundStrategy:
        if (kind := _retired_kind(old)) is None:
            return wrapped(algorithm, state)
        growth = Restarts.own(state).current.growth if Restarts.is_in(state) else 1
        return wrapped(with_innermost(algorithm, kind(innermost(algorithm), old, growth)), state)

    def round_size(state: State, old: Arrays) -> Array:
        return as_it_was(state, old).round_size(state)

    sizes = np.asarray(for_each_run(round_size)(state, old))
    rows = rows_from(0, int(np.max(sizes)))

    def draw(state: State, old: Arrays) -> tuple[Array, Array]:
        strategy = as_it_was(state, old)
        return strategy.sample(state, rows)[0], strategy.key_groups(state, rows)

    points, key_groups = for_each_run(draw)(state, old)
    return GivenRound(points, key_groups, jnp.asarray(sizes), number)
