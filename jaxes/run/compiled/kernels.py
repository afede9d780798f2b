"""Compiled code that holds a user's computation, kept from call to call within a limit in bytes.

JAX's own caches would keep every objective, and the arrays in it, for as long as the function that
was compiled lives. So each entry here has a function of its own, and takes JAX's entries with it.
"""

import collections
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.extend.backend

from jaxes.run.compiled.placing import computations, is_computation
from jaxes.run.xla import ProgramKind, cpu_options
from jaxes.utils.jaxprs.callbacks import Slot
from jaxes.utils.jaxprs.programs import Program

T = TypeVar("T")

_MOST_ENTRIES = 128
_MOST_BYTES = 2**26  # of arrays within programs, not counting those of the latest entry


class _Shelf:
    """Drops what was used longest ago. `jax.clear_caches()` empties it."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Any, tuple[Any, dict]] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Any, programs: list[Program], make: Callable[[], T]) -> T:
        with self._lock:
            if (found := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return found[0]
        made, sizes = make(), {program.digest: program.num_bytes for program in programs}
        with self._lock:
            self._entries[key] = made, sizes
            self._make_room(sizes)
        return made

    def _make_room(self, current: dict[str, int]) -> None:
        while len(self._entries) > _MOST_ENTRIES:
            self._entries.popitem(last=False)
        held = 0
        for key, (_, sizes) in reversed(list(self._entries.items())):
            others = sum(size for digest, size in sizes.items() if digest not in current)
            held += others
            if others and held > _MOST_BYTES:
                del self._entries[key]

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def cache_keys(self) -> list:
        return list(self._entries)

    def cache_info(self) -> Any:
        return functools._CacheInfo(0, 0, _MOST_ENTRIES, len(self._entries))


_shelf = _Shelf()
jax.extend.backend.register_backend_cache(_shelf, "jaxes's compiled objectives")
_contexts = itertools.count()


@jax.jit
def _once_for_each_context() -> jax.Array:
    return jax.numpy.zeros((next(_contexts), 0))


def _context() -> int:
    """A number for all settings that change what JAX traces or lowers. JAX knows best which."""
    return _once_for_each_context.eval_shape().shape[0]


def _with_programs(change: Callable[[Program], Any], tree: T) -> T:
    def changed(node: Any) -> Any:
        if not is_computation(node):
            return node
        return dataclasses.replace(node, program=change(node.program), retrace=None)

    return jax.tree.map(changed, tree, is_leaf=is_computation)


def _programs(tree: Any) -> list[Program]:
    return [computation.program for computation in computations(tree)]


def _signature(args: tuple) -> tuple:
    """Equal for arguments that differ only in their data and their callbacks."""
    leaves, treedef = jax.tree.flatten(_with_programs(lambda program: program.form, args))
    return treedef, tuple(map(jax.typeof, leaves)), _context()


def _on_leaves(fn: Callable, args: tuple, statics: tuple) -> Any:
    treedef = jax.tree.structure(args)

    def flat(*leaves: Any) -> Any:
        return fn(*jax.tree.unflatten(treedef, leaves), *statics)

    flat.__name__ = fn.__name__
    return jax.jit(flat)


def shapes_of(fn: Callable, *args: Any) -> Any:
    """As `jax.eval_shape`."""

    def make() -> Any:
        return _on_leaves(fn, args, ()).eval_shape(*jax.tree.leaves(args))

    return _shelf.get(("shapes", fn, _signature(args)), _programs(args), make)


def call_jitted(fn: Callable, args: tuple, statics: tuple = ()) -> Any:
    """`fn(*args, *statics)` under jit, also within a trace of the caller's."""
    programs = _programs(args)
    key = "jitted", fn, statics, _signature(args), tuple(programs)
    return _shelf.get(key, programs, lambda: _on_leaves(fn, args, statics))(*jax.tree.leaves(args))


class Kernel:
    """Lowered in the caller's thread, under its settings. Any thread may compile it."""

    def __init__(self, fn: Callable, args: tuple, statics: tuple, effort: ProgramKind) -> None:
        self.slots: list[Slot] = []
        self.borrower: Kernels | None = None
        args = _with_programs(lambda program: program.with_slots(self.slots), args)
        self._lowered = _on_leaves(fn, args, statics).lower(*jax.tree.leaves(args))
        self._options, self._lock = cpu_options(effort) or None, threading.Lock()
        self._compiled: Any = None

    def compile(self) -> Any:
        with self._lock:
            if self._compiled is None:
                self._compiled, self._lowered = self._lowered.compile(self._options), None
        return self._compiled

    def __call__(self, *args: Any) -> Any:
        return self.compile()(*jax.tree.leaves(args))


class Kernels:
    """Those of one call. Until it ends, the callbacks within them are this call's."""

    _lending = threading.Lock()

    def __init__(self) -> None:
        self._borrowed: list[Kernel] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._borrowed:
            kernel = self._borrowed.pop()
            for slot in kernel.slots:
                slot.callback = None
            kernel.borrower = None

    def get(
        self,
        fn: Callable,
        args: tuple,
        statics: tuple = (),
        effort: ProgramKind = ProgramKind.PLAIN,
        place: Any = None,
    ) -> Kernel:
        """`fn(*args, *statics)`, as a function of `args`. `place` names where these lie."""
        programs, key = _programs(args), (fn, statics, effort, place, _signature(args))
        for copy in itertools.count():
            kernel = _shelf.get((key, copy), programs, lambda: Kernel(fn, args, statics, effort))
            if not kernel.slots or self._borrow(kernel, programs):
                break
        return kernel

    def _borrow(self, kernel: Kernel, programs: list[Program]) -> bool:
        with self._lending:
            if kernel.borrower is not None:
                return kernel.borrower is self
            kernel.borrower = self
        self._borrowed.append(kernel)
        callbacks = [callback for program in programs for callback in program.callbacks]
        for slot, callback in zip(kernel.slots, callbacks, strict=True):
            slot.callback = callback
        return True
