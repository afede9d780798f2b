"""A `State` as named arrays and a few static facts, and back. It reads every release's names."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core.state import State
from jaxes.space.layout import Layout
from jaxes.space.scales import Scales
from jaxes.space.space import Start
from jaxes.strategies.one_plus_one import OnePlusOne, OnePlusOneState
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import entry_name, filled
from jaxes.wrappers.given_points import Handover, Stored
from jaxes.wrappers.memory import Memory
from jaxes.wrappers.poll import with_poll
from jaxes.wrappers.stack import begin, with_aux


def form_of(state: State) -> dict[str, Any]:
    """What a file's header says of it."""
    space = state.space
    form: dict[str, Any] = {"key_kind": state.key_kind, "share_keys": state.share_keys}
    form["bounded"] = space.box is not None
    if space.scales is not None:
        form |= {"dimension": space.scales.free.shape[-1], "integers": space.has_integers}
        form |= {"choices": list(space.scales.choices)} if space.scales.choices else {}
    form |= {"keep_feasible": True} if state.limits and state.limits.guard else {}
    if state.aux:
        checks = state.limits and state.limits.checks
        form["aux_constraints"] = checks.count if checks else None
    return form | ({"num_constraints": state.limits.count} if state.limits else {})


def folder(arrays: dict[str, Any], name: str) -> dict[str, Any]:
    """The arrays under `name`, by the rest of their names."""
    prefix = f"{name}/"
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def in_todays_places(arrays: dict[str, Any]) -> dict[str, Any]:
    """In version 2, restarts held the search within their own."""
    if "search/current/growth" not in arrays:
        return arrays

    def place(name: str) -> str:
        return re.sub("^search/", "restarts/", name).replace("restarts/current/search", "search")

    return {place(name): array for name, array in arrays.items() if name != "search/total"}


def assembled(
    form: dict[str, Any], layout: Layout, arrays: dict[str, Any], aux: Layout | None = None
) -> State:
    """Every shape and dtype is checked, except those of the searches, which stay `Stored`."""
    arrays = in_todays_places(arrays)
    starts, remembers = arrays.get("restarts/schedule/starts"), "memory/count" in arrays

    def blank() -> State:
        x, scales, kind = jnp.zeros(layout.size, layout.dtype), None, form["key_kind"]
        if "dimension" in form:
            kinds = form["integers"], tuple(form.get("choices", ()))
            scales = Scales.blank(form["dimension"], layout.size, layout.dtype, *kinds)
        box, count = (x, x) if form["bounded"] else None, form.get("num_constraints", 0)
        hard = jnp.zeros(count, bool) if form.get("keep_feasible") else None
        start = Start(x, x, box, layout, None, scales, count, hard)
        key = jax.random.PRNGKey(0) if kind is None else jax.random.key(0, impl=kind)
        rows = None if starts is None else jnp.tile(x, (starts.shape[-2], 1))
        state = begin(OnePlusOne(), key, start, False, form.get("share_keys", False), rows)
        state = dataclasses.replace(state, memory=Memory.empty(x.dtype) if remembers else None)
        return with_aux(state, aux, form["aux_constraints"]) if "aux_constraints" in form else state

    def stored(path: tuple, node: Any) -> Any:
        if isinstance(node, OnePlusOneState):
            return Stored(folder(arrays, entry_name(path)))
        return jax.ShapeDtypeStruct(np.shape(arrays["status"]) + node.shape, node.dtype)

    with enable_x64(layout.dtype == np.float64):
        like = jax.eval_shape(blank)
    like = jax.tree.map_with_path(stored, like, is_leaf=lambda n: isinstance(n, OnePlusOneState))
    if "handover/round" in arrays:
        handover = Handover(folder(arrays, "handover/search"), like.num_rounds)
        like = dataclasses.replace(like, handover=handover)
    if "looks/last" not in arrays:
        like = dataclasses.replace(like, looks=None)
    return with_poll(filled(like, arrays))
