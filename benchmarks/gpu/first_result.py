"""The seconds from a user's call to its first result, with all tracing and compilation."""

import time

import jax
import jax.numpy as jnp
from jax import Array

import jaxes
from benchmarks.peers.evosax import cma_runs

_N, _SIZE, _BUDGET = 10, 12, 2400


def seconds(ours: bool, runs: int) -> float:
    """Time the default strategy, or evosax's CMA_ES. Call this in a new process.

    The imports and the start of the device are not timed.
    """
    if not ours:
        import evosax.algorithms  # noqa: F401

    def loss(x: Array, key: Array) -> Array:
        return jnp.sum(x**2) + jax.random.normal(key)

    jax.config.update("jax_enable_compilation_cache", False)
    x0 = jnp.ones(_N).block_until_ready()
    began = time.perf_counter()
    if not ours:
        cma_runs(loss, runs, _N, _SIZE, _BUDGET // _SIZE)()
    elif runs == 1:
        jaxes.minimize(loss, x0, max_evals=_BUDGET, progress=False)
    else:
        jaxes.sweep(loss, x0, num_runs=runs, max_evals=_BUDGET, progress=False)
    return time.perf_counter() - began
