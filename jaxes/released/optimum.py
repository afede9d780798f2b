"""The optimum of a noisy function, from samples that are drawn wide of it.

Once C matches the Hessian, the function is level + slope·z + curvature·‖z‖² in the standard normal
draws z. So each generation gives a Newton step with no more than N + 2 coefficients to fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.pytree import frozen
from jaxes.models.robust import deviation, masked_mean, roughness

_CLIP = 2.0  # residuals count up to this many robust deviations
_SKEW_DEVIATIONS = 2.5
# The drift spans ten estimates. Its square is 0.05 of the scatter if they are independent, and 1 if
# they all lie to one side.
_DRIFT_MEMORY, _DRIFT_LIMIT = 0.1, 0.4


class Fit(NamedTuple):
    """One generation's outlier-resistant regression, in units of its curvature."""

    step: Array  # to the fitted optimum, in z
    skew: Array  # the sum of residual·z·(‖z‖² − N − 2), which a symmetric minimum leaves at 0
    skew_variance: Array  # of each of its coordinates, if it is

    @staticmethod
    def of(z: Array, values: Array, live: Array, failed: Array, rise: Array) -> "Fit":
        """`values` are measured from their median, and lie `rise` above the centre's.

        `failed` rows count as the worst that a residual can be, which keeps the step out of a
        region where the objective fails.
        """
        n, count = z.shape[1], jnp.maximum(jnp.sum(live | failed, dtype=z.dtype), 2)
        radius = jnp.sum(z**2, axis=1)
        residual = jnp.where(live, values * n / rise - (radius - n), 0)
        bound = _CLIP * deviation(roughness(residual, live))
        clipped = jnp.where(failed, bound, jnp.clip(residual, -bound, bound))
        clipped = jnp.where(live | failed, clipped - masked_mean(clipped, live | failed), 0)
        slope = dot(clipped, z) / (count - 1)
        unclipped = masked_mean((abs(residual) < bound).astype(z.dtype), live)
        step = -slope / 2 / jnp.maximum(unclipped, 0.5)
        skews = jnp.where(live, clipped - dot(z, slope), 0) * (radius - n - 2)
        trusted = jnp.minimum(1, (n / jnp.sum(step**2)) ** 0.5)  # no further than the samples reach
        return Fit(step * trusted, dot(skews, z), jnp.sum(skews**2 * radius) / n)


@frozen
class SkewTest:
    """A sequential χ² test of whether wide samples are biasing the estimate."""

    total: Array
    variance: Array
    count: Array

    @staticmethod
    def fresh(like: Array) -> "SkewTest":
        zero = jnp.zeros((), like.dtype)
        return SkewTest(jnp.zeros_like(like), zero, zero)

    def add(self, fit: Fit, count: Array) -> "SkewTest":
        return SkewTest(
            self.total + fit.skew, self.variance + fit.skew_variance, self.count + count
        )

    @property
    def significant(self) -> Array:
        n = len(self.total)
        return jnp.sum(self.total**2) > self.variance * (n + 2 + _SKEW_DEVIATIONS * (2 * n) ** 0.5)


@frozen
class RunningOptimum:
    """An average of estimates that forgets quickly while they drift one way."""

    point: Array
    weight: Array  # the evaluations behind it
    drift: Array  # the smoothed surprise, in z
    scatter: Array  # the smoothed square of the surprise

    @staticmethod
    def at(point: Array) -> "RunningOptimum":
        zero = jnp.zeros((), point.dtype)
        return RunningOptimum(point, zero, jnp.zeros_like(point), zero)

    def add(self, estimate: Array, surprise: Array, count: Array) -> "RunningOptimum":
        """`surprise` is estimate − point in z. Later estimates weigh more, so transients fade."""
        drift = self.drift + _DRIFT_MEMORY * (surprise - self.drift)
        scatter = self.scatter + _DRIFT_MEMORY * (jnp.sum(surprise**2) - self.scatter)
        travelling = jnp.sum(drift**2) > _DRIFT_LIMIT * scatter
        weight = jnp.where(travelling, self.weight / 2, self.weight) + count
        share = jnp.minimum(2 * count / weight, 1)
        return RunningOptimum(self.point + share * (estimate - self.point), weight, drift, scatter)
