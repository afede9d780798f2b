"""Options of XLA's compiler for the CPU, which are chosen for speed.

The options are no stable interface, so each is tried at run time and dropped if jaxlib does not
know it.
"""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxes.utils.pytree import within_trace

# These were measured on a generation's small arrays. They ask for 512-bit vectors where the CPU has
# them, and for XLA's own loops in place of library calls and tree reductions.
_VECTORISED = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The last two only shorten the compilation.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_SKIPPED_PASSES = (
    "cpu-parallel-task-assigner",
    "tree_reduction_rewriter",
    "while-loop-invariant-code-motion",
)
# With a chunk of runs on each core, splitting an operation over the cores only adds waiting.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
}
# This selects the older code generator, which compiles in about half the time and vectorises sums
# less. With it, episodes of a small policy run faster, Brax's run up to a tenth slower, and
# low-rank ones run a third slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# The library that is best at large matrix products takes several times as long as XLA for long
# sums, so it is given the products alone.
_LARGE = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# By default XLA orders the operations so that many can run at once, which keeps many arrays alive.
# It also copies a loop's arrays unless a quick analysis shows that it may overwrite them.
_LEAN = {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The last two only shorten the compilation.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_llvm_disable_expensive_passes": True,
}


class ProgramKind(enum.Enum):
    """The kind of program for which the compiler's options are chosen.

    The choice never depends on the budget. Code compiled with other options rounds differently, so
    a resumed run would then drift from an uninterrupted one.

    Attributes:
        ONCE: A program that sets a sweep up, on any device.
        QUICK: Small arrays or an episode's loop, where starting an operation costs the most.
        TUNED: Many small runs.
        LARGE: Large arrays, which XLA's own threads and libraries serve best.
        LARGE_EPISODES: Large arrays within an episode's loop.
        LARGE_MODEL: Low-rank steps in a large model, whose memory and many operations count most.
        PLAIN: A program for which no option is set.
    """

    ONCE = enum.auto()
    QUICK = enum.auto()
    TUNED = enum.auto()
    LARGE = enum.auto()
    LARGE_EPISODES = enum.auto()
    LARGE_MODEL = enum.auto()
    PLAIN = enum.auto()


@functools.cache
def cpu_options(kind: ProgramKind = ProgramKind.TUNED) -> dict[str, Any]:
    """Return the compiler's options for a kind of program, without those that jaxlib refuses."""
    if kind is ProgramKind.PLAIN:
        return {}
    by_kind: dict[ProgramKind, dict[str, Any]] = {
        ProgramKind.ONCE: _QUICK,
        ProgramKind.QUICK: _VECTORISED | _ONE_THREAD | _QUICK,
        ProgramKind.TUNED: _VECTORISED | _ONE_THREAD,
        ProgramKind.LARGE: _LARGE,
        ProgramKind.LARGE_EPISODES: _LARGE | _QUICK,
        ProgramKind.LARGE_MODEL: _LARGE | _LEAN | _QUICK,
    }
    wanted = by_kind[kind]
    probe = jax.jit(lambda: 0).lower()

    def are_known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if are_known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if are_known({name: value})}


def jit_for_one_call(fn: Callable, **options: Any) -> Callable:
    """Apply `jax.jit` to a function that runs once in a sweep, with options that compile quickly.

    JAX takes compiler options only in the outermost jit, so within a trace this is a plain jit.
    """
    plain = jax.jit(fn, **options)

    @functools.cache  # This waits for the first call, since `cpu_options` starts JAX's backend.
    def with_options() -> Callable:
        return jax.jit(fn, compiler_options=cpu_options(ProgramKind.ONCE), **options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        return plain(*args) if within_trace(args) else with_options()(*args)

    return call


def num_cores() -> int:
    """Return how many cores this process may use, or how many exist where that is unknown."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
