"""The penalty for constraints with noise, which is a coefficient times the value of each.

The square of an augmented Lagrangian would add the variance of one evaluation, so this penalty is
linear. A coefficient is the product of a multiplier, which sums up past violations, and of a factor
for the present one. Violations are measured in standard deviations of the samples, so the scales of
the objective f and of the constraints g do not matter.

Strategies only rank their samples, so no coefficient can put a rare event further back than last.
Part of g is therefore replaced by a linear model of it, which moves every sample. A little added
noise, called *dither*, keeps the ranks in proportion to small gains. The rules are jaxes's own.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.rounds import Block
from jaxes.core.search import steps
from jaxes.core.state import State
from jaxes.utils.pytree import frozen
from jaxes.wrappers.constraints.feasibility_test import FeasibilityTests, margin
from jaxes.wrappers.constraints.moments import Moments

_MEMORY = 24.0  # At first, the violation is averaged over this many evaluations per dimension.
_AGEING = 0.007  # That memory grows by this share of the run's evaluations.
_GAIN = 0.4  # A violation of one standard deviation adds this to the logarithm of a coefficient.
_RATE = 0.37  # Such a violation adds this to the logarithm of a multiplier if it lasts one memory.
_FARTHEST = 2.0  # A violation, or a slack, counts as at most this many standard deviations.
# A multiplier stays between these bounds, in standard deviations of f for one of g.
_LEAST_MULTIPLIER = 0.03
_MOST_MULTIPLIER = 30.0
_RAISE = 2.0  # A multiplier that has let the search get lost is raised by this factor.
_OBSERVED_SHARE = 0.75  # A sample's own g has this weight in its penalty, and the model the rest.
_SLOPE_MEMORY = 80.0  # At first, the model remembers this many evaluations per dimension.
_SLOPE_AGEING = 0.01  # Its memory grows by this share of the run's evaluations.
_DITHER = 0.17  # The dither's standard deviation is this share of that of the penalty's noise.
_DITHER_STREAM = 250  # This fork of the round's stream is one that no algorithm takes.


@frozen
class NoisyPenalty:
    """The coefficients of the penalty, and the linear model of the constraints.

    Attributes:
        latest: The moments of the recent samples. Column 0 is the loss, and the others are g.
        slopes: The model's gradient of g, with a row for each constraint.
        multipliers: The part of each coefficient that sums up past violations.
        coefficients: What one unit of each constraint adds to a loss.
    """

    latest: Moments
    slopes: Array
    multipliers: Array
    coefficients: Array

    @staticmethod
    def none(count: int, mean: Array) -> "NoisyPenalty":
        """Return a penalty of 0, for `count` constraints on points like `mean`."""
        zeros = jnp.zeros(count, mean.dtype)
        return NoisyPenalty(
            latest=Moments.none(1 + count, mean.dtype),
            slopes=jnp.zeros((count, len(mean)), mean.dtype),
            multipliers=zeros,
            coefficients=zeros,
        )

    def read(self, state: State, block: Block, tests: FeasibilityTests) -> tuple[Array, Array]:
        """Return the penalty of each row, and the sum of what the rows would change in `slopes`."""
        moves = block.points - state.search.mean[None]
        g = block.outputs.g
        sigmas = jnp.broadcast_to(steps(state.search), moves.shape[1:])

        # The model explains no more than g varies, or the search could run down it without end.
        trust = self.latest.deviation[1:] / jnp.linalg.norm(self.slopes * sigmas[None], axis=1)
        expected = self.latest.mean[None, 1:] + dot(moves, self.slopes.T) * jnp.fmin(trust, 1)[None]

        z = state.stream.fork(_DITHER_STREAM).normal(block.rows, 1, g.dtype)[:, 0]
        noise = jnp.linalg.norm(
            self.coefficients * jnp.minimum(self.latest.deviation[1:], tests.noise)
        )
        blended = expected + _OBSERVED_SHARE * (g - expected)
        penalty = dot(blended, self.coefficients) + _DITHER * noise * z

        # The slopes follow the gradient of the model's squared error, scaled by the step sizes.
        residuals = jnp.where(block.live[:, None] & jnp.isfinite(g), g - expected, 0)
        return penalty, dot(residuals.T, moves / sigmas[None]) / sigmas[None]

    def raised(self, lost: Array) -> "NoisyPenalty":
        """Raise the multipliers of the constraints that are `lost`."""
        return replace(
            self, multipliers=jnp.where(lost, _RAISE * self.multipliers, self.multipliers)
        )

    def after(
        self, samples: Moments, slope_updates: Array, tests: FeasibilityTests, age: Array
    ) -> "NoisyPenalty":
        """Update the model and the coefficients after a round of the search.

        The multiplier of each constraint that the samples violate is raised, and the others are
        lowered. The target lies slightly inside the boundary, so that the next feasibility test is
        likely to pass.

        Args:
            samples: The moments of the round's losses and constraints.
            slope_updates: The second result of `read`, summed over the round.
            tests: The feasibility tests, which know how g at the recommendation differs from its
                mean over the samples, and how noisy it is.
            age: The number of evaluations that the run has made.
        """
        n = self.slopes.shape[1]
        memory = _MEMORY * n + _AGEING * age
        latest = self.latest.merge(samples, memory)

        # The model learns nothing from a round that had no earlier mean of g to compare with.
        rate = 1 / (_SLOPE_MEMORY * n + _SLOPE_AGEING * age + samples.count[1:])
        rate = jnp.where(self.latest.count[1:] > 0, rate, 0)
        slopes = self.slopes + rate[:, None] * slope_updates

        # Measure by how many standard deviations the samples lie beyond their target.
        f_deviation = jnp.where(latest.deviation[0] > 0, latest.deviation[0], 1)
        g_deviations = latest.deviation[1:]
        shift = tests.offsets + margin(age) * jnp.minimum(g_deviations, tests.noise)
        excess = jnp.nan_to_num((latest.mean[1:] + shift) / g_deviations)
        excess = jnp.clip(excess, -_FARTHEST, _FARTHEST)

        # A multiplier starts at `unit`, where f and the constraint's term vary equally much.
        unit = f_deviation / g_deviations
        share_of_memory = samples.count[1:] / jnp.maximum(latest.count[1:], 1)
        moved = self.multipliers * jnp.exp(_RATE * excess * share_of_memory)
        bounded = jnp.clip(moved, _LEAST_MULTIPLIER * unit, _MOST_MULTIPLIER * unit)
        moved = jnp.where(moved > 0, bounded, unit)
        multipliers = jnp.where(moved < jnp.inf, moved, self.multipliers)
        return NoisyPenalty(
            latest=latest,
            slopes=jnp.where(jnp.isfinite(slopes), slopes, 0),
            multipliers=multipliers,
            coefficients=multipliers * jnp.exp(_GAIN * excess),
        )
