"""Functions that are not ellipsoids in the coordinates: Kayhani's (2018), Rosenbrock, Rastrigin."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.problems.base import Options, Problem, Shape, problem
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import frozen, static


@frozen
class NormPower(Shape):
    power: int = static()

    def __call__(self, y: Array) -> Array:
        return jnp.linalg.norm(y) ** self.power


@frozen
class Schwefel(Shape):
    def __call__(self, y: Array) -> Array:
        return jnp.sum(jnp.cumsum(y) ** 2)


@frozen
class Valley(Shape):
    steepness: float

    def __call__(self, y: Array) -> Array:
        return jnp.sum(self.steepness * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2)

    def optimum(self, n: int) -> np.ndarray:
        return np.ones(n)


@frozen
class Rastrigin(Shape):
    def __call__(self, y: Array) -> Array:
        return jnp.sum(
            y**2 + 20 * jnp.sin(jnp.pi * y) ** 2
        )  # 10·(1 − cos 2πy), without cancellation


def linear_sphere(n: int, **options: Unpack[Options]) -> Problem:
    """‖y‖."""
    return problem(NormPower(1), n, **options)


def cubic_sphere(n: int, **options: Unpack[Options]) -> Problem:
    """‖y‖³."""
    return problem(NormPower(3), n, **options)


def schwefel(n: int, **options: Unpack[Options]) -> Problem:
    """Schwefel's problem 1.2, Σ_j (y_1 + … + y_j)²."""
    return problem(Schwefel(), n, **options)


def quartic(n: int, **options: Unpack[Options]) -> Problem:
    """Σ (y_{i+1} − y_i²)² + (1 − y_i)²."""
    check_size("The dimension", n, 2)
    return problem(Valley(1.0), n, **options)


def rosenbrock(n: int, **options: Unpack[Options]) -> Problem:
    """Σ 100·(y_{i+1} − y_i²)² + (1 − y_i)²."""
    check_size("The dimension", n, 2)
    return problem(Valley(100.0), n, **options)


def rastrigin(n: int, **options: Unpack[Options]) -> Problem:
    """Σ y_i² + 10·(1 − cos 2πy_i)."""
    return problem(Rastrigin(), n, **options)
