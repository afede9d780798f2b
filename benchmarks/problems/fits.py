"""Models whose parameters are fitted to data that the model itself has made."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.problems.formulas import blurred, relative
from benchmarks.problems.task import Task


def _fit(curve: Callable, truth: np.ndarray, noise: float) -> Task:
    """The model is not random, but its solver's error shows in the sum of squares."""
    data, call = curve(truth), (np.zeros(len(truth)), 0.5, 3000)
    return blurred(lambda x: jnp.sum((curve(x) - data) ** 2), relative(noise), *call)


def drug_levels() -> Task:
    """Two compartments after an oral dose: the logarithms of two amounts and three rates."""

    def levels(x: Array) -> Array:
        (a, b, fast, slow, uptake), hours = jnp.exp(x), np.geomspace(0.1, 24, 16)
        decay = jnp.exp(-jnp.outer(hours, jnp.array([fast, slow / 4, 4 * uptake])))
        return decay @ jnp.array([a, b, -a - b])

    return _fit(levels, np.log([8, 3, 1.5, 0.3, 2]), 0.01)


def predators() -> Task:
    """The logarithms of Lotka and Volterra's four rates, from those of both populations."""

    def populations(x: Array) -> Array:
        birth, hunt, death, gain = jnp.exp(x)

        def step(y: Array, _: None) -> tuple[Array, Array]:
            prey = y[0] + 0.1 * (birth - hunt * jnp.exp(y[1]))
            return (jnp.array([prey, y[1] + 0.1 * (gain * jnp.exp(prey) - death)]),) * 2

        return lax.scan(step, jnp.array([0.7, -0.7]), length=50)[1]

    return _fit(populations, np.log([1.5, 0.9, 2.0, 0.7]), 1e-3)


def _calibration(summarise: Callable, truth: list, x0: list, sigma0: float) -> Task:
    """The squared distance of one simulation's summaries from their means at the truth."""
    keys = jax.random.split(jax.random.key(1), 4096)
    data = jax.jit(jax.vmap(summarise, (None, 0)))(jnp.array(truth), keys).mean(axis=0)
    return Task(lambda x, key: jnp.sum((summarise(x, key) - data) ** 2), x0, sigma0, 2000)


def g_and_k() -> Task:
    """(a, ln b, g, k) of that distribution, from the octiles of 100 draws. k is a steep wall."""

    def octiles(x: Array, key: Array) -> Array:
        (a, ln_b, g, k), z = x, jax.random.normal(key, (100,))
        draws = a + jnp.exp(ln_b) * (1 + 0.8 * jnp.tanh(g * z / 2)) * (1 + z**2) ** k * z
        return jnp.quantile(draws, np.arange(1, 8) / 8)

    return _calibration(octiles, [3.0, 0, 2, 0.5], [0, 1, 0, 1], 1.0)


def ricker() -> Task:
    """The logarithms of a chaotic population's growth, its noise, and the share that is seen."""

    def summaries(x: Array, key: Array) -> Array:
        shocks = jnp.exp(x[1]) * jax.random.normal(key, (120,))
        logs = lax.scan(lambda n, shock: (x[0] + n - jnp.exp(n) + shock,) * 2, 0.0, shocks)[1]
        seen = jnp.log1p(jnp.exp(x[2] + logs[20:]))
        lagged = (jnp.mean((seen - seen.mean()) * jnp.roll(seen, lag)) for lag in range(4))
        return jnp.array([3 * seen.mean(), 3 * seen.max(), *lagged])

    return _calibration(summaries, [3.0, -1.2, 2.3], [1.5, 0, 1], 0.5)


def epidemic() -> Task:
    """The logarithms of an SEIR model's three daily rates and its first cases, from 12 counts."""

    def counts(x: Array, key: Array) -> Array:
        def day(people: Array, luck: Array) -> tuple[Array, Array]:
            chance = -jnp.expm1(-jnp.exp(x[:3]) * jnp.array([people[2] / 5000, 1, 1]))
            spread = jnp.sqrt(people * chance * (1 - chance))
            flow = jnp.clip(people * chance + spread * luck, 0, people)
            return people - flow + jnp.append(0, flow[:2]), people[2]

        first = jnp.array([5000, 0, jnp.exp(x[3])])
        return jnp.sqrt(lax.scan(day, first, jax.random.normal(key, (60, 3)))[1][4::5])

    return _calibration(counts, [-0.5, -1.2, -1.8, 3.0], [-1.5, -1, -1, 2], 0.5)
