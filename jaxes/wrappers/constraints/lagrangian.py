"""An augmented Lagrangian, whose weights follow the spread of the latest values.

The strategy minimises f + Σ γ·ĝ + ω·ĝ²/2 with ĝ = max(g, −γ/ω), which is smooth at a minimum on
the boundary. Each ω makes its constraint's term a fixed share of the spread of f + Σ γ·g, so no
scale of f or g matters. The multipliers γ follow g at the mean, which is free of noise.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import dot
from jaxes.utils.pytree import Scalar, frozen
from jaxes.wrappers.constraints.moments import Moments

SAMPLE = 16  # evaluations, over which spreads are measured
_STIFFNESS = 4.0  # that share, times N
_RATE = 0.5  # of γ, beside the method of multipliers, which waits for each minimum
_FAR = 3.0  # γ rests while the penalty is this much steeper than f: the mean is still on its way


@frozen
class Lagrangian:
    multipliers: Array  # γ
    weights: Array  # ω
    latest: Array  # rows of f and g; NaN until there are enough
    fresh: Array  # how many of them are new since the last update

    @staticmethod
    def none(count: int, dtype: jnp.dtype) -> "Lagrangian":
        zeros = jnp.zeros(count, dtype)
        return Lagrangian(zeros, zeros, jnp.full((SAMPLE, 1 + count), jnp.nan, dtype), jnp.int32(0))

    def penalised(self, losses: Array, g: Array) -> Array:
        """An objective may fail where it is infeasible, and the way back must still show."""
        f = self.latest[:, 0]
        worst = jnp.nan_to_num(jnp.max(jnp.where(jnp.isfinite(f), f, -jnp.inf)), neginf=0)
        losses = jnp.where((losses == jnp.inf) & jnp.any(g > 0, axis=1), worst, losses)
        total = losses + penalty(g, self.multipliers, self.weights)
        return jnp.where(jnp.isfinite(total), total, jnp.inf)

    def seen(self, rows: Array, size: Scalar) -> "Lagrangian":
        """After the first `size` of `rows`."""
        taken, joined = jnp.minimum(jnp.int32(size), len(rows)), jnp.vstack([self.latest, rows])
        latest = lax.dynamic_slice_in_dim(joined, taken, SAMPLE, allow_negative_indices=False)
        return replace(self, latest=latest, fresh=self.fresh + taken)

    def updated(self, at_mean: Array, n: int) -> "Lagrangian":
        f, g = self.latest[:, 0], self.latest[:, 1:]
        level = _spread((f + dot(g, self.multipliers))[:, None])[0]
        level = jnp.where((level > 0) | jnp.any(self.weights > 0), level, 1)  # f may be constant
        widths = _spread(g)
        weights = _STIFFNESS / n * level / widths / widths
        weights = jnp.where((weights > 0) & (weights < jnp.inf), weights, self.weights)
        steepest = jnp.where(widths > 0, level / widths, jnp.inf)
        pull = jnp.nan_to_num(weights * at_mean)
        pull = jnp.where(pull > _FAR * steepest, 0, jnp.clip(pull, -steepest, steepest))
        multipliers = jnp.maximum(self.multipliers + _RATE * pull, 0)
        return Lagrangian(multipliers, weights, self.latest, jnp.int32(0))

    @property
    def levels(self) -> Array:
        """The mean of g over the fresh rows."""
        fresh = jnp.arange(SAMPLE, dtype=jnp.int32) >= SAMPLE - self.fresh
        return Moments.of(self.latest[:, 1:], fresh).mean

    @property
    def widths(self) -> Array:
        return _spread(self.latest[:, 1:])


def penalty(g: Array, multipliers: Array, weights: Array) -> Array:
    """For each row of `g`."""
    g = jnp.maximum(g, -jnp.where(weights > 0, multipliers / weights, 0)[None])
    return jnp.sum(g * (multipliers[None] + weights[None] / 2 * g), axis=1)


def _spread(columns: Array) -> Array:
    """The usual gap between two rows that differ. As a geometric mean it shrugs off rare jumps."""
    gaps = abs(jnp.vstack([columns[1:] - columns[:-1], columns[2:] - columns[:-2]]))
    known = jnp.isfinite(gaps) & (gaps > 0)
    count = jnp.sum(known, axis=0, dtype=gaps.dtype)
    logs = jnp.sum(jnp.log(jnp.where(known, gaps, 1)), axis=0)
    return jnp.where(count > 0, jnp.exp(logs / jnp.maximum(count, 1)), 0)
