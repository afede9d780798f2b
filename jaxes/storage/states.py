"""Turns a `State` into named arrays and a few static facts, and back."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core.state import State
from jaxes.core.stored import StoredSearch
from jaxes.space.layout import Layout
from jaxes.space.scales import Scales
from jaxes.space.space import Space, Start
from jaxes.strategies.one_plus_one import OnePlusOne, OnePlusOneState
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import AnyArray, PyTree, entry_name, filled
from jaxes.wrappers.given_points import GivenPoints, GivenRound
from jaxes.wrappers.memory import Memory
from jaxes.wrappers.stack import begin, with_aux
from jaxes.wrappers.stopwatch import RunningTimes, Stopwatch, StopwatchState

# Arrays by their paths in a pytree, such as "search/mean".
Arrays = dict[str, AnyArray]
# What a file's header says of a state, because its arrays do not show it.
Form = dict[str, Any]


def form_of(space: Space, key_kind: str | None, share_keys: bool) -> Form:
    """Return the static facts of a state with this search space and these keys."""
    form: Form = {"key_kind": key_kind, "share_keys": share_keys, "bounded": space.box is not None}
    if space.scales is not None:
        form["dimension"] = space.scales.free.shape[-1]
        form["integers"] = space.has_integers
        form["choices"] = list(space.scales.choices)
    return form


def folder(arrays: Arrays, name: str) -> Arrays:
    """Return the arrays whose paths begin with `name`, by the rest of their paths."""
    prefix = f"{name}/"
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def state_from_arrays(form: Form, layout: Layout, arrays: Arrays, aux: Layout | None) -> State:
    """Rebuild a state, and check each array's shape and dtype. A leading run axis is kept.

    A file does not name the class of a search, so each search comes back as a `StoredSearch`.
    """

    def is_search(node: PyTree) -> bool:
        return isinstance(node, OnePlusOneState)

    def as_stored(path: tuple, node: PyTree) -> PyTree:
        """Replace a search by the stored one, and give any other leaf the run axis."""
        if is_search(node):
            return StoredSearch(folder(arrays, entry_name(path)))
        return jax.ShapeDtypeStruct(np.shape(arrays["status"]) + node.shape, node.dtype)

    with enable_x64(layout.dtype == np.float64):
        like = jax.eval_shape(lambda: _example_state(form, layout, arrays, aux))
    like = jax.tree.map_with_path(as_stored, like, is_leaf=is_search)
    if given := folder(arrays, f"wrappers/{GivenPoints.name}"):
        like = GivenPoints.with_own(like, GivenRound(**given))
    return filled(like, arrays)


def _example_state(form: Form, layout: Layout, arrays: Arrays, aux: Layout | None) -> State:
    """Start a run with the stored one's space and wrappers, to show what its state looks like.

    Only the structure, shapes and dtypes matter. `OnePlusOne` stands in for the run's algorithm.
    """

    def length_of(name: str, axis: int = -1) -> int | None:
        return arrays[name].shape[axis] if name in arrays else None

    x = jnp.zeros(layout.size, layout.dtype)
    scales = None
    if "dimension" in form:
        choices = tuple(form.get("choices", ()))
        scales = Scales.blank(
            form["dimension"], layout.size, layout.dtype, form["integers"], choices
        )
    bounds = (x, x) if form["bounded"] else None
    sigma = x if scales else x[: length_of("space/scale")]
    start = Start(x=x, sigma=sigma, bounds=bounds, layout=layout, scales=scales)
    if num_constraints := length_of("wrappers/constraints/repair/at_anchor"):
        has_guard = "wrappers/constraints/guard/hard" in arrays
        hard = jnp.zeros(num_constraints, bool) if has_guard else None
        start = replace(start, num_constraints=num_constraints, hard=hard)

    kind = form["key_kind"]
    key = jax.random.PRNGKey(0) if kind is None else jax.random.key(0, impl=kind)
    num_starts = length_of("wrappers/restarts/schedule/starts", axis=-2)
    restart_points = None if num_starts is None else jnp.tile(x, (num_starts, 1))
    share_keys = form.get("share_keys", False)
    final_check = "wrappers/final_check/start" in arrays
    state = begin(OnePlusOne(), key, start, False, share_keys, restart_points, final_check)
    if "wrappers/memory/count" in arrays:
        state = Memory.added_to(state)
    if "best/aux/values" in arrays:
        state = with_aux(state, aux, length_of("wrappers/aux_constraints/highest"))
    if num_targets := length_of("wrappers/stopwatch/times/targets"):
        times = RunningTimes.unreached(np.zeros(num_targets, layout.dtype))
        state = Stopwatch.added_to(state, StopwatchState(times, state.sign, np.False_))
    return state
