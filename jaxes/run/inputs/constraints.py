"""Reads `constraints`, `aux_constraints` and `keep_feasible`, and checks the constraints' values.

As elsewhere, `g` stands for the values of the constraints, and g ≤ 0 is feasible.
"""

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
from jaxes.run.job import UserFunction
from jaxes.space.foreign import native
from jaxes.space.layout import Layout
from jaxes.space.space import Space, Start
from jaxes.utils import settings
from jaxes.utils.pytree import AnyArray, ArrayModule, PyTree, is_traced
from jaxes.utils.values import unmasked

_TRIALS = 32  # A constraint is refused if it is NaN at x0 and at all these points around it.
_WIDEST_TRIAL = 10.0  # The step sizes of those points rise to this multiple of sigma0.
MAX_CONSTRAINTS = 100_000  # `constraints` may return at most this many values.


def as_constraint_vector(
    value: Any, count: int | None = None, name: str = "constraints"
) -> AnyArray:
    """Check what a function of constraints has returned, and flatten it into one vector.

    Args:
        value: A number, an array, or a pytree of them.
        count: How many values the function returned before, if it has been called.
        name: "constraints" or "aux_constraints", for error messages.
    """
    if type(value) is np.ndarray and value.shape == (count,) and value.dtype.kind == "f":
        return value
    xp: ArrayModule = jnp if is_traced(value) else np
    parts = [xp.ravel(xp.asarray(part)) for part in jax.tree.leaves(native(unmasked(value)))]
    if not parts or any(part.dtype.kind not in "iufV" for part in parts):
        raise TypeError(
            f"{name} must return numbers that are ≤ 0 where x is feasible, and not booleans: "
            f"for a ≤ b, return a - b. It returned {value!r}."
        )
    g = xp.concatenate(parts)
    if not len(g) and name != "constraints":  # `read_constraints` has a message of its own.
        raise ValueError(f"{name} must return at least one value.")
    if count is not None and len(g) != count:
        raise ValueError(f"{name} returned {len(g)} values here, but {count} at first.")
    return g


def as_constraints(
    name: str, given: Any, args: tuple, num_own: int, has_carry: bool = False
) -> Function:
    """Check the argument `name`, which must be one function that takes no key, and wrap it."""
    subject = "x" if name == "constraints" else "aux"
    if not callable(given):
        raise TypeError(
            f"{name} must be one function of {subject} that returns an array, feasible where all "
            f"of it is ≤ 0. For several, write lambda {subject}: [g1({subject}), g2({subject})]."
        )
    function = Function.beside(given, args, num_own, has_carry)
    if function.takes_key:
        raise TypeError(
            f"{name} cannot take a key. For a noisy constraint, let the objective return the "
            "quantity with has_aux=True, and pass aux_constraints."
        )
    return function


def as_aux_constraints(given: Any, objective: Function, num_own: int) -> Function | None:
    """Check and wrap the argument `aux_constraints`, or return None if it was left out."""
    if given is not None and not objective.has_aux:
        raise ValueError("aux_constraints reads the aux of an objective: pass has_aux=True too.")
    if given is None:
        return None
    return as_constraints("aux_constraints", given, objective.args, num_own, objective.has_carry)


def traced(
    function: Function, name: str, layout: Layout, key: Array, own_args: tuple
) -> Computation:
    """Trace constraints on an input of this `layout`, with their values joined into one vector."""
    flat = jax.tree_util.Partial(functools.partial(_flat, name), _as_pytree(function.fn))
    return trace(dataclasses.replace(function, fn=flat), layout, key, own_args, name)


def with_aux_constraints(
    objective: Computation, given: Function | None, key: Array, own_args: tuple
) -> tuple[Computation | None, int | None]:
    """Trace `aux_constraints` on the objective's aux, and return them with their number of values.

    Both are None if the call has no such constraints.
    """
    if given is None or objective.aux is None:
        return None, None
    constraints = traced(given, "aux_constraints", objective.aux, key, own_args)
    rows = np.zeros((1, objective.aux.size), objective.aux.dtype)
    with ObjectiveMesh.of(constraints).entered():
        return constraints, shapes_of(_on_rows, constraints, rows, key, own_args).shape[1]


def read_constraints(
    given: Any, starts: Starts, args: tuple, own_args: tuple, key: Array, resumed: State | None
) -> tuple[UserFunction, int]:
    """Check the argument `constraints`, and return the function with its number of values.

    The function is traced if the call is compiled. It is tried out at some points around x0, or
    around the recommendation of the `resumed` run and within that run's space.
    """
    function = as_constraints("constraints", given, args, len(own_args))
    layout = starts.start.layout
    constraints = (
        traced(function, "constraints", layout, key, own_args)
        if starts.hardware.compiled
        else function
    )
    with starts.hardware.entered():
        points = _near(resumed.space, resumed.recommendation) if resumed else _near_x0(starts.start)
    g = _values(constraints, layout, points, key, own_args)
    if not 0 < g.shape[1] <= MAX_CONSTRAINTS:
        raise ValueError(
            f"constraints must return 1 to {MAX_CONSTRAINTS:,} values, but returned {g.shape[1]:,}."
        )
    # The loop names the first constraint that is NaN everywhere. Traced values cannot be checked.
    for i in () if is_traced(g) else np.flatnonzero(np.isnan(g).all(axis=0))[:1]:
        raise ValueError(
            f"constraints(x)[{i}] is NaN at x0 and at all {_TRIALS} points tried round it. Start "
            "where it is defined, or return a positive number where it is not."
        )
    return constraints, g.shape[1]


def read_keep_feasible(keep_feasible: Any, count: int) -> np.ndarray | None:
    """Check `keep_feasible`, and return a flag for each of `count` constraints.

    A flagged constraint is called *hard*: the objective is never evaluated where it is violated. If
    no flag is set, the result is None.
    """
    flags = None if is_traced(keep_feasible) else np.asarray(keep_feasible)
    if flags is not None and flags.dtype == bool and flags.any() and not count:
        raise ValueError("keep_feasible needs constraints. Bounds are always kept.")
    if flags is None or flags.dtype != bool or flags.shape not in ((), (count,)):
        raise TypeError(
            f"keep_feasible must be True or False, or a list of them for the {count} values of "
            f"constraints, but is {keep_feasible!r}."
        )
    return np.broadcast_to(flags, count) if flags.any() else None


def values_at(
    constraints: UserFunction, starts: Starts, points: AnyArray, own_args: tuple
) -> np.ndarray:
    """Return the values of the constraints by run and point.

    `points` holds each run's flat points in the user's coordinates. `own_args` has a run axis too.
    """
    layout = starts.start.layout
    if starts.hardware.compiled:
        with ObjectiveMesh.of(constraints).entered():
            g = call_jitted(_on_runs, (constraints, points, starts.keys[0], own_args))
    else:
        args_by_run = (
            jax.tree.map(lambda leaf, i=i: leaf[i], own_args) for i in range(len(points))
        )
        g = [
            _values(constraints, layout, x, None, args)
            for x, args in zip(points, args_by_run, strict=True)
        ]
    return np.asarray(g, layout.dtype)


def _values(
    constraints: UserFunction, layout: Layout, points: AnyArray, key: Array | None, own_args: tuple
) -> AnyArray:
    """Return the values of traced or Python constraints at the flat points of one run."""
    if isinstance(constraints, Computation):
        with ObjectiveMesh.of(constraints).entered():
            return call_jitted(_on_rows, (constraints, points, key, own_args))
    rows = np.array(points)
    with settings.as_called():
        returned = [constraints(layout.as_given(x), None, own_args) for x in rows]
    count = len(as_constraint_vector(returned[0]))
    return np.array([as_constraint_vector(value, count) for value in returned], float)


def _as_pytree(fn: Callable) -> PyTree:
    """Make `fn` a pytree, in which a plain function is static and a model's arrays are traced."""
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


def _flat(name: str, fn: Callable, *args: Any) -> AnyArray:
    """Call the constraints under the user's settings of JAX, and flatten the values under ours."""
    value = fn(*args)
    with settings.unguarded():
        return as_constraint_vector(value, None, name)


@jax.jit
def _near_x0(start: Start) -> Array:
    space = Space.around(start)
    return _near(space, space.encode(start.x))


@jax.jit
def _near(space: Space, centre: Array) -> Array:
    """Return `centre` and some points at growing distances, as flat points of the user's.

    The random numbers are always the same, and are not taken from the run's key.
    """
    dtype = centre.dtype
    z = Stream(jnp.zeros(2, jnp.uint32)).normal(jnp.arange(_TRIALS + 1), space.dimension, dtype)
    scale = jnp.linspace(0, _WIDEST_TRIAL, len(z), dtype=dtype)[:, None]
    return space.decode(centre[None] + space.sigma0 * scale * z)


def _on_rows(constraints: Computation, points: Array, key: Array, own_args: tuple) -> Array:
    return jax.vmap(constraints, (0, None, None))(points, key, own_args)


def _on_runs(constraints: Computation, points: Array, key: Array, own_args: tuple) -> Array:
    return jax.vmap(_on_rows, (None, 0, None, 0))(constraints, points, key, own_args)
