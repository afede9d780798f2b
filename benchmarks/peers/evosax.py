"""evosax, under jit, vmap and scan. On networks it has λ = 64, and the step size of jaxes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.problems.networks import SIGMA0, task
from benchmarks.speed.timing import Runner

POPULATION = 64
# Adam's learning rates for Open_ES. For PGPE, factors on the ClipUp step that its authors advise.
RATES = {"Open_ES": (0.003, 0.01, 0.03), "PGPE": (0.15, 0.5, 1.5), "SNES": (1,), "Sep_CMA_ES": (1,)}
_CLIPUP_SPEED = 1 / 15  # the advised speed limit, as a share of the length of a perturbation


def _build(method: str, rate: Array, x0: Array) -> tuple[Any, Any]:
    from evosax import algorithms
    from evosax.core.optimizer import clipup

    options: dict[str, Any] = {}
    if method == "Open_ES":
        options = {"optimizer": optax.adam(rate), "std_schedule": optax.constant_schedule(SIGMA0)}
    elif method == "PGPE":
        speed = rate * _CLIPUP_SPEED * SIGMA0 * len(x0) ** 0.5
        options = {"optimizer": clipup(speed / 2, speed)}
    es = getattr(algorithms, method)(population_size=POPULATION, solution=x0, **options)
    with jax.ensure_compile_time_eval():
        params = es.default_params
    return es, params if method == "Open_ES" else params.replace(std_init=jnp.float32(SIGMA0))


@functools.cache
def _trainer(method: str, name: str, stops: int) -> Callable:
    """Gives the mean after each of `stops` equal parts of the budget."""
    cost, generations = task(name).cost, task(name).budget // POPULATION

    def train(rate: Array, shared: Array, x0: Array, key: Array) -> Array:
        es, params = _build(method, rate, x0)

        def generation(state: Any, key: Array) -> tuple[Any, None]:
            ask_key, noise_key, tell_key = jax.random.split(key, 3)
            x, state = es.ask(ask_key, state, params)
            # As evosax's own problems share keys: one for the whole generation.
            keys = jax.random.split(noise_key, POPULATION)[jnp.arange(POPULATION) * ~shared]
            return es.tell(tell_key, x, jax.vmap(cost)(x, keys), state, params)[0], None

        def part(state: Any, keys: Array) -> tuple[Any, Array]:
            state = jax.lax.scan(generation, state, keys)[0]
            return state, es.get_mean(state)

        keys = jax.random.split(key, generations + 1)
        parts = keys[1 : 1 + generations // stops * stops].reshape(stops, -1)
        return jax.lax.scan(part, es.init(keys[0], x0, params), parts)[1]

    return jax.jit(train)


def scores(method: str, rate: float, shared: bool, name: str, seed: int, stops: int) -> list[float]:
    train, own = _trainer(method, name, stops), task(name)
    means = train(float(rate), shared, own.x0(seed), jax.random.key(seed))
    return [float(own.score(x)) for x in means]


def score(method: str, rate: float, shared: bool, name: str, seed: int) -> float:
    return scores(method, rate, shared, name, seed, 1)[0]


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
