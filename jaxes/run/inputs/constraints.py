"""The user's `constraints`, as the engine calls them, and the checks of what they return."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.random import Stream
from jaxes.core.state import State
from jaxes.run.compiled.kernels import call_jitted, shapes_of
from jaxes.run.compiled.placing import ObjectiveMesh
from jaxes.run.compiled.tracing import Computation, trace
from jaxes.run.inputs.objective import Function
from jaxes.run.inputs.starts import Starts
from jaxes.space.foreign import native
from jaxes.space.layout import Layout
from jaxes.space.space import Space, Start
from jaxes.utils import settings
from jaxes.utils.pytree import is_traced
from jaxes.utils.values import unmasked

_TRIALS = 32  # points round x0, at all of which a constraint must not be NaN
_WIDEST_TRIAL = 10.0  # in units of sigma0
MAX_CONSTRAINTS = 100_000


def as_limits(value: Any, count: int | None = None, name: str = "constraints") -> Any:
    """A number, an array, or a pytree of them, as one vector."""
    if type(value) is np.ndarray and value.shape == (count,) and value.dtype.kind == "f":
        return value
    xp: Any = jnp if is_traced(value) else np
    parts = [xp.ravel(xp.asarray(part)) for part in jax.tree.leaves(native(unmasked(value)))]
    if not parts or any(part.dtype.kind not in "iufV" for part in parts):
        raise TypeError(
            f"{name} must return numbers that are ≤ 0 where x is feasible, and not booleans: "
            f"for a ≤ b, return a - b. It returned {value!r}."
        )
    g = xp.concatenate(parts)
    if not len(g) and name != "constraints":
        raise ValueError(f"{name} must return at least one value.")
    if count is not None and len(g) != count:
        raise ValueError(f"{name} returned {len(g)} values here, but {count} at first.")
    return g


def as_constraints(name: str, given: Any, args: tuple, num_own: int) -> Function:
    of = "x" if name == "constraints" else "aux"
    if not callable(given):
        raise TypeError(
            f"{name} must be one function of {of} that returns an array, feasible where all of it "
            f"is ≤ 0. For several, write lambda {of}: [g1({of}), g2({of})]."
        )
    function = Function.beside(given, args, num_own)
    if function.position is not None:
        raise TypeError(
            f"{name} cannot take a key. For a noisy constraint, let the objective return the "
            "quantity with has_aux=True, and pass aux_constraints."
        )
    return function


def as_aux_constraints(given: Any, objective: Function, num_own: int) -> Function | None:
    if given is not None and not objective.has_aux:
        raise ValueError("aux_constraints reads the aux of an objective: pass has_aux=True too.")
    return (
        None if given is None else as_constraints("aux_constraints", given, objective.args, num_own)
    )


def traced(function: Function, name: str, layout: Layout, key: Array, own: tuple) -> Computation:
    flat = jax.tree_util.Partial(functools.partial(_flat, name), _as_pytree(function.fn))
    return trace(dataclasses.replace(function, fn=flat), layout, key, own, name)


def with_aux_constraints(
    objective: Computation, given: Function | None, key: Array, own: tuple
) -> tuple[Computation | None, int | None]:
    """Traced for the objective's aux, and how many values they give."""
    if given is None or objective.aux is None:
        return None, None
    limits = traced(given, "aux_constraints", objective.aux, key, own)
    rows = np.zeros((1, objective.aux.size), objective.aux.dtype)
    with ObjectiveMesh.of(limits).entered():
        return limits, shapes_of(_on_rows, limits, rows, key, own).shape[1]


def read_constraints(
    given: Any, starts: Starts, args: tuple, own: tuple, key: Array, resumed: State | None
) -> tuple[Any, int]:
    """A `Computation` or a `Function`, and how many values it gives.

    It is tried out within the space of the `resumed` run, if there is one.
    """
    function, layout = as_constraints("constraints", given, args, len(own)), starts.start.layout
    limits = (
        traced(function, "constraints", layout, key, own) if starts.hardware.compiled else function
    )
    with starts.hardware.entered():
        points = _near(resumed.space, resumed.recommendation) if resumed else _near_x0(starts.start)
    g = _values(limits, layout, points, key, own)
    if not 0 < g.shape[1] <= MAX_CONSTRAINTS:
        raise ValueError(
            f"constraints must return 1 to {MAX_CONSTRAINTS:,} values, but returned {g.shape[1]:,}."
        )
    for i in () if is_traced(g) else np.flatnonzero(np.isnan(g).all(axis=0))[:1]:
        raise ValueError(
            f"constraints(x)[{i}] is NaN at x0 and at all {_TRIALS} points tried round it. Start "
            "where it is defined, or return a positive number where it is not."
        )
    return limits, g.shape[1]


def read_hard(keep_feasible: Any, count: int) -> np.ndarray | None:
    """A flag for each of `count` constraints, or None if none is set."""
    flags = None if is_traced(keep_feasible) else np.asarray(keep_feasible)
    if flags is not None and flags.dtype == bool and flags.any() and not count:
        raise ValueError("keep_feasible needs constraints. Bounds are always kept.")
    if flags is None or flags.dtype != bool or flags.shape not in ((), (count,)):
        raise TypeError(
            f"keep_feasible must be True or False, or a list of them for the {count} values of "
            f"constraints, but is {keep_feasible!r}."
        )
    return np.broadcast_to(flags, count) if flags.any() else None


def values_at(limits: Any, starts: Starts, points: Any, own: tuple) -> np.ndarray:
    """By run and point, for flat `points` in the user's coordinates, and each run's `own` args."""
    layout = starts.start.layout
    if starts.hardware.compiled:
        with ObjectiveMesh.of(limits).entered():
            g = call_jitted(_on_runs, (limits, points, starts.keys[0], own))
    else:
        each = (jax.tree.map(lambda leaf, i=i: leaf[i], own) for i in range(len(points)))
        g = [_values(limits, layout, x, None, args) for x, args in zip(points, each, strict=True)]
    return np.asarray(g, layout.dtype)


def _values(limits: Any, layout: Layout, points: Any, key: Any, own: tuple) -> Any:
    if isinstance(limits, Computation):
        with ObjectiveMesh.of(limits).entered():
            return call_jitted(_on_rows, (limits, points, key, own))
    rows = np.array(points)
    with settings.as_called():
        found = [limits(layout.as_given(x), None, own) for x in rows]
    count = len(as_limits(found[0]))
    return np.array([as_limits(value, count) for value in found], float)


def _as_pytree(fn: Callable) -> Any:
    """So that the arrays of a callable pytree stay traced, and a plain function stays static."""
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


def _flat(name: str, fn: Callable, *args: Any) -> Any:
    value = fn(*args)
    with settings.unguarded():
        return as_limits(value, None, name)


@jax.jit
def _near_x0(start: Start) -> Array:
    space = Space.around(start)
    return _near(space, space.encode(start.x))


@jax.jit
def _near(space: Space, centre: Array) -> Array:
    dtype = centre.dtype
    z = Stream(jnp.zeros(2, jnp.uint32)).normal(jnp.arange(_TRIALS + 1), space.dimension, dtype)
    reach = jnp.linspace(0, _WIDEST_TRIAL, len(z), dtype=dtype)[:, None]
    return space.decode(centre[None] + space.sigma0 * reach * z)


def _on_rows(limits: Any, points: Array, key: Array, own: tuple) -> Array:
    return jax.vmap(limits, (0, None, None))(points, key, own)


def _on_runs(limits: Any, points: Array, key: Array, own: tuple) -> Array:
    return jax.vmap(_on_rows, (None, 0, None, 0))(limits, points, key, own)
