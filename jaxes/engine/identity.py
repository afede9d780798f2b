"""What tells a checkpoint's call from another: digests of its inputs and of its objective."""

import contextlib
import functools
import hashlib
import inspect
import logging
import numbers
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes.core.pytree import PyTree, is_array
from jaxes.engine.objective import Function

_DEPTH = 8  # to which containers and objects are followed
_MEND = "Delete it or name another to start afresh, or pass it as resume= to go on regardless."


def digest_inputs(inputs: PyTree) -> str:
    """Of the numbers and strings among the leaves. Files of every version hold this one."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(inputs):
        if is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, int | float | str):
            digest.update(repr(leaf).encode())
        elif is_array(leaf) and leaf.dtype != object:
            digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()


class Identity:
    """`parts()` gives digests by name. They compare only under the same `method`."""

    def __init__(self, inputs: str, method: str, parts: Callable[[], dict[str, str]]) -> None:
        self.inputs, self.method, self.parts = inputs, method, parts
        self._first = parts()

    @staticmethod
    def of_computation(inputs: str, digest: str) -> "Identity":
        """Another version of JAX or of jaxes may trace the same function to other equations."""
        method = f"traced with JAX {jax.__version__} and jaxes {_own_version()}"
        return Identity(inputs, method, lambda: {"the objective or its data": digest})

    @staticmethod
    def of_python(inputs: str, function: Function, constraints: Function | None) -> "Identity":
        def parts() -> dict[str, str]:
            found = {f"args[{i}]": arg for i, arg in enumerate(function.args)}
            if constraints is not None:
                found |= {f"{k} of the constraints": v for k, v in _reads(constraints.fn).items()}
            return {k: _digest(v) for k, v in (found | _reads(function.fn)).items()}

        return Identity(inputs, "called as Python", parts)

    def header(self) -> dict:
        """What has changed during the run, such as a counter, is the objective's own state."""
        steady = {k: v for k, v in self.parts().items() if self._first.get(k) == v}
        self._first = steady
        return {"call": self.inputs, "objective": {"method": self.method, "parts": steady}}

    def check(self, file: Path, header: dict) -> None:
        if header.get("call") != self.inputs:
            raise ValueError(
                f"{file} is the checkpoint of another call: key, x0, sigma0, bounds or args "
                f"differ. {_MEND}"
            )
        stored = header.get("objective")
        if stored is None:
            return
        if stored["method"] != self.method:
            warnings.warn(
                f"{file} goes on unchecked for a change of the objective, which was "
                f"{stored['method']} and is now {self.method}.",
                stacklevel=2,
            )
            return
        now = self.parts()
        if changed := [k for k, v in stored["parts"].items() if now.get(k, v) != v]:
            raise ValueError(
                f"{file} is the checkpoint of another call: {', '.join(changed)} changed. {_MEND}"
            )
        # What was the objective's own state then is its own state now.
        self._first = {k: v for k, v in self._first.items() if k in stored["parts"]}


def _own_version() -> str:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version("jaxes")
    return "from source"


def _codes(code: types.CodeType) -> list[types.CodeType]:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return [code, *(c for outer in inner for c in _codes(outer))]


def _globals(code: types.CodeType) -> set[str]:
    return {name for part in _codes(code) for name in part.co_names}


def _names(code: types.CodeType) -> set[str]:
    """The attributes and the keys that it may look up."""
    return _globals(code) | {c for part in _codes(code) for c in part.co_consts if type(c) is str}


def _named(value: Any, names: set[str]) -> Any:
    """Of settings, only those that the objective names: the budget may be among the others."""
    plain = _is_code(value) or hasattr(type(value), "__array__")
    members = (
        value if isinstance(value, Mapping) else {} if plain else getattr(value, "__dict__", {})
    )
    return [(name, members[name]) for name in sorted(names) if name in members] or value


def _reads(fn: Any) -> dict[str, Any]:
    """The variables that `fn` itself names, and its defaults, bound arguments and attributes."""
    if isinstance(fn, functools.partial):
        return _reads(fn.func) | {"the partial's arguments": (fn.args, fn.keywords)}
    owner = getattr(fn, "__self__", fn)
    found = {f"self.{name}": value for name, value in getattr(owner, "__dict__", {}).items()}
    function = getattr(fn, "__func__", fn) if inspect.isroutine(fn) else type(fn).__call__
    if isinstance(function, types.FunctionType):
        scope, code = function.__globals__, function.__code__
        names = _names(code)
        found |= {name: _named(scope[name], names) for name in _globals(code) if name in scope}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                found[name] = _named(cell.cell_contents, names)
        found["a default argument"] = function.__defaults__, function.__kwdefaults__
    return found


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _data(value, _DEPTH, set()):
        digest.update(part)
    return digest.hexdigest()


def _data(value: Any, depth: int, seen: set[int]) -> Iterator[bytes]:
    """Numbers, text, arrays and tables. Code, generators of random numbers and handles are not."""
    if isinstance(value, numbers.Number | str | bytes | None):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode() + b","
    elif depth == 0 or id(value) in seen or _is_code(value):
        return
    elif isinstance(value, jax.Array):
        yield digest_inputs(value).encode()
    elif (array := _as_array(value)) is not None:
        yield repr(array.shape).encode()
        if array.dtype == object:
            yield from _data(array.tolist(), depth - 1, seen)
        else:
            yield array.tobytes()
    else:
        for item in _members(value):
            yield from _data(item, depth - 1, seen | {id(value)})


def _is_code(value: Any) -> bool:
    return inspect.isroutine(value) or isinstance(value, type | types.ModuleType | logging.Filterer)


def _as_array(value: Any) -> np.ndarray | None:
    if hasattr(type(value), "__array__"):
        with contextlib.suppress(TypeError, RuntimeError, ValueError):  # a tensor on a GPU, say
            return np.asarray(value)
    return None


def _members(value: Any) -> list:
    """An object's private attributes tend to be caches and handles, and are left out."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    return [item for item in getattr(value, "__dict__", {}).items() if item[0][0] != "_"]
