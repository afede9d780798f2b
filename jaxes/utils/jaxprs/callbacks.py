"""Finds and replaces the Python callbacks within a jaxpr.

Libraries such as Equinox make a new closure for a callback in each trace. Compiled code that held
the closure itself could serve one call only. So jaxes compiles a `Slot` instead, and fills it with
the callback of each call.
"""

from collections.abc import Callable
from typing import Any

from jax.extend.core import Jaxpr

from jaxes.utils.jaxprs.closed import Closed

_CALLBACK_PRIMITIVES = frozenset({"pure_callback", "io_callback", "debug_callback"})


class Slot:
    """A stand-in for a callback, which is compiled in its place.

    Attributes:
        callback: The function that calls are passed on to. It can change after compilation.
    """

    callback: Any = None

    def __call__(self, *args: Any) -> Any:
        return self.callback(*args)


def is_callback(equation: Any, parameter: str) -> bool:
    """Return whether the equation's parameter of this name holds a Python callback."""
    return parameter == "callback" and equation.primitive.name in _CALLBACK_PRIMITIVES


def map_callbacks(change: Callable[[Any], Any], value: Any) -> Any:
    """Return `value` with each callback in it replaced by `change(callback)`.

    `value` is a jaxpr, or a parameter of an equation. A part in which nothing changes is returned
    as the same object, and is not copied.
    """
    if isinstance(value, Jaxpr):
        equations = [_in_equation(change, equation) for equation in value.eqns]
        return value if _identical(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, Closed):
        jaxpr = map_callbacks(change, value.jaxpr)
        return value if jaxpr is value.jaxpr else Closed(jaxpr, value.consts)
    if isinstance(value, tuple | list):
        items = [map_callbacks(change, item) for item in value]
        return value if _identical(items, value) else getattr(value, "_make", type(value))(items)
    return value


def _in_equation(change: Callable[[Any], Any], equation: Any) -> Any:
    """Apply `map_callbacks` to the parameters of one equation."""
    parameters = {
        name: change(value) if is_callback(equation, name) else map_callbacks(change, value)
        for name, value in equation.params.items()
    }
    is_unchanged = _identical(parameters.values(), equation.params.values())
    return equation if is_unchanged else equation.replace(params=parameters)


def _identical(these: Any, those: Any) -> bool:
    """Return whether two sequences hold the very same objects."""
    return all(a is b for a, b in zip(these, those, strict=True))
