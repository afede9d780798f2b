"""Gives the user's functions one calling convention, and checks what they return.

The checks accept the dtype kind "V", because that is how NumPy classes bfloat16.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes.space.foreign import native
from jaxes.utils.checks import check_flag
from jaxes.utils.pytree import AnyArray, PyTree, is_traced
from jaxes.utils.values import not_one_number, unmasked

# How a function takes its key: at this index among the arguments after x, as a keyword (for which
# the value is "keyword"), or not at all (None).
KeyPosition = int | str | None


@dataclasses.dataclass(frozen=True)
class Function:
    """A function of the user's, to be called as `function(x, key, own_args)` whatever it takes.

    Attributes:
        fn: The objective, a metric or a constraint.
        args: The arguments that all runs share.
        position: Where `fn` takes its key, if it takes one.
        takes_own: Whether a run's own arguments follow the shared ones.
        batched: Whether `fn` takes rows of points and of keys.
        has_aux: Whether `fn` returns `(value, aux)`.
    """

    fn: Callable
    args: tuple
    position: KeyPosition
    takes_own: bool
    batched: bool
    has_aux: bool = False

    @staticmethod
    def of(
        fn: Callable, args: tuple = (), num_own: int = 0, batched: Any = False, has_aux: Any = False
    ) -> "Function":
        """Check that `fn` can be called with x, `args`, and `num_own` arguments of a run's own."""
        check_flag("batched", batched)
        check_flag("has_aux", has_aux)
        if not callable(fn):
            raise TypeError(f"Expected a function of x, but got {fn!r}.")
        if not isinstance(args, tuple):
            raise TypeError("args must be a tuple. For one argument, write args=(value,).")
        position = key_position(fn, len(args) + num_own)
        return Function(
            fn=fn,
            args=args,
            position=position,
            takes_own=num_own > 0,
            batched=bool(batched),
            has_aux=bool(has_aux),
        )

    @staticmethod
    def beside(fn: Callable, args: tuple, num_own: int) -> "Function":
        """Wrap a metric or a constraint. It gets the objective's arguments only if it needs any."""
        return Function.of(fn, args, num_own) if needs_args(fn) else Function.of(fn)

    def __call__(self, x: PyTree, key: Any, own_args: tuple) -> Any:
        args = self.args + own_args if self.takes_own else self.args
        return call_with_key(self.fn, self.position, x, args, key)


def key_position(fn: Callable, num_args: int) -> KeyPosition:
    """Return where `fn` takes its key, when it is called with x and `num_args` other arguments.

    Only a parameter named `key` gets a key. A signature that does not fit raises a `TypeError`.
    """
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # Some builtins have no signature.
        return None
    names = list(signature.parameters)
    key = signature.parameters.get("key")
    position: KeyPosition = None
    if key is not None:
        index = names.index("key") - 1  # The first parameter is x.
        by_position = key.kind is not key.KEYWORD_ONLY and 0 <= index <= num_args
        position = index if by_position else "keyword"
    try:
        call_with_key(signature.bind, position, None, (None,) * num_args, None)
    except TypeError as error:
        raise TypeError(
            f"The function {getattr(fn, '__name__', type(fn).__name__)}{signature} "
            "cannot be called "
            f"with x and {num_args} args: {error}. Only a parameter named `key` gets a random key; "
            "pass other arguments with args=(...)."
        ) from None
    return position


def needs_args(fn: Callable) -> bool:
    """Return whether `fn` needs more than x and a key."""
    try:
        key_position(fn, 0)
    except TypeError:
        return True
    return False


def call_with_key(fn: Callable, position: KeyPosition, x: PyTree, args: tuple, key: Any) -> Any:
    """Return `fn(x, *args)`, with the key passed at its `position`."""
    if position is None:
        return fn(x, *args)
    if isinstance(position, str):
        return fn(x, *args, key=key)
    return fn(x, *args[:position], key, *args[position:])


def check_one_number(value: Any) -> None:
    """Raise an error unless the value of a traced objective is one real number."""
    dtype = getattr(value, "dtype", None)
    if dtype is None or value.size != 1 or np.dtype(dtype).kind not in "biufV":
        raise not_one_number(value)


def not_one_each(values: Any, count: int) -> ValueError:
    """Return the error for a batched objective whose `values` are not one for each point."""
    shape = getattr(values, "shape", None)
    returned = type(values).__name__ if shape is None else f"{values.dtype} of shape {tuple(shape)}"
    if isinstance(values, tuple) and len(values) == 2:  # The user may have left out has_aux.
        return not_one_number(values)
    return ValueError(
        f"With batched=True the objective must return one real number for each of its {count} "
        f"points, shape ({count},), but returned {returned}. Reduce over all axes but the first."
    )


def check_one_each(values: Any, count: int) -> None:
    """Raise an error unless a batched objective has returned one real number for each point."""
    shape = getattr(values, "shape", None)
    if shape not in ((count,), (count, 1)) or np.dtype(values.dtype).kind not in "biufV":
        raise not_one_each(values, count)


def as_entry(name: str, value: Any) -> AnyArray:
    """Convert the value of the metric `name` to an array that the history and its file can hold."""
    with contextlib.suppress(TypeError, ValueError):
        array = jnp.asarray(value) if is_traced(value) else np.asarray(native(unmasked(value)))
        if array.dtype != object:
            return array
    raise TypeError(
        f"The metric {name!r} must return a number or an array of numbers, but returned "
        f"{type(value).__name__}. Return NaN for none, and make a dict several metrics."
    )
