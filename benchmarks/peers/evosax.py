"""evosax, under jit, vmap and scan."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.problems.networks import SIGMA0
from benchmarks.problems.task import Task
from benchmarks.speed.timing import Runner

UNTUNED = ("CMA_ES", "SNES", "Open_ES", "CMAAnchoredLES")
_POPULATION = 32
_ADAM_RATE = 0.2  # of Open_ES, in units of sigma0: its own default hardly moves


@functools.cache
def _search(method: str, cost: Callable, n: int, stops: tuple[int, ...]) -> Callable:
    """It searches in units of sigma0 from x0, so that its own step size of 1 suits."""
    from evosax import algorithms

    options = {"optimizer": optax.adam(_ADAM_RATE)} if method == "Open_ES" else {}
    es = getattr(algorithms, method)(_POPULATION, jnp.zeros(n), **options)
    params = es.default_params if options else es.default_params.replace(std_init=jnp.float32(1))
    lasts = (np.array(stops) - 1) // _POPULATION

    def run(key: Array, x0: Array, sigma0: Array, shared: Array) -> Array:
        def generation(state: Any, key: Array) -> tuple:
            ask_key, tell_key, key = jax.random.split(key, 3)
            steps, new = es.ask(ask_key, state, params)
            keys = jax.random.split(key, _POPULATION)[jnp.arange(_POPULATION) * ~shared]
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
    return _search(method, task.cost, len(x0), tuple(stops))(keys, x0, sigma0, shared)


def _in_parallel(
    es: Any, problem: Callable, runs: int, generations: int, kind: str | None = None
) -> Callable[[], Array]:
    """Runs from all ones. Gives the best values by run and generation."""
    params, size = es.default_params, es.population_size

    def generation(state: object, key: Array) -> tuple:
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        x, state = es.ask(ask_key, state, params)
        values = jax.vmap(problem)(x, jax.random.split(noise_key, size))
        state, _ = es.tell(tell_key, x, values, state, params)
        return state, state.best_fitness

    @jax.jit
    @jax.vmap
    def all_runs(key: Array) -> Array:
        first = es.init(key, jnp.ones(es.num_dims), params)
        return jax.lax.scan(generation, first, jax.random.split(key, generations))[1]

    keys = jax.random.split(jax.random.key(0, impl=kind), runs)
    return lambda: all_runs(keys).block_until_ready()


def cma_runs(
    problem: Callable, runs: int, n: int, size: int, generations: int, kind: str | None = None
) -> Callable[[], Array]:
    from evosax.algorithms import CMA_ES

    return _in_parallel(CMA_ES(size, jnp.zeros(n)), problem, runs, generations, kind)


def timed_cma(runs: int, n: int, size: int, kind: str | None = None) -> Runner:
    """`kind` names the generator of its keys."""
    run = cma_runs(noisy_ellipsoid(n), runs, n, size, 10 if size < 100 else 30, kind)
    return lambda: run().size * size


def timed_open_es(runs: int, n: int, size: int, generations: int) -> Runner:
    from evosax.algorithms import Open_ES

    sigma = optax.constant_schedule(SIGMA0)
    es = Open_ES(size, jnp.zeros(n), optimizer=optax.adam(0.01), std_schedule=sigma)
    run = _in_parallel(es, noisy_ellipsoid(n), runs, generations)
    return lambda: run().size * size
