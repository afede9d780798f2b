"""Beyer and Sendhoff's f₂, a function with noise-induced multi-modality (FNIM).

Without noise f₂ has one maximum. Under strong noise its expected value has two, which are called
the *robust* maxima. The equation numbers are those of the paper.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.problems.base import as_point
from jaxes.utils.checks import check_positive, check_range, check_size
from jaxes.utils.pytree import frozen, static


@frozen
class FNIM:
    """The function f₂ = −((y_{N−1} + δ)² + Σ_{i ≤ N−2} y_i²)/(y_N² + b) − y_N² (Eq. 2).

    Attributes:
        b: The positive constant in the denominator.
        epsilon: The standard deviation ε of the noise δ, which is normal with mean 0.
        dimension: The number N of coordinates.
        maximize: A mark that the function is to be maximised. The command line obeys it, and
            `minimize` and `sweep` check their argument `maximize` against it.
    """

    b: float
    epsilon: float
    dimension: int = static()
    maximize: ClassVar[bool] = True

    def __call__(self, x: Array, key: Array) -> Array:
        y = as_point(x, self.dimension)
        perturbed = y[-2] + self.epsilon * jax.random.normal(key, (), y.dtype)
        return -(perturbed**2 + jnp.sum(y[:-2] ** 2)) / (y[-1] ** 2 + self.b) - y[-1] ** 2

    def expected_value(self, x: Array) -> Array:
        """Return the mean of f₂ at `x` over the noise."""
        y = as_point(x, self.dimension)
        return -(self.epsilon**2 + jnp.sum(y[:-1] ** 2)) / (y[-1] ** 2 + self.b) - y[-1] ** 2

    @property
    def optimum(self) -> Array:
        """The robust maximiser with y_N ≥ 0 (Eq. 3). The other one is its mirror image."""
        return jnp.zeros(self.dimension).at[-1].set(jnp.sqrt(jnp.maximum(self.epsilon - self.b, 0)))

    def regret(self, x: Array) -> Array:
        """Return how far the expected value at `x` falls short of the robust maximum."""
        value = self.expected_value(x)
        return self.expected_value(self.optimum).astype(value.dtype) - value


def fnim(n: int, b: float = 1.0, epsilon: float = 3.0) -> FNIM:
    """Return Beyer and Sendhoff's f₂, a function with noise-induced multi-modality.

    The function is f₂ = −((y_{N−1} + δ)² + Σ_{i ≤ N−2} y_i²)/(y_N² + b) − y_N², with the noise
    δ ~ ε·N(0, 1). When ε exceeds b, the one maximum of its expected value splits in two, at
    y_N = ±√(ε − b). Pass `maximize=True` when you optimise it.

    Args:
        n: The dimension N, at least 2.
        b: The positive constant in the denominator.
        epsilon: The standard deviation ε of the noise.

    Examples:
        >>> problem = fnim(3, b=1, epsilon=5)
        >>> problem.optimum.tolist(), float(problem.expected_value(problem.optimum))
        ([0.0, 0.0, 2.0], -9.0)
    """
    check_size("The dimension", n, 2)
    check_positive("b", b)
    check_range("epsilon", epsilon, 0, ends="[)")
    # Multiplying by 1.0 makes floats of integers. Unlike `float`, it also works on traced values.
    return FNIM(b=1.0 * b, epsilon=1.0 * epsilon, dimension=n)
