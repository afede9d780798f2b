"""The penalty for constraints with noise, which is mostly a coefficient times the value of each.

A coefficient is the product of a multiplier, which sums up past violations, and of a factor for the
present one. Violations are measured in standard deviations of the samples, so the scales of the
objective f and of the constraints g do not matter.

The square of an augmented Lagrangian would add the variance of one evaluation. But without it a
linear problem has no minimum, and the search swings around the boundary. So the square comes in
only as far as the samples differ by more than the noise, and it fades as they close in.

Strategies only rank their samples, so no coefficient can put a rare event further back than last.
Part of g is therefore replaced by a linear model of it, which moves every sample. The noise that
this part had is put back as normal noise, which keeps the ranks in proportion to small gains. The
rules are jaxes's own.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.rounds import Block
from jaxes.core.search import steps
from jaxes.core.state import State
from jaxes.utils.pytree import frozen
from jaxes.wrappers.constraints import lagrangian
from jaxes.wrappers.moments import Moments

_MEMORY = 12.0  # The samples' moments are averaged over this many evaluations per dimension.
# A violation of one standard deviation adds this to the logarithm of a coefficient at once, and as
# much to that of its multiplier within one memory.
_GAIN = 0.5
_RANGE = 30.0  # A multiplier stays within this factor of the one at which f and g vary alike.
_MODEL_SHARE = 0.25  # The model has this weight in a sample's penalty, and its own g the rest.
_NOISE_STREAM = 250  # This fork of the round's stream is one that no algorithm takes.


@frozen
class NoisyPenalty:
    """The coefficients of the penalty, and the linear model of the constraints.

    Attributes:
        latest: The moments of the recent samples. Column 0 is the loss, and the others are g.
        slopes: The model's gradient of g, with a row for each constraint.
        multipliers: The part of each coefficient that sums up past violations.
        coefficients: What one unit of each constraint adds to a loss.
        offsets: How far g at the recommendation lies above its mean over the wider samples.
        noise: The standard deviation of g at the recommendation, or +inf if it is unknown.
    """

    latest: Moments
    slopes: Array
    multipliers: Array
    coefficients: Array
    offsets: Array
    noise: Array

    @staticmethod
    def none(count: int, mean: Array) -> "NoisyPenalty":
        """Return a penalty of 0, for `count` constraints on points like `mean`."""
        zeros = jnp.zeros(count, mean.dtype)
        return NoisyPenalty(
            latest=Moments.none(1 + count, mean.dtype),
            slopes=jnp.zeros((count, len(mean)), mean.dtype),
            multipliers=zeros,
            coefficients=zeros,
            offsets=zeros,
            noise=zeros + jnp.inf,
        )

    def read(self, state: State, block: Block) -> tuple[Array, Array]:
        """Return the penalty of each row, and the sum of what the rows would change in `slopes`."""
        moves = block.points - state.search.mean[None]
        g = block.outputs.g
        sigmas = jnp.broadcast_to(steps(state.search), moves.shape[1:])

        # The model explains no more than g varies, or the search could run down it without end.
        trust = self.latest.deviation[1:] / jnp.linalg.norm(self.slopes * sigmas[None], axis=1)
        expected = self.latest.mean[None, 1:] + dot(moves, self.slopes.T) * jnp.fmin(trust, 1)[None]

        z = state.stream.fork(_NOISE_STREAM).normal(block.rows, 1, g.dtype)[:, 0]
        noise = jnp.linalg.norm(self.coefficients * self._deviations)
        blended = g + _MODEL_SHARE * (expected - g)
        penalty = lagrangian.penalty(blended, self.coefficients, self._weights)
        penalty += _MODEL_SHARE * noise * z

        # The slopes follow the gradient of the model's squared error, scaled by the step sizes.
        residuals = jnp.where(block.live[:, None] & jnp.isfinite(g), g - expected, 0)
        return penalty, dot(residuals.T, moves / sigmas[None]) / sigmas[None]

    def calibrated(self, tested: Moments, samples: Moments) -> "NoisyPenalty":
        """Learn from a feasibility test how the recommendation differs from the `samples` before.

        A test weighs in the offsets by its length, against the memory of the samples.
        """
        count = jnp.minimum(tested.count, samples.count)[1:]
        gaps = (tested.mean - samples.mean)[1:]
        offsets = self.offsets + count / (count + self._memory) * (gaps - self.offsets)
        return replace(self, offsets=offsets, noise=tested.deviation[1:])

    def raised(self, lost: Array) -> "NoisyPenalty":
        """Double the multipliers of the constraints that are `lost`."""
        return replace(self, multipliers=jnp.where(lost, 2 * self.multipliers, self.multipliers))

    def updated(
        self, samples: Moments, slope_updates: Array, margin: Array, slope_memory: Array
    ) -> "NoisyPenalty":
        """Update the model and the coefficients after a round of the search.

        The multiplier of each constraint that the samples violate is raised, and the others are
        lowered. The target lies slightly inside the boundary, so that the next feasibility test is
        likely to pass.

        Args:
            samples: The moments of the round's losses and constraints.
            slope_updates: The second result of `read`, summed over the round.
            margin: How far inside the target lies, in standard deviations of one evaluation.
            slope_memory: For how many more evaluations than the moments the model remembers.
        """
        latest = self.latest.merge(samples, self._memory)

        # The model learns nothing from a round that had no earlier mean of g to compare with.
        rate = 1 / (self._memory + slope_memory + samples.count[1:])
        rate = jnp.where(self.latest.count[1:] > 0, rate, 0)
        slopes = self.slopes + rate[:, None] * slope_updates

        # Measure by how many standard deviations the samples lie beyond their target, up to 2.
        f_deviation = jnp.where(latest.deviation[0] > 0, latest.deviation[0], 1)
        g_deviations = latest.deviation[1:]
        shift = self.offsets + margin * jnp.minimum(g_deviations, self.noise)
        excess = jnp.clip(jnp.nan_to_num((latest.mean[1:] + shift) / g_deviations), -2, 2)

        # A multiplier starts at `unit`, where f and the constraint's term vary equally much.
        unit = f_deviation / g_deviations
        share_of_memory = samples.count[1:] / jnp.maximum(latest.count[1:], 1)
        moved = self.multipliers * jnp.exp(_GAIN * excess * share_of_memory)
        moved = jnp.where(moved > 0, jnp.clip(moved, unit / _RANGE, unit * _RANGE), unit)
        multipliers = jnp.where(moved < jnp.inf, moved, self.multipliers)
        return replace(
            self,
            latest=latest,
            slopes=jnp.where(jnp.isfinite(slopes), slopes, 0),
            multipliers=multipliers,
            coefficients=multipliers * jnp.exp(_GAIN * excess),
        )

    @property
    def _memory(self) -> float:
        return _MEMORY * self.slopes.shape[1]

    @property
    def _weights(self) -> Array:
        """The weight of each constraint's square, which vanishes once noise is half the variance.

        Without noise, a violation of one standard deviation doubles the slope of the penalty.
        """
        deviations = self.latest.deviation[1:]
        signal = 1 - 2 * (self._deviations / deviations) ** 2
        weights = jnp.where(signal > 0, signal * self.coefficients / deviations, 0)
        # With a weight of exactly 0, `lagrangian.penalty` would ignore the negative values of g.
        return jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)

    @property
    def _deviations(self) -> Array:
        """The deviation of each constraint's noise. The samples stand in if a test saw none."""
        return jnp.minimum(
            self.latest.deviation[1:], jnp.where(self.noise > 0, self.noise, jnp.inf)
        )
