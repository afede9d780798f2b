"""A user's function as the engine calls it, and the checks of what it returns."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes.space.foreign import native
from jaxes.utils.checks import check_flag
from jaxes.utils.pytree import PyTree, is_traced
from jaxes.utils.values import not_one_number, unmasked


@dataclasses.dataclass(frozen=True)
class Function:
    """`fn`, with the arguments that all runs share."""

    fn: Callable
    args: tuple
    position: int | str | None  # of its key: see `key_position`
    takes_own: bool  # whether a run's own arguments follow the shared ones
    batched: bool  # whether it takes rows of points and of keys
    has_aux: bool = False

    @staticmethod
    def of(
        fn: Callable, args: tuple = (), num_own: int = 0, batched: Any = False, has_aux: Any = False
    ) -> "Function":
        check_flag("batched", batched)
        check_flag("has_aux", has_aux)
        if not callable(fn):
            raise TypeError(f"Expected a function of x, but got {fn!r}.")
        if not isinstance(args, tuple):
            raise TypeError("args must be a tuple. For one argument, write args=(value,).")
        position = key_position(fn, len(args) + num_own)
        return Function(fn, args, position, num_own > 0, bool(batched), bool(has_aux))

    @staticmethod
    def beside(fn: Callable, args: tuple, num_own: int) -> "Function":
        """One beside the objective gets its arguments only if it needs them."""
        return Function.of(fn, args, num_own) if needs_args(fn) else Function.of(fn)

    def __call__(self, x: PyTree, key: Any, own: tuple) -> Any:
        args = self.args + own if self.takes_own else self.args
        return call_with_key(self.fn, self.position, x, args, key)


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


def check_one_number(value: Any) -> None:
    """Of a traced objective."""
    dtype = getattr(value, "dtype", None)
    if dtype is None or value.size != 1 or np.dtype(dtype).kind not in "biufV":
        raise not_one_number(value)


def not_one_each(values: Any, count: int) -> ValueError:
    shape = getattr(values, "shape", None)
    found = type(values).__name__ if shape is None else f"{values.dtype} of shape {tuple(shape)}"
    if isinstance(values, tuple) and len(values) == 2:
        return not_one_number(values)
    return ValueError(
        f"With batched=True the objective must return one real number for each of its {count} "
        f"points, shape ({count},), but returned {found}. Reduce over all axes but the first."
    )


def check_one_each(values: Any, count: int) -> None:
    shape = getattr(values, "shape", None)
    if shape not in ((count,), (count, 1)) or np.dtype(values.dtype).kind not in "biufV":
        raise not_one_each(values, count)


def as_entry(name: str, value: Any) -> Any:
    """What a metric returned, as an array that the history and its file can hold."""
    with contextlib.suppress(TypeError, ValueError):
        array = jnp.asarray(value) if is_traced(value) else np.asarray(native(unmasked(value)))
        if array.dtype != object:
            return array
    raise TypeError(
        f"The metric {name!r} must return a number or an array of numbers, but returned "
        f"{type(value).__name__}. Return NaN for none, and make a dict several metrics."
    )
