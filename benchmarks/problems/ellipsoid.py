"""The problem of the speed benchmarks: Σ i·x_i² in unit noise, in JAX and in NumPy."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes


def noisy_ellipsoid(n: int) -> jaxes.problems.Problem:
    return jaxes.problems.ellipsoid(n, noise=jaxes.problems.AdditiveNoise(1.0))


def ellipsoid_product(population: Array, key: Array) -> Array:
    size, n = population.shape
    return population**2 @ jnp.arange(1.0, n + 1) + jax.random.normal(key, (size,))


def numpy_ellipsoid(n: int) -> Callable[[np.ndarray], np.ndarray]:
    a, rng = np.arange(1.0, n + 1), np.random.default_rng(0)
    return lambda x: np.square(x) @ a + rng.standard_normal(np.shape(x)[:-1])
