"""How wide samples may be before they bias the answer.

Mirrored pairs find the optimum of the function as smoothed by their width. That is the true one at
a symmetric minimum. Elsewhere their differences have a cubic part, which a running χ² test finds.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.pytree import frozen, select

CUT = 0.6  # the factor on the width when the test finds skew
_RECOVERY = 1.15  # and on a ceiling that holds the width back, when it finds none
_PRESSING = 0.9  # the share of the ceiling from which it holds the width back
_DEVIATIONS = 3.0  # of the χ² statistic, for a finding
_TRIAL = 1 / 3  # a test ends after this share of the generations so far


@frozen
class Ceiling:
    height: Array
    skew: Array  # the sum of residual·z·(‖z‖² − N − 2)
    variance: Array  # of each of its coordinates, at a symmetric minimum
    length: Array  # of this test, in generations

    @staticmethod
    def at(height: Array, like: Array) -> "Ceiling":
        zero = jnp.zeros_like(height)
        return Ceiling(height, jnp.zeros_like(like), zero, zero)

    def add(
        self, z: Array, weights: Array, sigma: Array, most: Array, generation: Array
    ) -> tuple["Ceiling", Array]:
        """From the pairs' draws and the weights of their differences. Also: whether it fell."""
        (pairs, n), radius = z.shape, jnp.sum(z**2, axis=1)
        linear = dot(z, dot(weights, z)) / (pairs + n + 1)
        cubic = (weights - linear) * (radius - n - 2)
        skew, variance = self.skew + dot(cubic, z), self.variance + jnp.sum(cubic**2 * radius) / n
        skewed = dot(skew, skew) > variance * (n + 2 + _DEVIATIONS * math.sqrt(2 * n))
        cleared = self.length + 1 > _TRIAL * generation.astype(z.dtype)
        recovers = cleared & (sigma > _PRESSING * self.height)
        height = jnp.where(recovers, _RECOVERY * self.height, self.height)
        height = jnp.minimum(jnp.where(skewed, jnp.minimum(CUT * sigma, self.height), height), most)
        going_on = Ceiling(height, skew, variance, self.length + 1)
        return select(skewed | cleared, Ceiling.at(height, skew), going_on), skewed
