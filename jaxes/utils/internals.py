"""Everything that jaxes reads of JAX beyond its public interface.

Each function falls back to a harmless answer if a release of JAX moves what it reads.
"""

import collections
import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax

# The traces of a function can only be dropped all together. If the user's own calls have traced the
# function too, they are therefore kept until this many of them are stale.
_STALE_TRACES = 8


def _private(module: str, name: str) -> Any:
    """Return `jax._src.<module>.<name>`, or None if this version of JAX lacks it."""
    with contextlib.suppress(ImportError):
        return getattr(importlib.import_module(f"jax._src.{module}"), name, None)
    return None


@functools.cache
def options() -> dict[str, Any]:
    """Return, by name, the options of JAX that a thread can set for itself.

    Each option has a `value`. Calling it with a new value gives a context manager that sets it.
    """
    public = {f"jax_{k}": o for k, o in vars(jax).items() if type(o) is type(jax.debug_nans)}
    return _private("config", "config_states") or public


@functools.cache
def _mesh_reader() -> Callable[[], Any]:
    """Return the function with which this version of JAX reports the current mesh."""
    return _private("mesh", "get_concrete_mesh") or getattr(jax.sharding, "get_mesh", lambda: None)


def current_mesh() -> jax.sharding.Mesh | None:
    """Return the mesh that was given to `jax.set_mesh`, or None if there is none."""
    mesh = _mesh_reader()()
    return None if mesh is None or mesh.empty else mesh


def has_started() -> bool:
    """Return whether JAX has started a backend, and with it threads."""
    check = _private("xla_bridge", "backends_are_initialized")
    return bool(check and check())


def distributed_client() -> Any:
    """Return the client of `jax.distributed`, or None in a process that runs alone.

    The client has a barrier that takes a time limit, which JAX's public interface lacks.
    """
    return getattr(_private("distributed", "global_state"), "client", None)


def forget_traces(is_stale: Callable[[Any], bool]) -> None:
    """Free the traces that JAX has cached under a context that holds a value that `is_stale`."""
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        for cache in list(_private("util", "_caches")):
            if hasattr(cache, "evict_weakref"):
                _forget(cache, is_stale)
            elif hasattr(cache, "evict_function"):
                _forget_by_key(cache.cache_clear.__self__, is_stale)
            elif type(cache).__name__ == "WeakrefLRUCache":
                _clear_if_stale(cache, is_stale)


def _forget_by_key(by_function: Any, is_stale: Callable[[Any], bool]) -> None:
    """Delete the stale traces of one of JAX's caches in Python, whose keys end in the context."""
    for traces in list(by_function.values()):
        for key in [key for key in list(traces) if any(map(is_stale, key[-1]))]:
            del traces[key]


def _clear_if_stale(cache: Any, is_stale: Callable[[Any], bool]) -> None:
    """Empty a cache of JAX 0.7, which can evict nothing less, once it has several stale calls."""
    values = (value for _, context, *_ in cache.cache_keys() for value in context or ())
    if len(set(filter(is_stale, values))) >= _STALE_TRACES:
        cache.cache_clear()


def _forget(cache: Any, is_stale: Callable[[Any], bool]) -> None:
    """Evict from one cache each function whose traces are all stale, or too many of them."""
    by_function = collections.defaultdict(list)
    for function, context, *_ in cache.cache_keys():
        by_function[id(function())].append((function, any(map(is_stale, context or ()))))
    for entries in by_function.values():
        num_stale = sum(entry_is_stale for _, entry_is_stale in entries)
        function = entries[0][0]()  # The cache holds a weak reference, which may be dead.
        if function is not None and num_stale >= min(len(entries), _STALE_TRACES):
            cache.evict_weakref(function)
