"""The seconds to the first result on a noisy 5-D sphere, each in a new process."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.peers.evosax import cma_runs
from benchmarks.speed.timing import in_new_process
from benchmarks.tables import publish

CASES = ("evosax", "the default", "the default, jit=False", "PcCMSA")
_BUDGET, _REPEATS = 5000, 2


def _twice(case: str) -> list[float]:
    """Imports are not timed. The second call has an equal but new function."""
    import evosax.algorithms  # noqa: F401

    jax.config.update("jax_enable_compilation_cache", False)
    x0, seconds = jnp.ones(5).block_until_ready(), []
    for _ in range(1 if case == "evosax" else 2):

        def loss(x: Array, key: Array) -> Array:
            return jnp.sum(x**2) + jax.random.normal(key)

        began = time.perf_counter()
        if case == "evosax":
            cma_runs(loss, 1, 5, 8, _BUDGET // 8)()
        elif case.endswith("jit=False"):
            noise = np.random.default_rng(0).normal
            jaxes.minimize(lambda x, n=noise: x @ x + n(), np.ones(5), max_evals=_BUDGET, jit=False)
        else:
            strategy = jaxes.PcCMSA() if case == "PcCMSA" else None
            jaxes.minimize(loss, x0, strategy, max_evals=_BUDGET)
        seconds.append(time.perf_counter() - began)
    return seconds


def start_up() -> None:
    times = {
        case: np.min([in_new_process(_twice, case) for _ in range(_REPEATS)], axis=0)
        for case in CASES
    }
    unit = times["evosax"][0]
    rows = [[case, *(f"{t:.2f} s, {t / unit:.2f}" for t in own)] for case, own in times.items()]
    header = ["and over evosax's first", "first call", "again, with a new function"]
    publish("start_up", header, rows)
