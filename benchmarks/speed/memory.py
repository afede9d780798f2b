"""What repeated calls leave behind, each case in a new process. It needs Linux."""

import gc
import os
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.speed.timing import in_new_process
from benchmarks.tables import publish


def _megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) * 1024 / 1e6


def _the_same_ode() -> Callable:
    import diffrax

    @jax.jit
    def loss(x: Array) -> Array:
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return jnp.sum((diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, x, x).ys - 0.3) ** 2)

    return lambda _: loss


def _new_closures() -> Callable:
    def closure(seed: int) -> Callable:
        table = np.random.default_rng(seed).random((2_500_000, 2), np.float32)
        return jax.jit(lambda x: jnp.mean((table @ x) ** 2))

    return closure


CASES = {
    "the same diffrax objective": (_the_same_ode, 200),
    "a new jitted closure over 20 MB": (_new_closures, 50),
}


def _calls(case: str) -> list[float]:
    make, count = CASES[case]
    objective, sizes = make(), []
    for i in range(count):
        jaxes.minimize(objective(i), jnp.ones(2), jaxes.OnePlusOne(), max_evals=4)
        sizes.append(_megabytes())
    jax.clear_caches()
    return [sizes[0], sizes[count // 5], sizes[count // 2], sizes[-1], _megabytes()]


@mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="1000000")  # or glibc keeps what was freed
def memory() -> None:
    rows = [
        [case, count, *(f"{size:.0f}" for size in in_new_process(_calls, case))]
        for case, (_, count) in CASES.items()
    ]
    stops = "first call", "a fifth", "half", "all", "jax.clear_caches()"
    publish("memory", ["resident MB after", "calls", *stops], rows)
