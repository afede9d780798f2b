"""A Gaussian process whose prior is a Taylor series round a centre.

The terms up to the fourth order are fitted. What they leave is taken for an error that grows with
the distance, so that far points count for less. Each point is scaled by its own prior deviation,
and one model can hold points whose distances span many powers of ten.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot, solve_lower
from jaxes.strategies.common.gaussian_process import factorise

# Prior deviations at distance 1, where that of a general quadratic term is 1.
_SLOPE, _BOWL = 300.0, 100.0
# In float32 neither exceeds this. The kernel holds their squares, whose rounding would drown the
# general quadratic terms.
_MOST_IN_SINGLE = 10.0
_POWERS = (0, 1, 2, 3, 4)  # of the cosine between two points, in the bowl and in each order
# Weights of the orders 2 to 5 and of the roughness: for all, and then for each of `Amplitudes`.
_KINDS = (1, 1, 1, 1, 1), (1, 0, 0, 0, 0), (0, 1, 2, 3, 0), (0, 0, 0, 1, 0), (0, 0, 0, 0, 1)
_FOLLOWING = 0.3  # degrees of freedom, with which the quadratic term follows all the terms
_MOST_NOISY_RISE = 1.0  # of its log in one fit, or outliers would hide each other
_MOST_CHANGE = 1.5  # of a log, in one fit
_SHORTEST, _LEAST_TAIL, _ROUGHEST = -1.0, -6.0, 4.0  # logs
# Noise would hold a term that is absent just below where it shows. So under noise the higher orders
# and the roughness fall by these logs in each fit, down to a share of the noise.
_FADING_ORDERS, _FADING_ROUGHNESS, _FAINTEST = 0.01, 0.06, 0.01


class Amplitudes(NamedTuple):
    """The hyperparameters: how large each term is at distance 1."""

    log_quadratic: Array  # in the units of the values
    log_length: Array  # the distance at which each order matters as much as the one below
    log_tail: Array  # of the orders beyond the fourth, over what that length gives them
    log_roughness: Array  # of what no polynomial explains, as a share of the quadratic term

    @staticmethod
    def initial(log_unit: Array) -> "Amplitudes":
        return Amplitudes(log_unit - 2, *(jnp.full_like(log_unit, log) for log in (2, 0, -4)))

    def rescaled(self, log_factor: Array) -> "Amplitudes":
        """For a longer unit of distance."""
        quadratic, length = self.log_quadratic + 2 * log_factor, self.log_length - log_factor
        return self._replace(log_quadratic=quadratic, log_length=length)


class Quadratic(NamedTuple):
    """The model's first two orders. The higher ones keep far points from distorting them."""

    gradient: Array
    hessian: Array


def _leading_priors(dtype: jnp.dtype) -> tuple[float, float]:
    most = _MOST_IN_SINGLE if dtype == jnp.float32 else math.inf
    return min(_SLOPE, most), min(_BOWL, most)


class Offsets(NamedTuple):
    """From the centre to each point."""

    log_distance: Array  # −inf at the centre
    directions: Array

    @staticmethod
    def of(offsets: Array) -> "Offsets":
        longest = jnp.max(abs(offsets), axis=1)
        apart = (longest > 0) & (longest < jnp.inf)
        shrunk = jnp.where(apart[:, None], offsets / longest[:, None], 1)
        lengths = jnp.linalg.norm(shrunk, axis=1)
        return Offsets(jnp.log(longest) + jnp.log(lengths), shrunk / lengths[:, None])

    def log_unit(self, excess: Array, power: int = 0) -> Array:
        """The usual size of `excess` near the centre, if it grows as this power of the distance."""
        counts = (excess != 0) & jnp.isfinite(excess) & jnp.isfinite(self.log_distance)
        beyond = jnp.maximum(self.log_distance, 0)
        weights = jax.nn.softmax(jnp.where(counts, -2 * beyond, -jnp.inf))
        return jnp.sum(jnp.where(counts, weights * (jnp.log(abs(excess)) - power * beyond), 0))


class Process(NamedTuple):
    """It takes values as their excess over the centre's, in units of the quadratic term."""

    directions: Array
    twins: Array  # which rows repeat which. They differ by noise alone, and not by roughness
    shares: Array  # of each point's deviation: the bowl, the orders 1 to 5, roughness and noise
    scales: Array  # the inverse of that deviation
    whitening: Array  # gives each scaled value's error, as predicted from those before it
    levelling: Array  # gives the centre's own excess, which noise leaves open

    @staticmethod
    def of(amplitudes: Amplitudes, offsets: Offsets, known: Array, log_noise: Array) -> "Process":
        """`log_noise` is each value's deviation, in the same units; −inf if there is none."""
        r, dtype = jnp.where(known, offsets.log_distance, 0), log_noise.dtype
        beyond, (slope, bowl) = r - amplitudes.log_length, _leading_priors(dtype)
        terms = [math.log(bowl) + 2 * r, math.log(slope) + r, 2 * r]
        terms += [2 * r + beyond, 2 * r + 2 * beyond, 2 * r + 3 * beyond + amplitudes.log_tail]
        logs = jnp.stack([*terms, 2 * r + amplitudes.log_roughness, log_noise])
        log_deviation = jax.nn.logsumexp(2 * logs, axis=0) / 2
        shares = jnp.where(known[None], jnp.exp(logs - log_deviation[None]), 0)
        scales, eye = jnp.where(known, jnp.exp(-log_deviation), 0), jnp.eye(len(r), dtype=dtype)
        noisy = jnp.any(log_noise > -jnp.inf)
        twins = jnp.where(noisy, (r[:, None] == r[None]) & known[None], eye > 0)
        matrix = jnp.where(eye > 0, 1, sum(_correlations(offsets.directions, shares, twins)))
        whitening = solve_lower(factorise(matrix, 8 * jnp.finfo(dtype).eps)[0], eye)

        # Generalised least squares takes out the level.
        most = jnp.max(scales)
        ones = jnp.where(noisy, dot(whitening, scales / most), 0)
        levelling = jnp.nan_to_num(dot(ones, whitening) / jnp.sum(ones**2))
        whitening -= ones[:, None] * levelling[None]
        levelling = levelling * scales / most
        return Process(offsets.directions, twins, shares, scales, whitening, levelling)

    def errors(self, columns: Array) -> Array:
        return dot(self.whitening, self.scales[:, None] * columns)

    def weights(self, columns: Array) -> Array:
        return dot(self.whitening.T, self.errors(columns))

    @property
    def precisions(self) -> Array:
        """Of each scaled value, given all the others."""
        return jnp.sum(self.whitening**2, axis=0)

    def gradients(self, weights: Array) -> Array:
        """At the centre, with a row for each column."""
        slope = _leading_priors(weights.dtype)[0]
        return slope * dot(weights.T * self.shares[1][None], self.directions)

    def quadratic(self, weights: Array) -> Quadratic:
        bowl = _leading_priors(weights.dtype)[1] * dot(self.shares[0], weights)
        hessian = dot(self.directions.T * (self.shares[2] * weights)[None], self.directions)
        hessian += bowl * jnp.eye(len(hessian), dtype=weights.dtype)
        return Quadratic(self.gradients(weights[:, None])[0], 2 * hessian)

    def evidence(self, weights: Array) -> tuple[Array, Array]:
        """For the orders 2 to 5 and the roughness: their squared size in the posterior mean, and
        what the prior expects of that, which is their degrees of freedom."""
        precision = dot(self.whitening.T, self.whitening)
        parts = _correlations(self.directions, self.shares, self.twins)[2:]
        found = jnp.stack([dot(weights, dot(part, weights)) for part in parts])
        expected = jnp.stack([jnp.sum(part * precision) for part in parts])
        return jnp.maximum(found, 0), jnp.maximum(expected, 0)


def _correlations(directions: Array, shares: Array, twins: Array) -> list[Array]:
    cosines = dot(directions, directions.T)
    kinds = [cosines**k for k in _POWERS] + [twins, twins]
    return [shares[k][:, None] * shares[k][None] * kind for k, kind in enumerate(kinds)]


def adapted(
    old: Amplitudes, found: Array, expected: Array, gain: Array, log_noise: Array, least: Array
) -> Amplitudes:
    """A step of MacKay's iteration towards the greatest likelihood, from `Process.evidence`.

    `gain` slows the ratios between the terms. Under noise the quadratic's log keeps above `least`.
    """
    dtype, noisy = found.dtype, log_noise > -jnp.inf
    found, expected = (dot(jnp.array(_KINDS, dtype), sums) for sums in (found, expected))
    squared = (found[1] + _FOLLOWING * found[0] / expected[0]) / (expected[1] + _FOLLOWING)
    change = jnp.nan_to_num(jnp.log(squared) / 2, posinf=0, neginf=0)
    held = jnp.minimum(jnp.maximum(change, least - old.log_quadratic), _MOST_NOISY_RISE)
    change = jnp.where(noisy, held, change)

    def limited(change: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(change), -_MOST_CHANGE, _MOST_CHANGE)

    orders, tail, rough = jnp.log(found[2:] / expected[2:]) / 2 - change
    orders, fading = limited(orders / 2), jnp.where(noisy, jnp.sqrt(gain), 0)
    length = old.log_length - gain * (orders - fading * _FADING_ORDERS)
    roughness = old.log_roughness + gain * (limited(rough) - fading * _FADING_ROUGHNESS)
    quadratic, digits = old.log_quadratic + change, -math.log(jnp.finfo(dtype).eps)
    faint = math.log(_FAINTEST) + log_noise - quadratic
    return Amplitudes(
        quadratic,
        jnp.clip(length, _SHORTEST, jnp.clip(-faint, 2, digits)),
        jnp.clip(old.log_tail + gain * limited(tail - 3 * orders), _LEAST_TAIL, 0),
        jnp.clip(roughness, jnp.clip(faint, -digits / 2, 0), _ROUGHEST),
    )
