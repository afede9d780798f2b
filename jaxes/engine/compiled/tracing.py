"""Traces a user's function, afresh on every call, so that it is always the current problem."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.pytree import frozen, is_array, is_traced, static
from jaxes.core.space.layout import Layout
from jaxes.engine.compiled.programs import Program, contents, lift
from jaxes.engine.objective import Function, as_entry, check_one_each, check_one_number

_TRIAL_ROWS = 2  # at which a batched objective is first traced

# JAX keeps the trace of each jitted function and loop body, with the values that it read then.
# This context is part of the key of those caches, so a new value in it makes them miss.
_epoch, _epochs = jax.make_user_context(), itertools.count()


@frozen
class Computation:
    """A function of a flat point, a key and a run's own arguments. Its data are the leaves.

    A `batched` one takes a fixed number of rows, and `retrace` gives it for another number.
    """

    constants: tuple
    program: Program = static()
    batched: bool = static(False)
    retrace: Callable[[int], "Computation"] | None = static(None)

    def __call__(self, x: Array, key: Array, own: tuple) -> Array:
        return self.program(*self.constants, x, key, *jax.tree.leaves(own))[0]

    def on_rows(self, points: Array, keys: Array, own: tuple) -> Array:
        if not self.batched:
            return jax.vmap(self, (0, 0, None))(points, keys, own)
        return self(points, keys, own)

    def at_rows(self, count: int) -> "Computation":
        """For blocks of `count` rows. Unlike `self`, it equals a like one of another call."""
        return self if self.retrace is None else self.retrace(count)

    @property
    def largest_array(self) -> int:
        """The numbers in the largest array of one evaluation."""
        return self.program.largest_array // (_TRIAL_ROWS if self.batched else 1)

    def digest(self) -> str:
        """Of the computation and its data."""
        digest = hashlib.sha256(self.program.digest.encode())
        for constant in self.constants:
            digest.update(contents(constant))
        return digest.hexdigest()


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, float) or (is_array(leaf) and str(leaf.dtype)[0] not in "<|o")


def _like(value: Any, *leading: int) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct((*leading, *kind.shape), kind.dtype)


def _trace_once(
    function: Function, layout: Layout, key: Array, own: tuple, metric: str | None, rows: int
) -> Computation:
    """Arrays and floats among the arguments are traced too, so that no loop body bakes them in."""
    leaves, treedef = jax.tree.flatten((function.fn, function.args))
    data = tuple(filter(_is_data, leaves))

    def call(data: tuple, x: Array, key: Array, own: tuple) -> Array:
        traced = iter(data)
        fn, args = jax.tree.unflatten(treedef, [next(traced) if _is_data(a) else a for a in leaves])
        value = dataclasses.replace(function, fn=fn, args=args)(layout.as_given(x), key, own)
        if function.batched:
            check_one_each(value, rows)
        elif metric is None:
            check_one_number(np.asarray(value) if isinstance(value, int | float) else value)
        return (
            jnp.reshape(value, x.shape[:-1])
            if metric is None
            else jnp.asarray(as_entry(metric, value))
        )

    leading = (rows,) if function.batched else ()
    x = jax.ShapeDtypeStruct((*leading, layout.size), layout.dtype)
    try:
        closed = jax.make_jaxpr(call)(data, x, _like(key, *leading), jax.tree.map(_like, own))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the objective, the constraints or a metric: it applies a Python "
            "`if`, `float` or NumPy to x or to one of args. Use jnp.where for branches. Write it "
            "with jax.numpy, or pass jit=False to call it as plain Python."
        ) from error
    lifted = lift(closed)
    return Computation(lifted.constants + data, lifted.program, function.batched)


def trace(
    function: Function, layout: Layout, key: Array, own: tuple, metric: str | None = None
) -> Computation:
    """Trace twice, and refuse a function that does not come out the same. A `metric` has a name."""

    epoch = next(_epochs)

    def afresh(rows: int) -> Computation:
        with _epoch(epoch):
            return _trace_once(function, layout, key, own, metric, rows)

    first, second = afresh(_TRIAL_ROWS), afresh(_TRIAL_ROWS)
    if first.program.digest != second.program.digest or not all(
        map(_same, first.constants, second.constants)
    ):
        raise ValueError(
            "The objective, a constraint or a metric changes from call to call, as it does with "
            "NumPy's or Python's random numbers, and tracing would freeze that noise at one draw. "
            "Give the objective a parameter named `key` and draw with jax.random, or pass "
            "jit=False."
        )
    if function.batched:
        return dataclasses.replace(first, retrace=functools.cache(afresh))
    return first


def _same(a: Any, b: Any) -> bool:
    return a is b or is_traced((a, b)) or contents(a) == contents(b)
