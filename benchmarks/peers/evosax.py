"""evosax, under jit, vmap and scan."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.problems.ellipsoid import ellipsoid_product
from benchmarks.problems.networks import SIGMA0
from benchmarks.problems.task import Task
from benchmarks.speed.timing import Runner

UNTUNED = ("CMA_ES", "SNES", "Open_ES", "CMAAnchoredLES")
_POPULATION = 32
_ADAM_RATE = 0.2  # of Open_ES, in units of sigma0: its own default hardly moves


@functools.cache
def _search(method: str, cost: Callable, n: int, size: int, stops: tuple[int, ...]) -> Callable:
    """It searches in units of sigma0 from x0, so that its own step size of 1 suits."""
    from evosax import algorithms

    options = {"optimizer": optax.adam(_ADAM_RATE)} if method == "Open_ES" else {}
    es = getattr(algorithms, method)(size, jnp.zeros(n), **options)
    params = es.default_params if options else es.default_params.replace(std_init=jnp.float32(1))
    lasts = (np.array(stops) - 1) // size

    def run(key: Array, x0: Array, sigma0: Array, shared: Array) -> Array:
        def generation(state: Any, key: Array) -> tuple:
            ask_key, tell_key, key = jax.random.split(key, 3)
            steps, new = es.ask(ask_key, state, params)
            keys = jax.random.split(key, size)[jnp.arange(size) * ~shared]
            values = jax.vmap(cost)(x0 + sigma0 * steps, keys)
            new, _ = es.tell(tell_key, steps, jnp.nan_to_num(values, nan=jnp.inf), new, params)
            sound = jnp.isfinite(new.mean).all()  # if it breaks down, its last mean counts
            state = jax.tree.map(functools.partial(jnp.where, sound), new, state)
            return state, x0 + sigma0 * state.mean

        keys = jax.random.split(key, lasts[-1] + 2)
        return jax.lax.scan(generation, es.init(keys[0], 0 * x0, params), keys[1:])[1][lasts, None]

    return jax.jit(jax.vmap(run, (0, None, None, None)))


def answers(
    method: str, task: Task, sigma0: Any, shared: bool, stops: list[int], seed: int, runs: int
) -> Array:
    keys, x0 = jax.random.split(jax.random.key(seed), runs), jnp.float32(task.x0)
    search = _search(method, task.cost, len(x0), task.population or _POPULATION, tuple(stops))
    return search(keys, x0, sigma0, shared)


def program(
    es: Any, evaluate: Callable, x0: Any, generations: int, metric: Callable | None = None
) -> Callable:
    """From a key for each run to its last mean, and by generation its best value or `metric`.

    `evaluate(population, key)` gives the values. A lone run is not vmapped.
    """
    params = es.default_params

    def generation(state: Any, key: Array) -> tuple:
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        x, state = es.ask(ask_key, state, params)
        state, _ = es.tell(tell_key, x, evaluate(x, noise_key), state, params)
        return state, metric(es.get_mean(state)) if metric else state.best_fitness

    def one(key: Array) -> tuple[Any, Array]:
        first = es.init(key, x0, params)
        last, best = jax.lax.scan(generation, first, jax.random.split(key, generations))
        return es.get_mean(last), best

    def all_runs(keys: Array) -> tuple[Any, Array]:
        if len(keys) > 1:
            return jax.vmap(one)(keys)
        return jax.tree.map(lambda leaf: leaf[None], one(keys[0]))

    return all_runs


def algorithm(method: str, size: int, x0: Any, rate: float = 0.01) -> Any:
    """Open_ES gets Adam at `rate`, and the step size that suits a network."""
    from evosax import algorithms

    options = {"optimizer": optax.adam(rate), "std_schedule": optax.constant_schedule(SIGMA0)}
    return getattr(algorithms, method)(size, x0, **options if method == "Open_ES" else {})


def runs_of(
    es: Any,
    evaluate: Callable,
    x0: Any,
    runs: int,
    generations: int,
    kind: str | None = None,
    threads: int = 1,
    in_turn: bool = False,
) -> Callable[[], tuple[Any, Array]]:
    """`kind` names the generator of its keys. With `threads`, each steps a part of the runs.

    `in_turn` puts a loop in the place of vmap. Without it, CMA_ES on several threads deadlocks in
    its batched eigendecomposition.
    """
    together = program(es, evaluate, x0, generations)

    def one_by_one(keys: Array) -> tuple[Any, Array]:
        return jax.tree.map(lambda leaf: leaf[:, 0], jax.lax.map(together, keys[:, None]))

    compiled = jax.jit(one_by_one if in_turn else together)
    keys, threads = jax.random.split(jax.random.key(0, impl=kind), runs), min(threads, runs)

    def run() -> tuple[Any, Array]:
        with ThreadPoolExecutor(threads) as pool:
            parts = [keys[i::threads] for i in range(threads)]
            ends = list(pool.map(lambda part: jax.block_until_ready(compiled(part)), parts))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *ends)

    return run if threads > 1 else lambda: jax.block_until_ready(compiled(keys))


def point_by_point(problem: Callable) -> Callable:
    return lambda x, key: jax.vmap(problem)(x, jax.random.split(key, len(x)))


def on_one_key(cost: Callable) -> Callable:
    """As evosax's own problems evaluate a population."""
    return jax.vmap(cost, (0, None))


def cma_runs(problem: Callable, runs: int, n: int, size: int, generations: int) -> Callable:
    """From all ones. Gives the best values by run and generation."""
    es = algorithm("CMA_ES", size, jnp.zeros(n))
    run = runs_of(es, point_by_point(problem), jnp.ones(n), runs, generations)
    return lambda: run()[1]


def timed(method: str, runs: int, n: int, size: int, generations: int, **form: Any) -> Runner:
    """On the noisy ellipsoid as one product over the population, which is its fastest form."""
    es = algorithm(method, size, jnp.zeros(n))
    run = runs_of(es, ellipsoid_product, jnp.ones(n), runs, generations, **form)
    return lambda: run()[1].size * size
