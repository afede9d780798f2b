"""An augmented Lagrangian, whose penalty weights follow the spread of the latest values.

The strategy minimises f + Σ (γ·ĝ + ω·ĝ²/2) with ĝ = max(g, −γ/ω), which is smooth at a minimum on
the boundary. Each weight ω makes its constraint's term a fixed share of the spread of f + Σ γ·g, so
the scales of the objective f and of the constraints g do not matter. The multipliers γ follow g at
the search's mean, which is free of noise.

The update of γ is a damped step of the method of multipliers. The rule for ω and the bounds on that
step are jaxes's own.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import dot
from jaxes.utils.pytree import Scalar, frozen
from jaxes.wrappers.moments import Moments

SAMPLE = 16  # Spreads are measured over this many of the latest evaluations.
_STIFFNESS = 4.0  # A weight is ω = (_STIFFNESS / N)·spread(f + Σ γ·g) / spread(g)², in dimension N.
# γ takes this share of the step ω·g of the method of multipliers, which waits for a minimum before
# each step.
_RATE = 0.5
_FAR = 3.0  # γ rests while the penalty is this much steeper than f: the mean is still on its way.


@frozen
class Lagrangian:
    """The parameters of the penalty, and the evaluations from which they are adapted.

    Attributes:
        multipliers: The Lagrange multiplier γ of each constraint.
        weights: The weight ω of each constraint's square.
        latest: A row of f and g for each of the latest evaluations, and NaN until there are enough.
        fresh: How many rows have come in since the last update.
    """

    multipliers: Array
    weights: Array
    latest: Array
    fresh: Array

    @staticmethod
    def none(count: int, dtype: jnp.dtype) -> "Lagrangian":
        """Return a Lagrangian for `count` constraints that adds no penalty yet."""
        zeros = jnp.zeros(count, dtype)
        unknown = jnp.full((SAMPLE, 1 + count), jnp.nan, dtype)
        return Lagrangian(multipliers=zeros, weights=zeros, latest=unknown, fresh=jnp.int32(0))

    def penalised(self, losses: Array, g: Array) -> Array:
        """Add the penalty to the loss of each row. A sum that is not finite becomes +inf.

        An objective may fail where it is infeasible, and the way back must still show. Such a row
        takes the worst of the latest losses, so that its penalty decides its rank.
        """
        f = self.latest[:, 0]
        worst = jnp.nan_to_num(jnp.max(jnp.where(jnp.isfinite(f), f, -jnp.inf)), neginf=0)
        losses = jnp.where((losses == jnp.inf) & jnp.any(g > 0, axis=1), worst, losses)
        total = losses + penalty(g, self.multipliers, self.weights)
        return jnp.where(jnp.isfinite(total), total, jnp.inf)

    def seen(self, rows: Array, size: Scalar) -> "Lagrangian":
        """Append the first `size` of these `rows` of f and g to the latest ones."""
        taken = jnp.minimum(jnp.int32(size), len(rows))
        joined = jnp.vstack([self.latest, rows])
        latest = lax.dynamic_slice_in_dim(joined, taken, SAMPLE, allow_negative_indices=False)
        return replace(self, latest=latest, fresh=self.fresh + taken)

    def updated(self, at_mean: Array, n: int) -> "Lagrangian":
        """Adapt the weights and the multipliers, given g at the search's mean in dimension `n`."""
        f = self.latest[:, 0]
        g = self.latest[:, 1:]
        f_spread = _spread((f + dot(g, self.multipliers))[:, None])[0]
        # Even a constant f needs some first weights.
        f_spread = jnp.where((f_spread > 0) | jnp.any(self.weights > 0), f_spread, 1)
        g_spreads = _spread(g)
        weights = _STIFFNESS / n * f_spread / g_spreads / g_spreads
        weights = jnp.where((weights > 0) & (weights < jnp.inf), weights, self.weights)

        # A multiplier's step is bounded by the slope of f against g that the spreads suggest.
        steepest = jnp.where(g_spreads > 0, f_spread / g_spreads, jnp.inf)
        step = jnp.nan_to_num(weights * at_mean)
        step = jnp.where(step > _FAR * steepest, 0, jnp.clip(step, -steepest, steepest))
        multipliers = jnp.maximum(self.multipliers + _RATE * step, 0)
        return Lagrangian(multipliers, weights, latest=self.latest, fresh=jnp.int32(0))

    @property
    def levels(self) -> Array:
        """The mean of each constraint over the rows that have come in since the last update."""
        is_fresh = jnp.arange(SAMPLE, dtype=jnp.int32) >= SAMPLE - self.fresh
        return Moments.of(self.latest[:, 1:], is_fresh).mean

    @property
    def widths(self) -> Array:
        """The spread of each constraint over the latest rows."""
        return _spread(self.latest[:, 1:])


def penalty(g: Array, multipliers: Array, weights: Array) -> Array:
    """Return Σ (γ·ĝ + ω·ĝ²/2) for each row of `g`."""
    g = jnp.maximum(g, -jnp.where(weights > 0, multipliers / weights, 0)[None])
    return jnp.sum(g * (multipliers[None] + weights[None] / 2 * g), axis=1)


def _spread(columns: Array) -> Array:
    """Return for each column the usual gap between nearby rows that differ, or 0 if none do.

    The gaps are averaged geometrically, so that a rare jump has little effect.
    """
    gaps = abs(jnp.vstack([columns[1:] - columns[:-1], columns[2:] - columns[:-2]]))
    usable = jnp.isfinite(gaps) & (gaps > 0)
    count = jnp.sum(usable, axis=0, dtype=gaps.dtype)
    sum_of_logs = jnp.sum(jnp.log(jnp.where(usable, gaps, 1)), axis=0)
    return jnp.where(count > 0, jnp.exp(sum_of_logs / jnp.maximum(count, 1)), 0)
