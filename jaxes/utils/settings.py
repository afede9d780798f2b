"""The settings of the code that calls jaxes: JAX's options, the mesh, and context variables.

These settings hold wherever the user's code is traced or called. Two kinds are suspended while
jaxes's own code runs. The first are the *guards*, which are JAX's options for debugging and for
strictness, because jaxes computes with NaN, mixes dtypes and moves arrays on purpose. The second is
the mesh, because jaxes puts its arrays on devices itself.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxes.utils import internals

T = TypeVar("T")

# The guards, each with the value that turns it off.
_GUARDS = {
    "jax_debug_nans": False,
    "jax_debug_infs": False,
    "jax_debug_key_reuse": False,
    "jax_disable_jit": False,
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
    "jax_legacy_prng_key": "allow",
    "jax_transfer_guard_host_to_device": "allow",
    "jax_transfer_guard_device_to_device": "allow",
    "jax_transfer_guard_device_to_host": "allow",
}
# The prefixes of the options that describe one process. A worker, which may be on another machine,
# keeps its own values of them.
_OF_THE_PROCESS = (
    *("jax_platforms", "jax_num_cpu_devices", "jax_cpu_", "jax_pjrt_"),
    *("jax_compilation_cache", "jax_persistent_cache", "jax_debug_log", "jax_logging"),
)
# Setting this empty mesh turns off the current one.
_NO_MESH = Mesh(np.empty((), object), ())

# The caller's guards and mesh, for as long as they are suspended.
_guards: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar("g", default=None)
_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    """Give a context variable a value for the duration of the context."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def with_options(values: dict[str, Any]) -> Iterator[None]:
    """Set options of JAX for this thread. An option that this version of JAX lacks is skipped."""
    options = internals.options()
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            if name in options and options[name].value != value:
                stack.enter_context(options[name](value))
        yield


def on_mesh(mesh: Mesh | None) -> Any:
    """Return a context that sets `mesh`, or that changes nothing if `mesh` is None."""
    return contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh)


def _guards_that_are_on() -> dict[str, Any]:
    options = internals.options()
    return {
        name: value
        for name, off in _GUARDS.items()
        if name in options and (value := options[name].value) is not None and value != off
    }


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """Turn the guards off for jaxes's own code, and remember them for calls of the user's code."""
    if not (guards := _guards_that_are_on()):
        yield
        return
    with _holding(_guards, guards), with_options({name: _GUARDS[name] for name in guards}):
        yield


@contextlib.contextmanager
def outside_user_settings() -> Iterator[None]:
    """Suspend the caller's guards and mesh, for jaxes's own code.

    Under jit or vmap the mesh stays, because it is part of the trace and JAX refuses to change it.
    """
    with unguarded(), contextlib.ExitStack() as stack:
        if (mesh := internals.current_mesh()) is not None:
            with contextlib.suppress(ValueError):
                stack.enter_context(jax.set_mesh(_NO_MESH))
                stack.enter_context(_holding(_mesh, mesh))
        yield


def callers_guards() -> dict[str, Any]:
    """Return the guards that `unguarded` has suspended, with the values that the caller set."""
    return _guards.get() or {}


def callers_mesh() -> Mesh | None:
    """Return the mesh that `outside_user_settings` has suspended, or None."""
    return _mesh.get()


def as_called() -> Any:
    """Return a context that restores the caller's guards and mesh, to call the user's code in."""
    guards = _guards.get()
    mesh = _mesh.get()
    return _restored(guards or {}, mesh) if guards or mesh else contextlib.nullcontext()


def as_traced() -> Any:
    """Return a context that restores the caller's guards, to trace the user's code in.

    Unlike `as_called`, it keeps jit on, which a trace needs, and leaves the mesh alone, which
    cannot change within a trace.
    """
    return _restored(callers_guards() | {"jax_disable_jit": False}, None)


@contextlib.contextmanager
def _restored(guards: dict[str, Any], mesh: Mesh | None) -> Iterator[None]:
    """Put these guards and this mesh in force, and note that nothing is suspended."""
    with _holding(_guards, None), _holding(_mesh, None), with_options(guards), on_mesh(mesh):
        yield


@dataclasses.dataclass(frozen=True)
class Settings:
    """A snapshot of one thread's settings, to be applied in another thread.

    Another process gets only the options, because pickling drops the rest.

    Attributes:
        options: The values of JAX's options, by name.
        mesh: The mesh that was given to `jax.set_mesh`, if any.
        variables: The thread's context variables.
    """

    options: dict[str, Any]
    mesh: Mesh | None = None
    variables: contextvars.Context = dataclasses.field(default_factory=contextvars.Context)

    @staticmethod
    def here() -> "Settings":
        """Return the settings of the current thread."""
        options = {name: option.value for name, option in internals.options().items()}
        return Settings(options, internals.current_mesh(), contextvars.copy_context())

    def call(self, fn: Callable[..., T], *args: Any) -> T:
        """Call `fn(*args)` under these settings, in place of those of the current thread."""
        mesh = self.mesh or (internals.current_mesh() and _NO_MESH)
        with with_options(self.options), on_mesh(mesh):
            return self.variables.copy().run(fn, *args)

    def __reduce__(self) -> tuple:
        """Pickle only the options that mean the same in another process."""
        portable = {
            name: value
            for name, value in self.options.items()
            if not name.startswith(_OF_THE_PROCESS) and not isinstance(value, jax.Device)
        }
        return Settings, (portable,)
