"""Compiles functions that contain a user's computation, and caches them within a memory limit.

JAX's own caches would keep every objective, and the arrays in it, for as long as the compiled
Python function lives, and a module's functions live for ever. So each entry of the cache here wraps
the function in a new one. When the entry is dropped, JAX's entries for that wrapper go with it.

Some libraries make a new closure for a Python callback in each trace. So that later calls can reuse
a kernel, it is compiled with a `Slot` in the place of each callback. A call *borrows* the kernel,
and fills the slots with its own callbacks until it ends.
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
from jaxes.utils.pytree import PyTree

T = TypeVar("T")

_MOST_ENTRIES = 128
# The limit on the arrays within the cached programs, not counting those of the latest entry.
_MOST_BYTES = 2**26


class _Shelf:
    """A cache that drops its least recently used entries. `jax.clear_caches()` empties it.

    The methods whose names begin with `cache_` are those that JAX expects of a registered cache.
    """

    def __init__(self) -> None:
        # An entry holds the cached value, and the bytes of each of its programs by their digests.
        self._entries: collections.OrderedDict[Any, tuple[Any, dict]] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Any, programs: list[Program], make: Callable[[], T]) -> T:
        """Return the value under `key`, calling `make` if it is missing. It holds `programs`."""
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return entry[0]
        value = make()
        program_bytes = {program.digest: program.num_bytes for program in programs}
        with self._lock:
            self._entries[key] = value, program_bytes
            self._make_room(program_bytes)
        return value

    def _make_room(self, latest: dict[str, int]) -> None:
        """Drop the oldest entries beyond either limit. The `latest` programs count for no bytes."""
        while len(self._entries) > _MOST_ENTRIES:
            self._entries.popitem(last=False)
        total_bytes = 0
        for key, (_, program_bytes) in reversed(list(self._entries.items())):
            entry_bytes = sum(
                size for digest, size in program_bytes.items() if digest not in latest
            )
            total_bytes += entry_bytes
            if entry_bytes and total_bytes > _MOST_BYTES:
                del self._entries[key]

    def cache_clear(self) -> None:
        """Drop all entries."""
        with self._lock:
            self._entries.clear()

    def cache_keys(self) -> list:
        """Return the keys, with the least recently used one first."""
        return list(self._entries)

    def cache_info(self) -> Any:
        """Return the cache's size as `functools.lru_cache` does. Hits and misses are always 0."""
        return functools._CacheInfo(0, 0, _MOST_ENTRIES, len(self._entries))


_shelf = _Shelf()
jax.extend.backend.register_backend_cache(_shelf, "jaxes's compiled objectives")
_contexts = itertools.count()


@jax.jit
def _once_for_each_context() -> jax.Array:
    """Return an empty array whose first axis has another length each time that JAX traces this."""
    return jax.numpy.zeros((next(_contexts), 0))


def _context() -> int:
    """Return a number that identifies the current settings that change what JAX traces or lowers.

    JAX knows best which settings those are, and traces a jitted function again whenever one of them
    has a new value. So the number is read from the shape of such a function's result.
    """
    return _once_for_each_context.eval_shape().shape[0]


def _with_programs(change: Callable[[Program], Any], tree: T) -> T:
    """Apply `change` to the program of each computation in `tree`, and drop its `retrace`."""

    def changed(node: Any) -> Any:
        if not is_computation(node):
            return node
        return dataclasses.replace(node, program=change(node.program), retrace=None)

    return jax.tree.map(changed, tree, is_leaf=is_computation)


def _programs(tree: PyTree) -> list[Program]:
    return [computation.program for computation in computations(tree)]


def _signature(args: tuple) -> tuple:
    """Return a key that is equal for arguments that differ only in their data and callbacks."""
    leaves, treedef = jax.tree.flatten(_with_programs(lambda program: program.form, args))
    return treedef, tuple(map(jax.typeof, leaves)), _context()


def _jit_on_leaves(fn: Callable, args: tuple, statics: tuple, donated: int | None = None) -> Any:
    """Return a new jitted function that computes `fn(*args, *statics)` from the leaves of args.

    It may overwrite the argument whose index is `donated`.
    """
    treedef = jax.tree.structure(args)
    owners = [i for i, arg in enumerate(args) for _ in jax.tree.leaves(arg)]

    def flat(*leaves: Any) -> Any:
        return fn(*jax.tree.unflatten(treedef, leaves), *statics)

    flat.__name__ = fn.__name__
    return jax.jit(flat, donate_argnums=[i for i, arg in enumerate(owners) if arg == donated])


def shapes_of(fn: Callable, *args: PyTree) -> PyTree:
    """Return `jax.eval_shape(fn, *args)`, through this module's cache."""

    def make() -> PyTree:
        return _jit_on_leaves(fn, args, ()).eval_shape(*jax.tree.leaves(args))

    return _shelf.get(("shapes", fn, _signature(args)), _programs(args), make)


def call_jitted(fn: Callable, args: tuple, statics: tuple = ()) -> PyTree:
    """Call `fn(*args, *statics)` under jit. Unlike a `Kernel`, this works within a trace too."""
    programs = _programs(args)
    key = "jitted", fn, statics, _signature(args), tuple(programs)
    jitted = _shelf.get(key, programs, lambda: _jit_on_leaves(fn, args, statics))
    return jitted(*jax.tree.leaves(args))


class Kernel:
    """`fn(*args, *statics)` as a compiled function of `args`.

    The constructor lowers the function in the caller's thread, under that thread's JAX settings.
    Any thread may then compile and call it.

    Attributes:
        slots: The stand-ins for the Python callbacks within the function.
        borrower: The call whose callbacks now fill the slots, or None.
    """

    def __init__(
        self, fn: Callable, args: tuple, statics: tuple, kind: ProgramKind, donated: int | None
    ) -> None:
        self.slots: list[Slot] = []
        self.borrower: Kernels | None = None
        args = _with_programs(lambda program: program.with_slots(self.slots), args)
        self._lowered = _jit_on_leaves(fn, args, statics, donated).lower(*jax.tree.leaves(args))
        self._options = cpu_options(kind) or None
        self._lock = threading.Lock()
        self._compiled: Any = None

    def compile(self) -> Any:
        """Return the executable, which the first thread to ask compiles while others wait."""
        with self._lock:
            if self._compiled is None:
                self._compiled = self._lowered.compile(self._options)
                self._lowered = None
        return self._compiled

    def __call__(self, *args: PyTree) -> PyTree:
        """Run the kernel. Only the leaves of `args` count, so they may be passed flattened."""
        return self.compile()(*jax.tree.leaves(args))


class Kernels:
    """The kernels that one call uses, as a context manager.

    Until the context ends, the callbacks within these kernels are this call's.
    """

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
        kind: ProgramKind = ProgramKind.PLAIN,
        place: Any = None,
        donated: int | None = None,
    ) -> Kernel:
        """Return the kernel of `fn(*args, *statics)`, from the cache if possible.

        If another call has borrowed that kernel, this call gets a copy of its own.

        Args:
            fn: The function to compile.
            args: Examples of the arguments that the kernel will take.
            statics: Further arguments, which are hashable and are fixed in the compiled code.
            kind: Selects the compiler's options.
            place: Any hashable value that identifies the devices and shardings of `args`.
            donated: The index of an argument whose arrays the kernel may overwrite with results.
        """
        programs = _programs(args)
        key = fn, statics, kind, place, donated, _signature(args)
        make = functools.partial(Kernel, fn, args, statics, kind, donated)
        for copy in itertools.count():
            kernel = _shelf.get((key, copy), programs, make)
            if not kernel.slots or self._borrow(kernel, programs):
                break
        return kernel

    def _borrow(self, kernel: Kernel, programs: list[Program]) -> bool:
        """Fill the kernel's slots from `programs`, or return False if another call has it."""
        with self._lending:
            if kernel.borrower is not None:
                return kernel.borrower is self
            kernel.borrower = self
        self._borrowed.append(kernel)
        callbacks = [callback for program in programs for callback in program.callbacks]
        for slot, callback in zip(kernel.slots, callbacks, strict=True):
            slot.callback = callback
        return True
