"""An average of a search's means, which takes the noise out of them (Polyak and Ruppert)."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import frozen

_FORGETTING = 0.9  # the factor on the age, for each generation in which the mean has moved away
_AFTER_BIAS = 0.5  # and when the samples behind it turn out to have been too wide


@frozen
class Average:
    """Weights grow linearly with time, so the way to the optimum fades from it."""

    point: Array
    age: Array  # in generations

    @staticmethod
    def at(point: Array) -> "Average":
        return Average(point, jnp.zeros((), point.dtype))

    def add(self, mean: Array, moved_away: Array, biased: Array) -> "Average":
        age = jnp.where(moved_away, _FORGETTING * self.age, self.age + 1)
        age = jnp.where(biased, _AFTER_BIAS * age, age)
        return Average(self.point + (mean - self.point) * 2 / (age + 2), age)
