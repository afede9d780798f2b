"""The sphere and the ellipsoids, which all have the form Σ a_i·y_i²."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.problems.base import Options, Problem, Shape, problem
from jaxes.utils.checks import check_choice, check_positive, check_size
from jaxes.utils.pytree import AnyArray, frozen, is_traced


@frozen
class Quadratic(Shape):
    """The function Σ a_i·y_i², whose `coefficients` a_i are positive."""

    coefficients: AnyArray

    def __call__(self, y: Array) -> Array:
        return jnp.sum(jnp.asarray(self.coefficients, y.dtype) * y**2)

    def noise_scale(self, y: Array) -> Array:
        """Return 2·Σa²y²/Σa, by which Hellwig and Beyer (2020) normalise the noise."""
        a = jnp.asarray(self.coefficients, y.dtype)
        return 2 * jnp.sum((a * y) ** 2) / jnp.sum(a)


def ellipsoid(
    n: int, coefficients: Any = None, *, condition: float | None = None, **options: Unpack[Options]
) -> Problem:
    """Return the ellipsoid Σ a_i·y_i².

    Args:
        n: The dimension.
        coefficients: "linear" for a_i = i, which is the default, "quadratic" for a_i = i², or `n`
            positive numbers.
        condition: If given in place of `coefficients`, the a_i rise geometrically from 1 to this.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(ellipsoid(3, condition=100)([1, 1, 1]))
        111.0
    """
    check_size("The dimension", n)
    if condition is not None:
        if coefficients is not None:
            raise ValueError("Give coefficients or condition, not both.")
        check_positive("condition", condition)
        coefficients = condition ** np.linspace(0, 1, n)
    elif coefficients is None or isinstance(coefficients, str):
        check_choice("coefficients", coefficients or "linear", ("linear", "quadratic"))
        coefficients = np.arange(1.0, n + 1) ** (2 if coefficients == "quadratic" else 1)
    if not is_traced(coefficients):
        coefficients = np.asarray(coefficients, float)
        if coefficients.shape != (n,) or not np.all((coefficients > 0) & (coefficients < np.inf)):
            raise ValueError(f"coefficients must be {n} positive numbers, but are {coefficients}.")
    return problem(Quadratic(coefficients), n, **options)


def sphere(n: int, **options: Unpack[Options]) -> Problem:
    """Return the sphere Σ y_i².

    Args:
        n: The dimension.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(sphere(2)([3, 4]))
        25.0
    """
    return ellipsoid(n, condition=1.0, **options)


def cigar(n: int, condition: float = 1e6, **options: Unpack[Options]) -> Problem:
    """Return the cigar y_1² + condition·(y_2² + … + y_n²), which has one long axis.

    Args:
        n: The dimension.
        condition: The ratio of the largest coefficient to the smallest.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(cigar(3, condition=100)([1, 1, 1]))
        201.0
    """
    return ellipsoid(n, np.where(np.arange(n) == 0, 1.0, condition), **options)


def discus(n: int, condition: float = 1e6, **options: Unpack[Options]) -> Problem:
    """Return the discus condition·y_1² + y_2² + … + y_n², which has one short axis.

    Args:
        n: The dimension.
        condition: The ratio of the largest coefficient to the smallest.
        **options: `noise`, `rotation` and `shift`, as described in `jaxes.problems`.

    Examples:
        >>> float(discus(3, condition=100)([1, 1, 1]))
        102.0
    """
    return ellipsoid(n, np.where(np.arange(n) == 0, condition, 1.0), **options)
