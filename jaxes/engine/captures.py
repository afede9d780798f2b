"""The numbers that a function reads from outside its arguments.

Tracing bakes them into the compiled code. With them in the cache's key, a changed global, closure
or attribute compiles afresh, and does not silently run the old objective.
"""

import contextlib
import dis
import functools
import hashlib
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_MAX_HASHED_BYTES = 2**22  # a larger array counts by its identity


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> list[str]:
    """What the code reads and never assigns; a counter that it keeps is no input."""
    steps = [step for part in _codes(code) for step in dis.get_instructions(part)]
    stored = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")}
    return sorted(
        {name for part in _codes(code) for name in part.co_names + part.co_freevars} - stored
    )


def _closure(fn: types.FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


def _walk(value: Any, names: list[str], seen: set[int]) -> Iterator[Any]:
    """`names` are the attributes that the calling code reads."""
    if isinstance(value, numbers.Number | str):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.nbytes <= _MAX_HASHED_BYTES:
        yield hashlib.sha256(value.tobytes()).digest(), value.shape
    elif isinstance(value, np.ndarray | jax.Array):
        yield Pinned(value)
    elif id(value) not in seen and not isinstance(value, types.ModuleType | type):
        seen.add(id(value))
        yield from _walk_object(value, names, seen)


def _walk_object(value: Any, names: list[str], seen: set[int]) -> Iterator[Any]:
    function = getattr(value, "__func__", value)
    if not isinstance(function, types.FunctionType) and callable(value):
        function = type(value).__call__
    if isinstance(function, types.FunctionType):
        yield function.__code__
        if "site-packages" in function.__code__.co_filename:
            return
        names = _names(function.__code__)
        scope = function.__globals__ | _closure(function)
        for name in names:
            if name in scope:
                yield from _walk(scope[name], names, seen)
    attributes = getattr(getattr(value, "__self__", value), "__dict__", {})
    for name in names:
        if name in attributes:
            yield from _walk(attributes[name], names, seen)


class Pinned:
    """Lets any object into a cache's key, by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and other.value is self.value


def captured(callables: list[Any]) -> tuple:
    """A hashable record of what they read. Lists and dicts are not looked into."""
    return tuple(item for value in callables for item in _walk(value, [], set()))
