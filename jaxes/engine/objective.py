"""A user's function as the engine calls it, and the checks that it can be traced."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.pytree import PyTree, frozen, is_array, is_traced, static
from jaxes.core.space.layout import Layout
from jaxes.engine.captures import Pinned, captured

_HOST_ADVICE = "Write it with jax.numpy, or pass jit=False to call it as plain Python."
_TRIAL_ROWS = 2


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return Pinned(value)
    return value


def key_position(fn: Callable, num_args: int) -> int | str | None:
    """Where `fn(x, *args)` takes its key: an index among `args`, "keyword", or nowhere."""
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # a builtin that does not say
        return None
    names, place = list(signature.parameters), None
    key = signature.parameters.get("key")
    position: int | str | None = None
    if key is not None:
        place = names.index("key") - 1
        by_position = key.kind is not key.KEYWORD_ONLY and 0 <= place <= num_args
        position = place if by_position else "keyword"
    try:
        call_with_key(signature.bind, position, None, (None,) * num_args, None)
    except TypeError as error:
        raise TypeError(
            f"The function "
            f"{getattr(fn, '__name__', type(fn).__name__)}{signature} cannot be called "
            f"with x and {num_args} args: {error}. Only a parameter named `key` gets a random key; "
            "pass other arguments with args=(...)."
        ) from None
    return position


def needs_args(fn: Callable) -> bool:
    """Whether `fn` cannot be called with x and a key alone."""
    try:
        key_position(fn, 0)
    except TypeError:
        return True
    return False


def call_with_key(
    fn: Callable, position: int | str | None, x: PyTree, args: tuple, key: Any
) -> Any:
    if position is None:
        return fn(x, *args)
    if isinstance(position, str):
        return fn(x, *args, key=key)
    return fn(x, *args[:position], key, *args[position:])


@frozen
class Function:
    """`fn` and `args` as a pytree: arrays and floats are traced, and the rest keys the cache."""

    traced: tuple
    fixed: tuple = static()
    treedef: Any = static()
    position: int | str | None = static()
    classes: int = static(0)  # tells apart users' dataclasses, whose structures can compare equal
    captures: tuple = static(())
    own_args: tuple = ()  # follow the shared ones, and differ between runs
    batched: bool = static(False)  # whether `fn` takes rows of points and of keys

    @staticmethod
    def of(fn: Callable, args: tuple = (), trace: bool = True, own_args: tuple = ()) -> "Function":
        if not callable(fn):
            raise TypeError(f"Expected a function of x, but got {fn!r}.")
        if not isinstance(args, tuple):
            raise TypeError("args must be a tuple. For one argument, write args=(value,).")
        position = key_position(fn, len(args) + len(own_args))
        if not trace:  # a Python objective must get its own arguments, not copies
            whole = jax.tree.structure(0)
            return Function((None,), (Pinned((fn, args)),), whole, position, own_args=own_args)
        leaves, treedef = jax.tree.flatten((fn, args))
        numeric = [
            isinstance(leaf, float) or (is_array(leaf) and str(leaf.dtype)[0] not in "<|o")
            for leaf in leaves
        ]
        pairs = list(zip(leaves, numeric, strict=True))
        return Function(
            traced=tuple(leaf if is_number else None for leaf, is_number in pairs),
            fixed=tuple(None if is_number else _hashable(leaf) for leaf, is_number in pairs),
            treedef=treedef,
            position=position,
            classes=hash(treedef),
            captures=captured([leaf for leaf in leaves if callable(leaf)]),
            own_args=own_args,
        )

    def for_run(self, own_args: tuple) -> "Function":
        return dataclasses.replace(self, own_args=own_args) if self.own_args else self

    def parts(self) -> tuple[Callable, tuple]:
        fixed = [leaf.value if isinstance(leaf, Pinned) else leaf for leaf in self.fixed]
        leaves = [a if b is None else b for a, b in zip(self.traced, fixed, strict=True)]
        return jax.tree.unflatten(self.treedef, leaves)

    def __call__(self, x: PyTree, key: Any) -> Any:
        fn, args = self.parts()
        return call_with_key(fn, self.position, x, args + self.own_args, key)

    def on_rows(self, layout: Layout, points: Array, keys: Array) -> Array:
        if self.batched:
            values = self(layout.unflatten(points), keys)
            check_one_each(values, len(points))
            return jnp.reshape(values, -1)

        def one(point: Array, key: Array) -> Array:
            return jnp.reshape(self(layout.unflatten(point), key), ())

        return jax.vmap(one)(points, keys)


def check_one_number(value: Any) -> None:
    dtype = getattr(value, "dtype", None)
    if dtype is None or value.size != 1 or np.dtype(dtype).kind not in "biufV":
        found = type(value).__name__ if dtype is None else f"{dtype} of shape {value.shape}"
        raise ValueError(
            f"The objective must return one real number, but returned {found}. Reduce it, with "
            "jnp.sum for example; it is called on one point at a time, unless batched=True."
        )


def check_one_each(values: Any, count: int) -> None:
    shape = getattr(values, "shape", None)
    if shape not in ((count,), (count, 1)) or np.dtype(values.dtype).kind not in "biufV":
        found = type(values).__name__ if shape is None else f"{values.dtype} of shape {shape}"
        raise ValueError(
            f"With batched=True the objective must return one real number for each of its {count} "
            f"points, shape ({count},), but returned {found}. Reduce over all axes but the first."
        )


@frozen
class Traits:
    """What tracing an objective shows."""

    closes_over_tracer: bool
    calls_lapack: bool
    largest_array: int  # numbers in the largest array of one evaluation


def examine(
    objective: Function, metrics: dict[str, Function], layout: Layout, key: Array
) -> Traits:
    """Trace the objective, and turn each way in which that goes wrong into advice."""
    leaves, treedef = jax.tree.flatten((objective, metrics, key))
    return _examine(treedef, tuple(map(jax.typeof, leaves)), layout, jnp.result_type(float))


@functools.lru_cache(maxsize=64)
def _examine(treedef: Any, types: tuple, layout: Layout, _precision: Any) -> Traits:
    specs = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    inputs = (
        *jax.tree.unflatten(treedef, specs),
        jax.ShapeDtypeStruct((layout.size,), layout.dtype),
    )

    def trace() -> tuple[Any, Any]:
        def call(objective: Function, metrics: dict, key: Array, point: Array) -> Any:
            if objective.batched:
                rows = jnp.stack([point] * _TRIAL_ROWS), jnp.stack([key] * _TRIAL_ROWS)
                value = objective.on_rows(layout, *rows)
            else:
                value = objective(layout.unflatten(point), key)
                check_one_number(np.asarray(value) if isinstance(value, int | float) else value)
            return value, [metric(layout.unflatten(point), key) for metric in metrics.values()]

        jaxpr = jax.make_jaxpr(call)(*inputs)
        return re.sub(r"0x[0-9a-f]+", "", str(jaxpr)), jaxpr.consts

    try:
        (text, constants), (text_again, constants_again) = trace(), trace()
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the objective, or a metric: it applies a Python "
            "`if`, `float` or NumPy to x or to "
            f"one of args. Use jnp.where for branches. {_HOST_ADVICE}"
        ) from error
    if text != text_again or not all(map(_same, constants, constants_again)):
        raise ValueError(
            "The objective, or a metric, changes from call to call, as it does "
            "with NumPy's or Python's random "
            "numbers, and tracing would freeze that noise at one draw. Give it a parameter named "
            "`key` and draw with jax.random, or pass jit=False."
        )
    shapes = set(re.findall(r":[a-z]+\d+\[([\d,]+)\] =", text))
    largest = max((math.prod(map(int, shape.split(","))) for shape in shapes), default=1)
    return Traits(is_traced(constants), bool(_LAPACK.search(text)), largest)


_LAPACK = re.compile(
    r"\b(cholesky|triangular_solve|lu|qr|geqrf|geqp3|eigh?|svd|schur|hessenberg|tridiagonal\w*)"
    r"[\[ ]"
)


def _same(a: Any, b: Any) -> bool:
    if a is b or is_traced((a, b)) or jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended):
        return True
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()
