"""What a Python objective reads, as digests that another process can compare."""

import contextlib
import copyreg
import enum
import functools
import hashlib
import inspect
import logging
import numbers
import os
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxes.utils.pytree import PyTree, is_array

# Each digest also holds what the ones before it hold.
PLAIN = 0  # numbers, text, arrays and public attributes. Files of every release agree on this one
DATA = 1  # all else that is sure to be data
HINTS = 2  # code and private attributes, which may change while the problem stays the same

_PLAIN_DEPTH, _DEPTH = 8, 64  # to which containers and objects are followed
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Their objects keep a program running, and say nothing of a problem.
_MACHINERY = (
    *("_thread", "threading", "queue", "_queue", "concurrent", "multiprocessing", "tqdm"),
    *("random", "numpy.random"),
)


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


def _function_of(fn: Any) -> Any:
    """What a call of `fn` runs."""
    return getattr(fn, "__func__", fn) if inspect.isroutine(fn) else type(fn).__call__


def reads(fn: Any) -> dict[str, Any]:
    """The variables that `fn` itself names, and its defaults, bound arguments and attributes."""
    if isinstance(fn, functools.partial):
        return reads(fn.func) | {"the partial's arguments": (fn.args, fn.keywords)}
    owner = getattr(fn, "__self__", fn)
    found = {f"self.{name}": value for name, value in getattr(owner, "__dict__", {}).items()}
    function = _function_of(fn)
    if isinstance(function, types.FunctionType):
        scope, code = function.__globals__, function.__code__
        names = _names(code)
        found |= {name: _named(scope[name], names) for name in _globals(code) if name in scope}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                found[name] = _named(cell.cell_contents, names)
        found["a default argument"] = function.__defaults__, function.__kwdefaults__
    return found


class Fingerprint:
    """Of a value, from `level` on.

    Attributes:
        digests: One for each level.
        has_more: Whether it holds data that the plain digest lacks.
        unknown: The types within it that cannot be read.
    """

    def __init__(self, value: Any, level: int = PLAIN) -> None:
        self._hashes = [hashlib.sha256() for _ in (PLAIN, DATA, HINTS)]
        self._hinted: dict[int, Any] = {}
        self.has_more, self.unknown = False, set[str]()
        self._read(value, level, ())
        self.digests = [digest.hexdigest() for digest in self._hashes]

    def _note(self, data: bytes | str, level: int) -> None:
        for digest in self._hashes[level:]:
            digest.update(data.encode() if isinstance(data, str) else data)

    def _read(self, value: Any, level: int, path: tuple[int, ...]) -> None:
        if isinstance(value, numbers.Number | str | bytes | None):
            self.has_more |= level == DATA
            self._note(repr(value.item() if isinstance(value, np.generic) else value) + ",", level)
        elif id(value) in path or isinstance(value, logging.Filterer):
            return
        elif len(path) >= _DEPTH:
            self.unknown.add("deeply nested object")
        elif level < HINTS or id(value) not in self._hinted:
            if level == HINTS:
                self._hinted[id(value)] = value
            self._read_object(value, max(level, len(path) >= _PLAIN_DEPTH), (*path, id(value)))

    def _read_object(self, value: Any, level: int, path: tuple[int, ...]) -> None:
        beyond = max(level, DATA)
        if _is_code(value):
            self._note(getattr(value, "__qualname__", getattr(value, "__name__", "")), beyond)
            self._read(_within_code(value), HINTS, path)
        elif isinstance(value, jax.Array):
            self._note(digest_inputs(value), level)
            self._note(f"{value.dtype}{value.shape}", beyond)
        elif (array := _as_array(value)) is not None:
            self._note(repr(array.shape), level)
            if array.dtype == object:
                self._read(array.tolist(), level, path)
            else:
                self._note(array.tobytes(), level)
            self._note(f"{array.dtype}{_labels(value)}", beyond)
        else:
            self._note(f"{type(value).__name__}(", beyond)
            for item in _members(value):
                self._read(item, level, path)
            if not isinstance(value, Mapping | list | tuple) and not _is_machinery(value):
                self._read_the_rest(value, beyond, path)
            self._note(")", beyond)

    def _read_the_rest(self, value: Any, level: int, path: tuple[int, ...]) -> None:
        """What is no public attribute. Pickle's protocol tells what makes up any object."""
        if isinstance(value, enum.Enum | os.PathLike):
            self._read(
                os.fspath(value) if isinstance(value, os.PathLike) else repr(value), level, path
            )
            return
        if isinstance(value, set | frozenset):
            members = [Fingerprint(item) for item in value]
            self._read(sorted(member.digests[DATA] for member in members), level, path)
            self.unknown.update(*(member.unknown for member in members))
            return
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            self.unknown.add(type(value).__name__)
            return
        if isinstance(recipe, str):
            self._note(recipe, level)
            return
        padded: list[Any] = [*recipe, None, None, None]
        _, arguments, state, items, pairs = padded[:5]
        parts = [*arguments, *(items or ()), *(pairs or ())]
        for part in state if isinstance(state, tuple) else () if state is None else (state,):
            if not isinstance(part, dict):
                parts += [] if part is None else [part]
                continue
            private = {k: v for k, v in part.items() if str(k).startswith("_")}
            known = private.keys() | getattr(value, "__dict__", ())
            parts += [item for item in part.items() if item[0] not in known]
            self._read(private, HINTS, path)
        self._read(parts, level, path)


def code_of(fn: Any) -> list:
    """For a fingerprint of hints: the code of `fn`, and of the helpers that it names."""
    if isinstance(fn, functools.partial):
        return code_of(fn.func)
    function = _function_of(fn)
    if not isinstance(function, types.FunctionType):
        return [getattr(fn, "__name__", "")]
    owner, names = type(getattr(fn, "__self__", fn)), _names(function.__code__)
    modules = [v for v in reads(fn).values() if isinstance(v, types.ModuleType) and _is_own(v)]
    settings = [
        (k, vars(module)[k]) for module in modules for k in sorted(names & set(vars(module)))
    ]
    return [_instructions(function.__code__), settings, owner]


def _instructions(code: types.CodeType) -> list:
    """Without line numbers."""
    return [
        (c.co_code, c.co_names, [k for k in c.co_consts if not isinstance(k, types.CodeType)])
        for c in _codes(code)
    ]


def _within_code(value: Any) -> Any:
    """Of the user's own functions and classes. A library's are taken on trust."""
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if isinstance(value, type):
        own = [vars(kind) for kind in value.__mro__ if _is_own(kind)]
        attributes = [item for found in own for item in found.items()]
        return [
            (name, getattr(item, "fget", None) or getattr(item, "__func__", item))
            for name, item in attributes
            if (name[0] != "_" or inspect.isfunction(item)) and not inspect.ismemberdescriptor(item)
        ]
    if not isinstance(value, types.FunctionType):
        return None
    if not _is_own(value):
        return getattr(value, "__wrapped__", None)
    return code_of(value), sorted(reads(value).items(), key=lambda item: item[0])


def _is_own(code: Any) -> bool:
    name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__ or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.split(".")[0] not in {*sys.stdlib_module_names, "jaxes"} and not file.startswith(
        _LIBRARIES
    )


def _is_machinery(value: Any) -> bool:
    module = f"{type(value).__module__}."
    return module.startswith(tuple(f"{name}." for name in _MACHINERY)) or any(
        value is stream for stream in (sys.stdout, sys.stderr)
    )


def _labels(table: Any) -> list:
    """Those of a table's rows and columns, and a masked array's mask."""
    if isinstance(table, np.ma.MaskedArray):
        return np.flatnonzero(table.mask).tolist()
    return [list(axis) for axis in getattr(table, "axes", ()) if hasattr(axis, "tolist")]


def _is_code(value: Any) -> bool:
    return inspect.isroutine(value) or isinstance(value, type | types.ModuleType | logging.Filterer)


def _as_array(value: Any) -> np.ndarray | None:
    if hasattr(type(value), "__array__"):
        with contextlib.suppress(TypeError, RuntimeError, ValueError):  # a tensor on a GPU, say
            return np.asarray(value)
    return None


def _members(value: Any) -> list:
    """Without an object's private attributes, which tend to be caches and handles."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    return [item for item in getattr(value, "__dict__", {}).items() if item[0][0] != "_"]
