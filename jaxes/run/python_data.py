"""Digests the data and the code of a Python objective, so that another process can compare them.

A Python objective cannot be traced, so `reads` and `code_of` find what it depends on by inspection.
A `Fingerprint` then digests each value at three *levels*, which differ in how much they cover, and
so in how surely a different digest means a different problem.
"""

import contextlib
import copyreg
import enum
import functools
import hashlib
import inspect
import logging
import math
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

# The first level covers numbers, text, arrays and public attributes. The files of every release
# agree on this digest, so its definition must not change.
PLAIN = 0
# The second level adds everything else that is sure to be data.
DATA = 1
# The third adds code and private attributes, which may change while the problem stays the same.
HINTS = 2

_PLAIN_DEPTH = 8  # The plain digest follows containers and objects to this depth.
_MAX_DEPTH = 64  # The other digests follow them to this depth.
_MOST_OBJECTS = 2**14  # A quick digest reads this many objects,
_MOST_ENTRIES = 2**20  # and about this many evenly spaced entries of an array.
# Code in these folders belongs to Python or to an installed package, and not to the user.
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# The objects of these modules keep a program running, and say nothing of a problem.
_MACHINERY = (
    *("_thread", "threading", "queue", "_queue", "concurrent", "multiprocessing", "tqdm"),
    *("random", "numpy.random"),
)


def digest_inputs(inputs: PyTree) -> str:
    """Return a digest of the numbers, strings and arrays among the leaves.

    The checkpoints of every format version hold this digest, so its definition must not change.
    """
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
    """Return a code object and all those nested in it, such as its lambdas."""
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return [code, *(c for outer in inner for c in _codes(outer))]


def _globals(code: types.CodeType) -> set[str]:
    """Return the names of the globals that the code uses, mixed with those of attributes."""
    return {name for part in _codes(code) for name in part.co_names}


def _names(code: types.CodeType) -> set[str]:
    """Return the names and the strings that the code may look up as attributes or as keys."""
    return _globals(code) | {c for part in _codes(code) for c in part.co_consts if type(c) is str}


def _named_members(value: Any, names: set[str]) -> Any:
    """Return the items or attributes of `value` that have these names, or all of it if none has.

    An objective often reads a few entries of a script's settings. The others may hold the budget,
    which is free to change between calls.
    """
    is_whole = _is_code(value) or hasattr(type(value), "__array__")
    members = (
        value if isinstance(value, Mapping) else {} if is_whole else getattr(value, "__dict__", {})
    )
    return [(name, members[name]) for name in sorted(names) if name in members] or value


def _function_of(fn: Any) -> Any:
    """Return the function that a call of `fn` runs, where `fn` may be a method or an object."""
    return getattr(fn, "__func__", fn) if inspect.isroutine(fn) else type(fn).__call__


def reads(fn: Any) -> dict[str, Any]:
    """Return the values that `fn` may read, by the names under which messages report them.

    They are the globals and the closure's variables that `fn` itself names, its default and bound
    arguments, and its attributes. What its helper functions read is not included.
    """
    if isinstance(fn, functools.partial):
        return reads(fn.func) | {"the partial's arguments": (fn.args, fn.keywords)}
    owner = getattr(fn, "__self__", fn)
    variables = {f"self.{name}": value for name, value in getattr(owner, "__dict__", {}).items()}
    function = _function_of(fn)
    if isinstance(function, types.FunctionType):
        scope = function.__globals__
        code = function.__code__
        names = _names(code)
        variables |= {
            name: _named_members(scope[name], names) for name in _globals(code) if name in scope
        }
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable is not assigned yet.
                variables[name] = _named_members(cell.cell_contents, names)
        variables["a default argument"] = function.__defaults__, function.__kwdefaults__
    return variables


class Fingerprint:
    """The digests of any Python value, including all that it contains.

    Args:
        value: The value to digest.
        level: The first level whose digest covers the value. Those below it stay empty.
        quick: Whether to read only a part of very large data.
        opens_closures: Whether to read what a library's functions hold in their closures.

    Attributes:
        digests: One digest for each level.
        has_more: Whether the value holds numbers or text that the plain digest does not cover.
        unknown: The names of the types within the value that cannot be read.
    """

    def __init__(
        self, value: Any, level: int = PLAIN, quick: bool = False, opens_closures: bool = False
    ) -> None:
        self._quick = quick
        self._objects_left = _MOST_OBJECTS if quick else math.inf
        self._opens_closures = opens_closures
        self._hashes = [hashlib.sha256() for _ in (PLAIN, DATA, HINTS)]
        # An object is read only once as a hint. Holding it here keeps its id from being reused.
        self._hinted: dict[int, Any] = {}
        self.has_more = False
        self.unknown = set[str]()
        self._read(value, level, ())
        self.digests = [digest.hexdigest() for digest in self._hashes]

    def _add(self, data: bytes | str, level: int) -> None:
        """Add `data` to the digests of this level and of those above it."""
        for digest in self._hashes[level:]:
            digest.update(data.encode() if isinstance(data, str) else data)

    def _read(self, value: Any, level: int, path: tuple[int, ...]) -> None:
        """Digest any value. `path` holds the ids of the objects around it, which reveal a cycle."""
        self._objects_left -= 1
        if self._objects_left < 0:
            return
        if isinstance(value, numbers.Number | str | bytes | None):
            self.has_more |= level == DATA
            self._add(repr(value.item() if isinstance(value, np.generic) else value) + ",", level)
        elif id(value) in path or isinstance(value, logging.Filterer):
            return
        elif len(path) >= _MAX_DEPTH:
            self.unknown.add("deeply nested object")
        elif level < HINTS or id(value) not in self._hinted:
            if level == HINTS:
                self._hinted[id(value)] = value
            # Beyond `_PLAIN_DEPTH` the comparison gives 1, which raises the level to DATA.
            self._read_object(value, max(level, len(path) >= _PLAIN_DEPTH), (*path, id(value)))

    def _read_object(self, value: Any, level: int, path: tuple[int, ...]) -> None:
        """Digest code, an array, a container or another object."""
        data_level = max(level, DATA)  # The plain digest omits the names of types and the like.
        if _is_code(value):
            name = getattr(value, "__qualname__", getattr(value, "__name__", ""))
            self._add(name if isinstance(name, str) else "", data_level)
            self._read(_within_code(value), HINTS, path)
            if self._opens_closures and isinstance(value, types.FunctionType):
                self._read(inspect.getclosurevars(value).nonlocals, HINTS, path)
        elif self._quick and _is_large_array(value):
            # Any other array may lie on a disk, or be computed when it is read.
            is_in_memory = isinstance(value, np.ndarray | jax.Array)
            spacing = value.size // _MOST_ENTRIES
            self._add(repr(value.shape), level)
            self._read(np.asarray(value).flat[::spacing] if is_in_memory else None, level, path)
        elif isinstance(value, jax.Array):
            self._add(digest_inputs(value), level)
            self._add(f"{value.dtype}{value.shape}", data_level)
        elif (array := _as_array(value)) is not None:
            self._add(repr(array.shape), level)
            if array.dtype == object:
                self._read(array.tolist(), level, path)
            else:
                self._add(array.tobytes(), level)
            self._add(f"{array.dtype}{_labels(value)}", data_level)
        else:
            self._add(f"{type(value).__name__}(", data_level)
            for item in _members(value):
                self._read(item, level, path)
            if not isinstance(value, Mapping | list | tuple) and not _is_machinery(value):
                self._read_the_rest(value, data_level, path)
            self._add(")", data_level)

    def _read_the_rest(self, value: Any, level: int, path: tuple[int, ...]) -> None:
        """Digest what an object holds besides its public attributes.

        Pickle's protocol, `__reduce_ex__`, tells what makes up almost any object.
        """
        if isinstance(value, enum.Enum | os.PathLike):
            self._read(
                os.fspath(value) if isinstance(value, os.PathLike) else repr(value), level, path
            )
            return
        if isinstance(value, set | frozenset):  # Their order differs from process to process.
            members = [Fingerprint(item) for item in value]
            self._read(sorted(member.digests[DATA] for member in members), level, path)
            self.unknown.update(*(member.unknown for member in members))
            return
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            reduced: Any = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            self.unknown.add(type(value).__name__)
            return
        if isinstance(reduced, str):  # The object is a global of this name.
            self._add(reduced, level)
            return
        padded: list[Any] = [*reduced, None, None, None]
        _, arguments, state, items, pairs = padded[:5]
        parts = [*arguments, *(items or ()), *(pairs or ())]
        # The state of an object with slots is a tuple of dicts.
        for part in state if isinstance(state, tuple) else () if state is None else (state,):
            if not isinstance(part, dict):
                parts += [] if part is None else [part]
                continue
            private = {k: v for k, v in part.items() if str(k).startswith("_")}
            # `_read_object` has read the public attributes, and private ones are only hints.
            known = private.keys() | getattr(value, "__dict__", ())
            parts += [item for item in part.items() if item[0] not in known]
            self._read(private, HINTS, path)
        self._read(parts, level, path)


def code_of(fn: Any) -> list:
    """Return what stands for the code of `fn` in a fingerprint at the level HINTS.

    That is its bytecode, the helpers and settings that it names in the user's own modules, and its
    class if it is a method or an object.
    """
    if isinstance(fn, functools.partial):
        return code_of(fn.func)
    function = _function_of(fn)
    if not isinstance(function, types.FunctionType):
        return [getattr(fn, "__name__", "")]
    owner = type(getattr(fn, "__self__", fn))
    names = _names(function.__code__)
    modules = [v for v in reads(fn).values() if isinstance(v, types.ModuleType) and _is_users(v)]
    settings = [
        (k, vars(module)[k]) for module in modules for k in sorted(names & set(vars(module)))
    ]
    return [_instructions(function.__code__), settings, owner]


def _instructions(code: types.CodeType) -> list:
    """Return the bytecode, names and constants, but no line numbers, which any edit would shift."""
    return [
        (c.co_code, c.co_names, [k for k in c.co_consts if not isinstance(k, types.CodeType)])
        for c in _codes(code)
    ]


def _within_code(value: Any) -> Any:
    """Return the code and the values inside one of the user's own functions or classes.

    A library's code is taken on trust, apart from a function that it wraps.
    """
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if isinstance(value, type):
        namespaces = [vars(kind) for kind in value.__mro__ if _is_users(kind)]
        attributes = [item for namespace in namespaces for item in namespace.items()]
        return [
            (name, getattr(item, "fget", None) or getattr(item, "__func__", item))
            for name, item in attributes
            if (name[0] != "_" or inspect.isfunction(item)) and not inspect.ismemberdescriptor(item)
        ]
    if not isinstance(value, types.FunctionType):
        return None
    if not _is_users(value):
        return getattr(value, "__wrapped__", None)
    return code_of(value), sorted(reads(value).items(), key=lambda item: item[0])


def _is_users(code: Any) -> bool:
    """Return whether a module, class or function is the user's, and not a library's or jaxes's."""
    name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__ or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    package = name.split(".")[0]
    return package not in {*sys.stdlib_module_names, "jaxes"} and not file.startswith(_LIBRARIES)


def _is_machinery(value: Any) -> bool:
    """Return whether the value is a lock, a pool, a random generator, stdout or the like."""
    module = f"{type(value).__module__}."
    return module.startswith(tuple(f"{name}." for name in _MACHINERY)) or any(
        value is stream for stream in (sys.stdout, sys.stderr)
    )


def _labels(table: Any) -> list:
    """Return the labels of a table's rows and columns, or the masked indices of a masked array."""
    if isinstance(table, np.ma.MaskedArray):
        return np.flatnonzero(table.mask).tolist()
    return [list(axis) for axis in getattr(table, "axes", ()) if hasattr(axis, "tolist")]


def _is_code(value: Any) -> bool:
    """Return whether the value is a function, a class, a module or a logger, and so not data."""
    return inspect.isroutine(value) or isinstance(value, type | types.ModuleType | logging.Filterer)


def _is_large_array(value: Any) -> bool:
    size = getattr(value, "size", None) if hasattr(type(value), "__array__") else None
    return isinstance(size, numbers.Integral) and int(size) > 4 * _MOST_ENTRIES


def _as_array(value: Any) -> np.ndarray | None:
    if hasattr(type(value), "__array__"):
        # Some arrays refuse the conversion, such as a tensor on a GPU.
        with contextlib.suppress(TypeError, RuntimeError, ValueError):
            return np.asarray(value)
    return None


def _members(value: Any) -> list:
    """Return the items of a container, or the public attributes of an object.

    Private attributes are left out, because they tend to be caches and handles.
    """
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    return [item for item in getattr(value, "__dict__", {}).items() if item[0][0] != "_"]
