"""Evaluations a second on the noisy ellipsoid, side by side with peers (extra: bench)."""

import resource
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES
from jax import Array

import jaxes
from benchmarks.timing import machine, print_table, side_by_side

SETTINGS = ((1024, 10, 12), (512, 30, 15), (64, 30, 200), (2, 30, 10_000))  # runs, N, λ
GENERATIONS = 200


def noisy_ellipsoid(n: int) -> jaxes.problems.Problem:
    return jaxes.problems.ellipsoid(n, noise=jaxes.problems.AdditiveNoise(1.0))


def ours(strategy: jaxes.Strategy, runs: int, n: int, max_evals: int) -> Callable[[], int]:
    def run() -> int:
        options = {"num_runs": runs, "max_evals": max_evals, "progress": False}
        return jaxes.sweep(noisy_ellipsoid(n), np.ones(n), strategy, **options).num_evals.sum()

    return run


def evosax(runs: int, n: int, size: int, generations: int = 20) -> Callable[[], int]:
    es, problem = CMA_ES(population_size=size, solution=jnp.zeros(n)), noisy_ellipsoid(n)

    def generation(state: object, key: Array) -> tuple:
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        x, state = es.ask(ask_key, state, es.default_params)
        values = jax.vmap(problem)(x, jax.random.split(noise_key, size))
        return es.tell(tell_key, x, values, state, es.default_params)[0], None

    @jax.jit
    @jax.vmap
    def all_runs(key: Array) -> Array:
        state = es.init(key, jnp.ones(n), es.default_params)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[0].mean

    def run() -> int:
        all_runs(jax.random.split(jax.random.key(0), runs)).block_until_ready()
        return runs * size * generations

    return run


def main() -> None:
    print(machine())
    runners = {
        "PcCMSA": ours(jaxes.PcCMSA(), 64, 30, 10**6),
        "CMSA": ours(jaxes.CMSA(200), 64, 30, 10**5),
    }
    pc, fixed = side_by_side(runners, repeats=1).values()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(
        f"PcCMSA: {fixed.rate / pc.rate:.2f}× CMSA, compiles in {pc.compile_seconds:.1f} s, {peak:.2f} GB"
    )
    rows = []
    for runs, n, size in SETTINGS:
        runners = {
            "CMSA": ours(jaxes.CMSA(size), runs, n, size * GENERATIONS),
            "evosax": evosax(runs, n, size),
        }
        mine, peer = side_by_side(runners, repeats=2).values()
        rows.append(
            [
                (runs, n, size),
                f"{mine.rate:,.0f}",
                f"{peer.rate:,.0f}",
                f"{mine.rate / peer.rate:.1f}",
            ]
        )
    print_table(["setting", "CMSA", "evosax", "ratio"], rows)


if __name__ == "__main__":
    main()
