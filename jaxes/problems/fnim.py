"""A function with noise-induced multi-modality: Beyer and Sendhoff's f₂."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.problems.base import as_point
from jaxes.utils.checks import check_positive, check_range, check_size
from jaxes.utils.pytree import frozen, static


@frozen
class FNIM:
    """f₂ = −((y_{N−1} + δ)² + Σ_{i ≤ N−2} y_i²)/(y_N² + b) − y_N², with δ ~ ε·N(0, 1) (Eq. 2)."""

    b: float
    epsilon: float
    dimension: int = static()
    maximize: ClassVar[bool] = True

    def __call__(self, x: Array, key: Array) -> Array:
        y = as_point(x, self.dimension)
        shaken = y[-2] + self.epsilon * jax.random.normal(key, (), y.dtype)
        return -(shaken**2 + jnp.sum(y[:-2] ** 2)) / (y[-1] ** 2 + self.b) - y[-1] ** 2

    def expected_value(self, x: Array) -> Array:
        y = as_point(x, self.dimension)
        return -(self.epsilon**2 + jnp.sum(y[:-1] ** 2)) / (y[-1] ** 2 + self.b) - y[-1] ** 2

    @property
    def optimum(self) -> Array:
        """The robust maximiser with y_N ≥ 0 (Eq. 3); its mirror image is the other."""
        return jnp.zeros(self.dimension).at[-1].set(jnp.sqrt(jnp.maximum(self.epsilon - self.b, 0)))

    def regret(self, x: Array) -> Array:
        """How far the expected value falls short of the robust maximum."""
        value = self.expected_value(x)
        return self.expected_value(self.optimum).astype(value.dtype) - value


def fnim(n: int, b: float = 1.0, epsilon: float = 3.0) -> FNIM:
    """f₂, whose one maximum splits in two when ε exceeds b. It needs `maximize=True`."""
    check_size("The dimension", n, 2)
    check_positive("b", b)
    check_range("epsilon", epsilon, 0, ends="[)")
    return FNIM(1.0 * b, 1.0 * epsilon, n)
