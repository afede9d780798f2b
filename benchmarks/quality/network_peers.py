"""evosax's strategies for networks, with λ = 64 and the initial step size that jaxes gets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from benchmarks.quality.network_tasks import SIGMA0, task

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
def _trainer(method: str, name: str) -> Callable:
    cost, generations = task(name).cost, task(name).budget // POPULATION

    def train(rate: Array, shared: Array, x0: Array, key: Array) -> Array:
        es, params = _build(method, rate, x0)

        def generation(state: Any, key: Array) -> tuple[Any, None]:
            ask_key, noise_key, tell_key = jax.random.split(key, 3)
            x, state = es.ask(ask_key, state, params)
            # As evosax's own problems share keys: one for the whole generation.
            keys = jax.random.split(noise_key, POPULATION)[jnp.arange(POPULATION) * ~shared]
            return es.tell(tell_key, x, jax.vmap(cost)(x, keys), state, params)[0], None

        keys = jax.random.split(key, generations + 1)
        return es.get_mean(jax.lax.scan(generation, es.init(keys[0], x0, params), keys[1:])[0])

    return jax.jit(train)


def score(method: str, rate: float, shared: bool, name: str, seed: int) -> float:
    x = _trainer(method, name)(float(rate), shared, task(name).x0(seed), jax.random.key(seed))
    return float(task(name).score(x))
