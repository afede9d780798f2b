"""Options of XLA's compiler for the CPU. They are no stable interface, and only affect speed."""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxes.utils.pytree import within_trace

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
# With a chunk on each core, splitting an operation over the cores only adds waiting.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
}
# The older code generator compiles in about half the time. It vectorises sums less, so episodes of
# a small policy run faster with it, Brax's up to a tenth slower, and low-rank ones a third slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# The library that is best at large products takes several times as long as XLA for long sums.
_LARGE = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


class ProgramKind(enum.Enum):
    """The kind of program for which the compiler's options are chosen.

    The choice never follows the budget, since other code rounds differently, and a resumed run
    would then drift from an uninterrupted one.
    """

    ONCE = enum.auto()  # a program that sets a sweep up, on any device
    QUICK = enum.auto()  # small arrays or an episode's loop, where starting an operation costs most
    TUNED = enum.auto()  # many small runs
    LARGE = enum.auto()  # large arrays, which XLA's own threads and libraries serve best
    LARGE_EPISODES = enum.auto()  # such arrays within an episode's loop
    PLAIN = enum.auto()  # no option is set


@functools.cache
def cpu_options(effort: ProgramKind = ProgramKind.TUNED) -> dict[str, Any]:
    """Those that this jaxlib knows."""
    if effort is ProgramKind.PLAIN:
        return {}
    by_effort: dict[ProgramKind, dict[str, Any]] = {
        ProgramKind.ONCE: _QUICK,
        ProgramKind.QUICK: _VECTORISED | _ONE_THREAD | _QUICK,
        ProgramKind.TUNED: _VECTORISED | _ONE_THREAD,
        ProgramKind.LARGE: _LARGE,
        ProgramKind.LARGE_EPISODES: _LARGE | _QUICK,
    }
    wanted = by_effort[effort]
    probe = jax.jit(lambda: 0).lower()

    def known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return wanted if known(wanted) else {k: v for k, v in wanted.items() if known({k: v})}


def jit_for_one_call(fn: Callable, **options: Any) -> Callable:
    """`jax.jit` for a function that runs once in a sweep, so that compiling is most of its cost.

    JAX takes compiler options only in the outermost jit, so within a trace it is a plain jit.
    """
    plain = jax.jit(fn, **options)

    @functools.cache
    def jitted() -> Callable:
        return jax.jit(fn, compiler_options=cpu_options(ProgramKind.ONCE), **options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        return plain(*args) if within_trace(args) else jitted()(*args)

    return call


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
