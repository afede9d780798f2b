"""A Gaussian process whose prior is a Taylor series round the best point.

The terms up to the fourth order are fitted. What they leave is taken for noise that grows with the
distance, so that far points count for less. Each point is scaled by its own prior deviation, and
one model can hold points whose distances span many powers of ten.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import dot, solve_lower, solve_upper
from jaxes.core.pytree import select
from jaxes.models.gaussian_process import factorise
from jaxes.models.warp import likeliest_warp, warp

# Prior deviations at distance 1, where that of a general quadratic term is 1.
_SLOPE, _BOWL = 300.0, 100.0
# In float32 neither exceeds this. The kernel holds their squares, whose rounding would drown the
# general quadratic terms.
_MOST_IN_SINGLE = 10.0
_MEMORY = 1.5  # the likelihood forgets over this many times N + 2 points
_MUTATION = 1.5  # the deviation of a step in the log of a hyperparameter
_WARP_EVIDENCE, _QUADRATIC_EVIDENCE = 5.0, 2.0  # the gain in log likelihood that each must bring


class Prior(NamedTuple):
    """The hyperparameters. They move a little with each fit."""

    log_length: Array  # the distance at which each order matters as much as the one below
    log_roughness: Array  # of what no polynomial explains, as a share of the quadratic term
    warp: Array

    @staticmethod
    def initial(dtype: jnp.dtype) -> "Prior":
        return Prior(jnp.asarray(2, dtype), jnp.asarray(-4, dtype), jnp.zeros(2, dtype))

    def quadratic(self) -> "Prior":
        """With nothing but rounding beyond the second order."""
        digits = jnp.full_like(self.log_length, -math.log(jnp.finfo(self.warp.dtype).eps))
        return Prior(digits, -digits / 2, self.warp)

    def mutated(self, z: Array) -> "Prior":
        """By three standard normals."""
        step, digits = _MUTATION * z[:2] * jnp.exp(z[2] / 2), -math.log(jnp.finfo(z.dtype).eps)
        return Prior(
            jnp.clip(self.log_length + step[0], -1, digits),
            jnp.clip(self.log_roughness + step[1], -digits / 2, 0),
            self.warp,
        )


class Quadratic(NamedTuple):
    """The model's first two orders. The higher ones keep far points from distorting them."""

    gradient: Array
    hessian: Array


def _leading_priors(dtype: jnp.dtype) -> tuple[float, float]:
    most = _MOST_IN_SINGLE if dtype == jnp.float32 else math.inf
    return min(_SLOPE, most), min(_BOWL, most)


class _Kernel(NamedTuple):
    factor: Array  # of the correlation matrix
    log_deviation: Array  # each point's, under the prior
    shares: Array  # of that deviation: the bowl's, then those of the orders 1 to 4

    @staticmethod
    def of(prior: Prior, log_distance: Array, cosines: Array, mask: Array) -> "_Kernel":
        r, beyond = log_distance, log_distance - prior.log_length
        slope, bowl = _leading_priors(r.dtype)
        terms = [math.log(bowl) + 2 * r, math.log(slope) + r]
        terms += [2 * r, 2 * r + beyond, 2 * r + 2 * beyond]
        errors = [2 * r + prior.log_roughness, 2 * r + 3 * beyond]
        logs = jnp.stack(terms + errors)
        log_deviation = jax.nn.logsumexp(2 * logs, axis=0) / 2
        shares = jnp.where(mask[None], jnp.exp(logs[: len(terms)] - log_deviation[None]), 0)
        series = jnp.zeros_like(cosines)
        for share in shares[:0:-1]:
            series = cosines * (share[:, None] * share[None] + series)
        series += shares[0][:, None] * shares[0][None]
        matrix = jnp.where(jnp.eye(len(r), dtype=bool), 1, series)
        return _Kernel(factorise(matrix, 8 * jnp.finfo(r.dtype).eps)[0], log_deviation, shares)


def fit(offsets: Array, excess: Array, prior: Prior, z: Array) -> tuple[Quadratic, Prior]:
    """The warped values' posterior mean at the best point, up to a scale, and the next prior.

    The rows of `offsets` lead from the best point to the others, oldest first. `excess` is how much
    worse they are, or +inf in an empty row. The prior's mutation by `z` replaces it if that would
    have predicted the recent points better, each from those before it. An exact quadratic is too
    far off for mutations to find soon, so it competes as well, for this fit alone.
    """
    (size, n), dtype = offsets.shape, offsets.dtype
    longest = jnp.max(abs(offsets), axis=1)
    mask = (excess < jnp.inf) & (longest > 0) & (longest < jnp.inf)
    shrunk = jnp.where(mask[:, None], offsets / longest[:, None], 1)
    lengths = jnp.linalg.norm(shrunk, axis=1)
    directions = shrunk / lengths[:, None]
    log_distance = jnp.where(mask, jnp.log(longest) + jnp.log(lengths), 0)
    cosines = dot(directions, directions.T)

    near = jnp.where(mask & (excess > 0), -2 * jnp.maximum(log_distance, 0), -jnp.inf)
    log_unit = jnp.sum(jnp.where(near > -jnp.inf, jax.nn.softmax(near) * jnp.log(excess), 0))
    excess = jnp.where(mask, excess / jnp.exp(log_unit), 0)

    age = jnp.arange(size - 1, -1, -1, dtype=dtype)
    predictable = mask & (jnp.cumsum(mask, dtype=jnp.int32) > n + 1)
    recency = jnp.where(predictable, jnp.exp(-age / (_MEMORY * (n + 2))), 0)
    count = jnp.maximum(jnp.sum(recency), 1e-9)

    def whitened(kernel: _Kernel, warps: Array) -> tuple[Array, Array]:
        values, log_slopes = warp(excess, warps)
        scaled = values * jnp.exp(-kernel.log_deviation)[:, None]
        return solve_lower(kernel.factor, scaled), log_slopes

    def residuals(kernel: _Kernel, warps: Array) -> Array:
        """Scaled so that the log likelihood is −count/2 times the log of their squared norm."""
        errors, log_slopes = whitened(kernel, warps)
        log_widths = kernel.log_deviation + jnp.log(jnp.diag(kernel.factor))
        volume = jnp.exp(dot(recency, log_widths[:, None] - log_slopes) / count)
        return jnp.sqrt(recency)[:, None] * errors * volume[None]

    def judge(prior: Prior) -> tuple[Array, _Kernel]:
        kernel = _Kernel.of(prior, log_distance, cosines, mask)
        misfit = jnp.sum(residuals(kernel, prior.warp[None]) ** 2)
        return jnp.where(jnp.isnan(misfit), jnp.inf, misfit), kernel

    rivals = prior.mutated(0 * z), prior.mutated(z), prior.quadratic()
    priors = jax.tree.map(lambda *leaves: jnp.stack(leaves), *rivals)
    misfits, kernels = lax.map(judge, priors)
    misfits = misfits.at[2].multiply(jnp.exp(2 * _QUADRATIC_EVIDENCE / count))
    kernel = jax.tree.map(lambda leaf: leaf[jnp.argmin(misfits)], kernels)
    prior = select(misfits[1] < misfits[0], rivals[1], rivals[0])
    best = likeliest_warp(
        lambda warps: residuals(kernel, warps), prior.warp, 2 * _WARP_EVIDENCE / count
    )
    weights = solve_upper(kernel.factor, whitened(kernel, best[None])[0][:, 0])
    weights = jnp.nan_to_num(weights / jnp.max(abs(weights)))
    slope, bowl = _leading_priors(dtype)
    bowls, slopes, bends = kernel.shares[:3] * weights[None]
    hessian = dot(directions.T * bends[None], directions)
    hessian += bowl * jnp.sum(bowls) * jnp.eye(n, dtype=dtype)
    return Quadratic(slope * dot(slopes, directions), 2 * hessian), prior._replace(warp=best)
