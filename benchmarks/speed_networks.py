"""DiagonalES's speed beside evosax's Open_ES, and its memory: `python -m benchmarks.speed`."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.stats import gmean

import jaxes
from benchmarks.speed_peers import Runner, noisy_ellipsoid
from benchmarks.timing import peak_gigabytes, print_table, side_by_side

SETTINGS = ((8, 1000, 128), (1, 10**4, 256), (1, 3 * 10**5, 64))  # runs, N, λ
_NUMBERS = 10**9  # in all points of one timing


def ours(runs: int, n: int, size: int, generations: int) -> Runner:
    problem, es = noisy_ellipsoid(n), jaxes.DiagonalES(size)
    options = {"num_runs": runs, "max_evals": size * generations, "progress": False}
    return lambda: jaxes.sweep(problem, np.ones(n), es, sigma0=0.1, **options).num_evals.sum()


def open_es(runs: int, n: int, size: int, generations: int) -> Runner:
    from evosax.algorithms import Open_ES

    problem, sigma = noisy_ellipsoid(n), optax.constant_schedule(0.1)
    es = Open_ES(size, jnp.zeros(n), optimizer=optax.adam(0.01), std_schedule=sigma)
    params = es.default_params

    def generation(state: object, key: Array) -> tuple:
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        x, state = es.ask(ask_key, state, params)
        values = jax.vmap(problem)(x, jax.random.split(noise_key, size))
        return es.tell(tell_key, x, values, state, params)[0], None

    @jax.jit
    @jax.vmap
    def all_runs(key: Array) -> Array:
        first = es.init(key, jnp.ones(n), params)
        return jax.lax.scan(generation, first, jax.random.split(key, generations))[0].mean

    keys = jax.random.split(jax.random.key(0), runs)
    return lambda: len(all_runs(keys).block_until_ready()) * generations * size


def _peak() -> float:
    ours(1, 10**6, 1024, 2)()
    return peak_gigabytes()


def networks() -> None:
    rows = []
    for setting in SETTINGS:
        generations = _NUMBERS // int(np.prod(setting))
        runners = {"ours": ours(*setting, generations), "peer": open_es(*setting, generations // 4)}
        mine, peer = side_by_side(runners, repeats=2).values()
        rows.append([setting, f"{peer.rate:,.0f}", round(mine.rate / peer.rate, 2)])
    rows.append(["geometric mean", "", f"{gmean([row[2] for row in rows]):.2f}"])
    print_table(["(runs, N, λ)", "Open_ES, evaluations a second", "DiagonalES over it"], rows)
    small, large = side_by_side({n: ours(1, n, 1024, 3) for n in (10**5, 10**6)}, 2).values()
    print(f"λ = 1,024: N = 10⁶ takes {small.rate / large.rate:.1f} times the time of N = 10⁵")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(f"N = 10⁶, λ = 1,024: peak memory {pool.submit(_peak).result():.2f} GB\n")
