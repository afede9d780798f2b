"""What the caller has set: JAX's options, the mesh, and context variables.

They hold wherever the user's code is traced or called. The engine's own code is spared two kinds:
JAX's guards, since it computes with NaN, mixes dtypes and moves arrays on purpose, and the mesh,
since it places its arrays itself.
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

_GUARDS = {  # each with the value that turns it off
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
_OF_THE_PROCESS = (  # by how their names begin: a worker on another machine has its own
    *("jax_platforms", "jax_num_cpu_devices", "jax_cpu_", "jax_pjrt_"),
    *("jax_compilation_cache", "jax_persistent_cache", "jax_debug_log", "jax_logging"),
)
_NO_MESH = Mesh(np.empty((), object), ())

# What the engine has set aside.
_guards: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar("g", default=None)
_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def with_options(values: dict[str, Any]) -> Iterator[None]:
    """For this thread. An option that this JAX lacks is left out."""
    options = internals.options()
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            if name in options and options[name].value != value:
                stack.enter_context(options[name](value))
        yield


def on_mesh(mesh: Mesh | None) -> Any:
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
    """For the engine's own code."""
    if not (on := _guards_that_are_on()):
        yield
        return
    with _holding(_guards, on), with_options({name: _GUARDS[name] for name in on}):
        yield


@contextlib.contextmanager
def in_engine() -> Iterator[None]:
    """Unguarded, and off the mesh. Under jit or vmap the mesh stays, as part of the trace."""
    with unguarded(), contextlib.ExitStack() as stack:
        if (mesh := internals.current_mesh()) is not None:
            with contextlib.suppress(ValueError):
                stack.enter_context(jax.set_mesh(_NO_MESH))
                stack.enter_context(_holding(_mesh, mesh))
        yield


def callers_guards() -> dict[str, Any]:
    return _guards.get() or {}


def callers_mesh() -> Mesh | None:
    return _mesh.get()


def as_called() -> Any:
    """A context for calls of the user's code from within the engine."""
    guards, mesh = _guards.get(), _mesh.get()
    return _restored(guards or {}, mesh) if guards or mesh else contextlib.nullcontext()


def as_traced() -> Any:
    """Likewise within a trace, which needs jit, and where the mesh cannot change."""
    return _restored(callers_guards() | {"jax_disable_jit": False}, None)


@contextlib.contextmanager
def _restored(guards: dict[str, Any], mesh: Mesh | None) -> Iterator[None]:
    with _holding(_guards, None), _holding(_mesh, None), with_options(guards), on_mesh(mesh):
        yield


@dataclasses.dataclass(frozen=True)
class Settings:
    """A thread's, to be taken to another. A process gets only the options."""

    options: dict[str, Any]
    mesh: Mesh | None = None
    variables: contextvars.Context = dataclasses.field(default_factory=contextvars.Context)

    @staticmethod
    def here() -> "Settings":
        options = {name: option.value for name, option in internals.options().items()}
        return Settings(options, internals.current_mesh(), contextvars.copy_context())

    def call(self, fn: Callable[..., T], *args: Any) -> T:
        mesh = self.mesh or (internals.current_mesh() and _NO_MESH)
        with with_options(self.options), on_mesh(mesh):
            return self.variables.copy().run(fn, *args)

    def __reduce__(self) -> tuple:
        portable = {
            name: value
            for name, value in self.options.items()
            if not name.startswith(_OF_THE_PROCESS) and not isinstance(value, jax.Device)
        }
        return Settings, (portable,)
