"""Compiles the loop for a tile, once for each shape, with options that suit the CPU."""

import functools
import threading
from typing import Any

import jax

from jaxes.engine.compiled import loop
from jaxes.engine.compiled.rungs import Rung

# Measured on a generation's small arrays: 512-bit vectors where the CPU has them, and XLA's own
# loops in place of library calls and tree reductions.
_VECTORISED = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,  # these two only shorten the compilation
    "xla_llvm_disable_expensive_passes": True,
}
_SKIPPED_PASSES = (
    "cpu-parallel-task-assigner",
    "tree_reduction_rewriter",
    "while-loop-invariant-code-motion",
)
# With a tile on each core, splitting an operation over the cores only adds waiting.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
}


@functools.cache
def cpu_options() -> dict[str, Any]:
    """The options that this jaxlib knows. They are no stable interface, and only affect speed."""
    wanted, probe = _VECTORISED | _ONE_THREAD, jax.jit(lambda: 0).lower()

    def known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return wanted if known(wanted) else {k: v for k, v in wanted.items() if known({k: v})}


class Kernel:
    """`loop.advance_tile` at one shape. The first thread to need it compiles it."""

    def __init__(self, rung: Rung, tuned: bool) -> None:
        self.rung, self.tuned = rung, tuned
        self._lock = threading.Lock()
        self._compiled: Any = None

    def compile(self, *args: Any) -> Any:
        with self._lock:
            if self._compiled is None:
                lowered = jax.jit(loop.advance_tile, static_argnums=5).lower(*args, self.rung)
                self._compiled = lowered.compile(cpu_options() if self.tuned else None)
        return self._compiled


_cached_kernel = functools.lru_cache(maxsize=128)(
    lambda signature, rung, tile, tuned: Kernel(rung, tuned)
)
_cache_lock = threading.Lock()


def kernel_for(signature: Any, rung: Rung, tile: int, tuned: bool) -> Kernel:
    """`signature` holds all else that the compiled code depends on."""
    with _cache_lock:
        return _cached_kernel(signature, rung, tile, tuned)
