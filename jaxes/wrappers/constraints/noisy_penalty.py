"""What the strategy pays for constraints with noise: a price on each, times its value.

The square of an augmented Lagrangian would add the variance of one evaluation, so this penalty is
linear. A price has a multiplier that sums up past violations, and a factor for the present one.
Violations are measured in deviations of the samples, so no scale of f or g matters.

Strategies rank, and no price puts a rare event further back than last. So part of g is replaced by
a linear model of it, which moves every sample. Dither keeps ranks in proportion to small gains.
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

_MEMORY = 24.0  # evaluations, times N: of the violation, at first
_AGEING = 0.007  # of the run's evaluations, which add to that
_GAIN = 0.4  # of ln price, for a violation of one deviation
_RATE = 0.37  # of ln multiplier, for such a violation that lasts one memory
_FARTHEST = 2.0  # deviations
_LEAST, _MOST = 0.03, 30.0  # of a multiplier, in deviations of f for one of g
_RAISE = 2.0  # of a multiplier that has let the search get lost
_OWN = 0.75  # the share of a sample's own g; the model gives the rest
_SLOPE_MEMORY, _SLOPE_AGEING = 80.0, 0.01  # as above, for that model
_DITHER = 0.17  # of the penalty's deviation
_DITHER_STREAM = 250  # a fork of the round's stream that no strategy takes


@frozen
class NoisyPenalty:
    latest: Moments  # of f and g among the samples
    slopes: Array  # of g, by constraint and coordinate
    multipliers: Array
    coefficients: Array

    @staticmethod
    def none(count: int, mean: Array) -> "NoisyPenalty":
        zeros, slopes = jnp.zeros(count, mean.dtype), jnp.zeros((count, len(mean)), mean.dtype)
        return NoisyPenalty(Moments.none(1 + count, mean.dtype), slopes, zeros, zeros)

    def read(self, state: State, block: Block, checks: FeasibilityTests) -> tuple[Array, Array]:
        """The penalty of each row, and the sum of what the rows would change in the slopes."""
        moves, g = block.points - state.search.mean[None], block.outputs.g
        reach = jnp.broadcast_to(steps(state.search), moves.shape[1:])
        # The model explains no more than g varies, or the search could run down it without end.
        trust = self.latest.deviation[1:] / jnp.linalg.norm(self.slopes * reach[None], axis=1)
        expected = self.latest.mean[None, 1:] + dot(moves, self.slopes.T) * jnp.fmin(trust, 1)[None]
        luck = state.stream.fork(_DITHER_STREAM).normal(block.rows, 1, g.dtype)[:, 0]
        noise = jnp.linalg.norm(
            self.coefficients * jnp.minimum(self.latest.deviation[1:], checks.noise)
        )
        penalty = dot(expected + _OWN * (g - expected), self.coefficients) + _DITHER * noise * luck
        errors = jnp.where(block.live[:, None] & jnp.isfinite(g), g - expected, 0)
        return penalty, dot(errors.T, moves / reach[None]) / reach[None]

    def raised(self, lost: Array) -> "NoisyPenalty":
        return replace(
            self, multipliers=jnp.where(lost, _RAISE * self.multipliers, self.multipliers)
        )

    def after(
        self, samples: Moments, slope_updates: Array, checks: FeasibilityTests, age: Array
    ) -> "NoisyPenalty":
        """They aim for the next check to pass."""
        memory = _MEMORY * self.slopes.shape[1] + _AGEING * age
        latest = self.latest.merge(samples, memory)
        rate = 1 / (_SLOPE_MEMORY * self.slopes.shape[1] + _SLOPE_AGEING * age + samples.count[1:])
        slopes = (
            self.slopes + jnp.where(self.latest.count[1:] > 0, rate, 0)[:, None] * slope_updates
        )
        spread, widths = (
            jnp.where(latest.deviation[0] > 0, latest.deviation[0], 1),
            latest.deviation[1:],
        )
        aim = checks.offsets + margin(age) * jnp.minimum(widths, checks.noise)
        excess = jnp.nan_to_num((latest.mean[1:] + aim) / widths)
        excess, even = jnp.clip(excess, -_FARTHEST, _FARTHEST), spread / widths
        share = samples.count[1:] / jnp.maximum(latest.count[1:], 1)
        moved = self.multipliers * jnp.exp(_RATE * excess * share)
        moved = jnp.where(moved > 0, jnp.clip(moved, _LEAST * even, _MOST * even), even)
        multipliers = jnp.where(moved < jnp.inf, moved, self.multipliers)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return NoisyPenalty(latest, slopes, multipliers, multipliers * jnp.exp(_GAIN * excess))
