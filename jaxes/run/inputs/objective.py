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

# Where a function takes the parameters that jaxes fills by name, "key" and "carry". Each has its
# index among the arguments after x, or None if it is passed as a keyword.
Positions = tuple[tuple[str, int | None], ...]


@dataclasses.dataclass(frozen=True)
class Function:
    """A function of the user's, to be called as `function(x, key, own_args)` whatever it takes.

    Attributes:
        fn: The objective, a metric or a constraint.
        args: The arguments that all runs share.
        positions: Where `fn` takes its key and its carry, if it takes them.
        takes_own: Whether a run's own arguments follow the shared ones.
        batched: Whether `fn` takes rows of points and of keys.
        has_aux: Whether `fn` returns `(value, aux)`.
        has_carry: Whether the last of a run's own arguments is its carry.
    """

    fn: Callable
    args: tuple
    positions: Positions
    takes_own: bool
    batched: bool
    has_aux: bool = False
    has_carry: bool = False

    @staticmethod
    def of(
        fn: Callable,
        args: tuple = (),
        num_own: int = 0,
        batched: Any = False,
        has_aux: Any = False,
        has_carry: bool = False,
    ) -> "Function":
        """Check that `fn` can be called with x, `args`, and `num_own` arguments of a run's own."""
        check_flag("batched", batched)
        check_flag("has_aux", has_aux)
        if not callable(fn):
            raise TypeError(f"Expected a function of x, but got {fn!r}.")
        if not isinstance(args, tuple):
            raise TypeError("args must be a tuple. For one argument, write args=(value,).")
        return Function(
            fn=fn,
            args=args,
            positions=positions_in(fn, len(args) + num_own, has_carry),
            takes_own=num_own > 0,
            batched=bool(batched),
            has_aux=bool(has_aux),
            has_carry=has_carry,
        )

    @staticmethod
    def beside(fn: Callable, args: tuple, num_own: int, has_carry: bool = False) -> "Function":
        """Wrap a metric or a constraint. It gets the objective's arguments only if it needs any."""
        try:
            return Function.of(fn, has_carry=has_carry)
        except TypeError:
            return Function.of(fn, args, num_own, has_carry=has_carry)

    @property
    def takes_key(self) -> bool:
        """Whether `fn` has a parameter named `key`."""
        return "key" in dict(self.positions)

    def __call__(self, x: PyTree, key: Any, own_args: tuple) -> Any:
        *own, carry = own_args if self.has_carry else (*own_args, None)
        args = (*self.args, *own) if self.takes_own else self.args
        return _call(self.fn, self.positions, x, args, {"key": key, "carry": carry})


def positions_in(fn: Callable, num_args: int, has_carry: bool) -> Positions:
    """Return where `fn` takes a key and a carry, when it gets x and `num_args` other arguments.

    Only parameters of those names get them. A signature that does not fit raises a `TypeError`.
    """
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # Some builtins have no signature.
        return ()
    positions: list[tuple[str, int | None]] = []
    num_positional = num_args
    for index, (name, parameter) in enumerate(signature.parameters.items(), start=-1):
        if name == "key" or (name == "carry" and has_carry):
            by_position = (
                parameter.kind is not parameter.KEYWORD_ONLY and 0 <= index <= num_positional
            )
            positions.append((name, index if by_position else None))
            num_positional += by_position
    try:
        _call(signature.bind, tuple(positions), None, (None,) * num_args, dict(positions))
    except TypeError as error:
        raise TypeError(
            f"The function {getattr(fn, '__name__', type(fn).__name__)}{signature} cannot be "
            f"called with x and {num_args} args: {error}. Only a parameter named `key` gets a "
            "random key, and one named `carry` needs carry=. Pass other arguments with args=(...)."
        ) from None
    return tuple(positions)


def _call(fn: Callable, positions: Positions, x: PyTree, args: tuple, by_name: dict) -> Any:
    """Return `fn(x, *args)`, with the values in `by_name` passed at their `positions`."""
    arguments = list(args)
    keywords = {}
    for name, index in positions:
        if index is None:
            keywords[name] = by_name[name]
        else:
            arguments.insert(index, by_name[name])
    return fn(x, *arguments, **keywords)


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
