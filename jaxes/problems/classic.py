"""The test functions that do not have the form Σ a_i·y_i².

They are Rosenbrock's and Rastrigin's functions, and those that Kayhani (2018) uses.
"""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.problems.base import Options, Problem, Shape, problem
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import frozen, static


@frozen
class NormPower(Shape):
    """The distance ‖y‖ to the optimum, raised to `power`."""

    power: int = static()

    def __call__(self, y: Array) -> Array:
        return jnp.linalg.norm(y) ** self.power


@frozen
class Schwefel(Shape):
    """The sum of the squares of y's partial sums, which is Schwefel's problem 1.2."""

    def __call__(self, y: Array) -> Array:
        return jnp.sum(jnp.cumsum(y) ** 2)


@frozen
class Valley(Shape):
    """Rosenbrock's curved valley, whose walls are weighted by `steepness`."""

    steepness: float

    def __call__(self, y: Array) -> Array:
        return jnp.sum(self.steepness * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2)

    def optimum(self, n: int) -> np.ndarray:
        return np.ones(n)


@frozen
class Rastrigin(Shape):
    """A sphere with ripples of period 1, which give it many local minima."""

    def __call__(self, y: Array) -> Array:
        # 20·sin²(πy) equals 10·(1 − cos 2πy), but loses no digits to cancellation near the optimum.
        return jnp.sum(y**2 + 20 * jnp.sin(jnp.pi * y) ** 2)


def linear_sphere(n: int, **options: Unpack[Options]) -> Problem:
    """Return the linear sphere ‖y‖, the distance to the optimum.

    Args:
        n: The dimension.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(linear_sphere(2)([3, 4]))
        5.0
    """
    return problem(NormPower(1), n, **options)


def cubic_sphere(n: int, **options: Unpack[Options]) -> Problem:
    """Return the cubic sphere ‖y‖³.

    Args:
        n: The dimension.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(cubic_sphere(2)([3, 4]))
        125.0
    """
    return problem(NormPower(3), n, **options)


def schwefel(n: int, **options: Unpack[Options]) -> Problem:
    """Return Schwefel's problem 1.2, the quadratic function Σ_j (y_1 + … + y_j)².

    Args:
        n: The dimension.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(schwefel(2)([1, 2]))
        10.0
    """
    return problem(Schwefel(), n, **options)


def quartic(n: int, **options: Unpack[Options]) -> Problem:
    """Return Σ (y_{i+1} − y_i²)² + (1 − y_i)², which is `rosenbrock` with a gentler valley.

    Args:
        n: The dimension, at least 2.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(quartic(2)([0, 1]))
        2.0
    """
    check_size("The dimension", n, 2)
    return problem(Valley(steepness=1.0), n, **options)


def rosenbrock(n: int, **options: Unpack[Options]) -> Problem:
    """Return Rosenbrock's function Σ 100·(y_{i+1} − y_i²)² + (1 − y_i)².

    A narrow, curved valley leads to its optimum at y = (1, …, 1).

    Args:
        n: The dimension, at least 2.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(rosenbrock(2)([0, 1]))
        101.0
    """
    check_size("The dimension", n, 2)
    return problem(Valley(steepness=100.0), n, **options)


def rastrigin(n: int, **options: Unpack[Options]) -> Problem:
    """Return Rastrigin's function Σ y_i² + 10·(1 − cos 2πy_i), which has many local minima.

    Args:
        n: The dimension.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(rastrigin(2)([0, 0.5]).round(2))
        20.25
    """
    return problem(Rastrigin(), n, **options)
