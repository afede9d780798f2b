"""All that jaxes reads of JAX beyond its public interface. Each part fails safe if JAX moves it."""

import collections
import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax

# A function that the user's own calls have traced too keeps so many stale traces, since dropping
# them drops the user's.
_STALE_TRACES = 8


def _private(module: str, name: str) -> Any:
    """None if it is gone."""
    with contextlib.suppress(ImportError):
        return getattr(importlib.import_module(f"jax._src.{module}"), name, None)
    return None


@functools.cache
def options() -> dict[str, Any]:
    """JAX's options that a thread can set, by name. Each has a `value`, and is a context."""
    public = {f"jax_{k}": o for k, o in vars(jax).items() if type(o) is type(jax.debug_nans)}
    return _private("config", "config_states") or public


@functools.cache
def _mesh_reader() -> Callable[[], Any]:
    return _private("mesh", "get_concrete_mesh") or getattr(jax.sharding, "get_mesh", lambda: None)


def current_mesh() -> jax.sharding.Mesh | None:
    """The one given to `jax.set_mesh`."""
    mesh = _mesh_reader()()
    return None if mesh is None or mesh.empty else mesh


def has_started() -> bool:
    """Whether JAX has started a backend, and with it threads."""
    check = _private("xla_bridge", "backends_are_initialized")
    return bool(check and check())


def distributed_client() -> Any:
    """JAX has no public barrier that takes a time limit. None in a process that is alone."""
    return getattr(_private("distributed", "global_state"), "client", None)


def forget_traces(is_stale: Callable[[Any], bool]) -> None:
    """Free the traces that were cached under a context in which some value `is_stale`."""
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        for cache in list(_private("util", "_caches")):
            if hasattr(cache, "evict_weakref"):
                _forget(cache, is_stale)


def _forget(cache: Any, is_stale: Callable[[Any], bool]) -> None:
    marks = collections.defaultdict(list)
    for function, context, *_ in cache.cache_keys():
        marks[id(function())].append((function, any(map(is_stale, context or ()))))
    for entries in marks.values():
        stale, function = sum(mark for _, mark in entries), entries[0][0]()
        if function is not None and stale >= min(len(entries), _STALE_TRACES):
            cache.evict_weakref(function)
