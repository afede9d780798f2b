"""The user's `constraints`, as the engine calls them, and the checks of what they return."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import settings
from jaxes.core.pytree import is_traced
from jaxes.core.random import Stream
from jaxes.core.space.foreign import native
from jaxes.core.space.space import Space, Start
from jaxes.core.state import State
from jaxes.core.values import unmasked
from jaxes.engine.compiled.kernels import call_jitted
from jaxes.engine.compiled.placing import Spread
from jaxes.engine.compiled.tracing import trace
from jaxes.engine.inputs.objective import Function, needs_args
from jaxes.engine.inputs.origin import Origin

_TRIALS = 32  # points round x0, at all of which a constraint must not be NaN
_WIDEST_TRIAL = 10.0  # in units of sigma0
MAX_CONSTRAINTS = 100_000


def as_limits(value: Any, count: int | None = None) -> Any:
    """A number, an array, or a pytree of them, as one vector."""
    if type(value) is np.ndarray and value.shape == (count,) and value.dtype.kind == "f":
        return value
    xp: Any = jnp if is_traced(value) else np
    parts = [xp.ravel(xp.asarray(part)) for part in jax.tree.leaves(native(unmasked(value)))]
    if not parts or any(part.dtype.kind not in "iufV" for part in parts):
        raise TypeError(
            "constraints must return numbers that are ≤ 0 where x is feasible, and not booleans: "
            f"for a ≤ b, return a - b. It returned {value!r}."
        )
    g = xp.concatenate(parts)
    if count is not None and len(g) != count:
        raise ValueError(f"constraints returned {len(g)} values here, but {count} at x0.")
    return g


def read_constraints(
    given: Any, origin: Origin, args: tuple, own: tuple, key: Array, resumed: State | None
) -> tuple[Any, int]:
    """A `Computation` or a `Function`, and how many values it gives.

    It is tried out within the space of the `resumed` run, if there is one.
    """
    if not callable(given):
        raise TypeError(
            "constraints must be one function of x that returns an array, feasible where all of it "
            "is ≤ 0. For several, write lambda x: [g1(x), g2(x)]."
        )
    function = Function.of(given, args, len(own)) if needs_args(given) else Function.of(given)
    if function.position is not None:
        raise TypeError("constraints must be free of noise, so they cannot take a key.")
    layout = origin.start.layout
    limits: Any = function
    with origin.place.entered():
        points = _near(resumed.space, resumed.recommendation) if resumed else _near_x0(origin.start)
    if origin.place.compiled:
        flat = jax.tree_util.Partial(_flat, _as_pytree(given))
        limits = trace(dataclasses.replace(function, fn=flat), layout, key, own, "constraints")
        with Spread.of(limits).entered():
            g = call_jitted(_on_rows, (limits, points, key, own))
    else:
        rows = np.array(points)
        with settings.as_called():
            found = [function(layout.as_given(x), None, own) for x in rows]
        count = len(as_limits(found[0]))
        g = np.array([as_limits(value, count) for value in found], float)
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


def values_at(limits: Any, origin: Origin, points: Any, own: tuple) -> np.ndarray:
    """By run and point, for flat `points` in the user's coordinates, and each run's `own` args."""
    layout = origin.start.layout
    if origin.place.compiled:
        with Spread.of(limits).entered():
            g = call_jitted(_on_runs, (limits, points, origin.keys[0], own))
        return np.asarray(g, layout.dtype)

    def at(x: np.ndarray, run: int) -> np.ndarray:
        args = jax.tree.map(lambda leaf: leaf[run], own)
        with settings.as_called():
            return as_limits(limits(layout.as_given(np.array(x)), None, args))

    return np.array([[at(x, run) for x in rows] for run, rows in enumerate(points)], layout.dtype)


def _as_pytree(fn: Callable) -> Any:
    """So that the arrays of a callable pytree stay traced, and a plain function stays static."""
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


def _flat(fn: Callable, *args: Any) -> Any:
    value = fn(*args)
    with settings.unguarded():
        return as_limits(value)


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
