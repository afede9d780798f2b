"""Compiles the loop for a tile, once for each shape, with options that suit the CPU."""

import functools
import threading
from typing import Any

import jax
from jax.sharding import Mesh

from jaxes.engine.compiled import loop
from jaxes.engine.compiled.rungs import Rung
from jaxes.engine.xla import Effort, cpu_options


class Kernel:
    """`loop.advance_tile` at one shape. The first thread to need it compiles it."""

    def __init__(self, rung: Rung, mesh: Mesh | None, effort: Effort) -> None:
        self.rung, self.mesh, self.effort = rung, mesh, effort
        self._lock = threading.Lock()
        self._compiled: Any = None

    def compile(self, *args: Any) -> Any:
        with self._lock:
            if self._compiled is None:
                jitted = jax.jit(loop.advance_tile, static_argnums=(6, 7))
                lowered = jitted.lower(*args, self.rung, self.mesh)
                self._compiled = lowered.compile(cpu_options(self.effort) or None)
        return self._compiled


_cached_kernel = functools.lru_cache(maxsize=128)(lambda signature, *options: Kernel(*options))
_cache_lock = threading.Lock()


def kernel_for(signature: Any, rung: Rung, mesh: Mesh | None, effort: Effort) -> Kernel:
    """`signature` holds all else that the compiled code depends on."""
    with _cache_lock:
        return _cached_kernel(signature, rung, mesh, effort)
