"""The Python callbacks within a jaxpr, made exchangeable.

Libraries such as Equinox make a new closure for a callback in each trace. Compiled code that held
the closure itself could serve one call only.
"""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr

_PRIMITIVES = frozenset({"pure_callback", "io_callback", "debug_callback"})


class Slot:
    """Compiled in the place of a callback."""

    callback: Any = None

    def __call__(self, *args: Any) -> Any:
        return self.callback(*args)


def is_callback(equation: Any, parameter: str) -> bool:
    return parameter == "callback" and equation.primitive.name in _PRIMITIVES


def map_callbacks(change: Callable[[Any], Any], value: Any) -> Any:
    """`value`, a jaxpr or a parameter of an equation, with `change(callback)` for each callback."""
    if isinstance(value, Jaxpr):
        equations = [_in_equation(change, equation) for equation in value.eqns]
        return value if _identical(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        jaxpr = map_callbacks(change, value.jaxpr)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, tuple | list):
        items = [map_callbacks(change, item) for item in value]
        return value if _identical(items, value) else getattr(value, "_make", type(value))(items)
    return value


def _in_equation(change: Callable[[Any], Any], equation: Any) -> Any:
    new = {
        name: change(value) if is_callback(equation, name) else map_callbacks(change, value)
        for name, value in equation.params.items()
    }
    same = _identical(new.values(), equation.params.values())
    return equation if same else equation.replace(params=new)


def _identical(these: Any, those: Any) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))
