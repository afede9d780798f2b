"""One fit of SurrogateCMA's model: the posterior at the centre, and the next hyperparameters.

Under noise, the fit sets two kinds of value aside. A *wild* value is so extreme that it is
recognised before the fit. An *outlier* is a value that the fit to all the others misses by far.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.strategies.surrogate import taylor
from jaxes.strategies.surrogate.noise import Misses
from jaxes.strategies.surrogate.state import ModelState
from jaxes.strategies.surrogate.taylor import Amplitudes, Offsets, Process, Quadratic
from jaxes.strategies.surrogate.warp import likeliest_warp, warp
from jaxes.utils.pytree import select

_MEMORY = 3.0  # The likelihood of a warp forgets old points over this many times N + 2 points.
_WARP_EVIDENCE = 8.0  # A warp is only used if it raises the log likelihood by this much.
# Under noise, the general quadratic term is at least this share of the values' usual rise from the
# centre. A smaller term would bias the slope.
_GENERAL = 0.1
_WILD = 30.0  # Under noise, a value is wild if its excess is this many times the usual one.
_INNER = -1.5  # Noise may hide the rise of the points whose log distance is below this.
_MOST_SHIFT = 3.0  # One fit changes the level by at most this many times the usual excess.


class Fit(NamedTuple):
    """What a fit says about the neighbourhood of the centre.

    Attributes:
        model: The quadratic model of the objective plus the multipliers times the constraints.
        log_unit: The logarithm of the unit in which that model gives its values.
        slopes: The gradient of each constraint, or None if the model takes no constraints.
    """

    model: Quadratic
    log_unit: Array
    slopes: Array | None


def fitted(search: ModelState, centre: Array, first: Array) -> tuple[ModelState, Fit]:
    """Fit the model to the archive, and return the updated search and the fit.

    The search gets new hyperparameters and a new warp. Under noise it also gets new estimates of
    the level, the noise and the outliers. The `first` fit of a turn starts from the initial
    hyperparameters and from no warp.
    """
    rows = search.rows
    noise = search.noise
    duals = search.duals

    # Choose the rows that the process sees. With constraints, it fits the Lagrangian.
    offsets = Offsets.of(search.offsets(rows.points, centre))
    excess = rows.values - search.level
    wild = noise.seen & (excess < jnp.inf) & _are_wild(offsets, excess, noise.deviation)
    deviations = noise.at(excess - rows.residuals)
    log_noise = jnp.log(jnp.hypot(deviations, rows.doubts))
    known = (excess < jnp.inf) & ~wild & jnp.isfinite(jnp.maximum(offsets.log_distance, log_noise))
    if duals is not None and rows.g is not None:
        g = jnp.where(known[:, None], rows.g - duals.levels[None], 0)
        excess += dot(g, duals.multipliers)

    # Build the process, and scale it to take values in units of their usual excess.
    trusted = known & (rows.doubts == 0)
    log_unit = offsets.log_unit(jnp.where(trusted, excess, 0), power=0)
    log_rise = offsets.log_unit(jnp.where(trusted, excess, 0), power=2)
    first |= ~jnp.isfinite(search.amplitudes.log_quadratic)
    old = select(first, Amplitudes.initial(log_unit), search.amplitudes)
    excess = jnp.where(known, excess, 0) / jnp.exp(log_unit)
    last_warp = jnp.where(first, 0, search.warp)
    warped, log_slopes = warp(excess, last_warp[None])
    process = Process.of(old, offsets, known, log_noise + log_slopes[:, 0] - old.log_quadratic)
    process = process._replace(scales=process.scales * jnp.exp(log_unit - old.log_quadratic))

    # Find the outliers and the next warp. The value that replaces an outlier rests on the last
    # warp, so a fit with outliers keeps that one.
    warped, misses, outliers = _without_outlier(process, warped, deviations, rows.doubts)
    new_warp = _likeliest_warp(
        process, jnp.where(outliers, 0, excess), trusted & ~outliers, last_warp
    )
    warped = jnp.where(jnp.any(outliers), warped, warp(excess, new_warp[None])[0])
    weights = process.weights(warped)[:, 0]

    # Adapt the hyperparameters. Their learning rate falls while the answer averages, so that they
    # too come to rest on more points than the archive holds.
    rate = 1 / search.answer.averaging
    observed, expected = process.evidence(weights)
    least_log_quadratic = log_rise + math.log(_GENERAL)
    new = taylor.adapted(
        old, observed, expected, rate, jnp.log(noise.deviation), least_log_quadratic
    )
    rise = misses.log_rise(outliers | (known & ~trusted), jnp.sum(expected))
    new = new._replace(log_quadratic=new.log_quadratic + rise)
    search = replace(search, amplitudes=new, warp=new_warp)

    # Under noise, estimate the level, the noise in each row, and from those the noise's law.
    shift = jnp.clip(dot(process.levelling, warped[:, 0]), -_MOST_SHIFT, _MOST_SHIFT)
    level = search.level + jnp.exp(log_unit) * shift
    residuals = jnp.where(known, jnp.exp(log_noise) * process.shares[-1] * weights, 0)
    residuals = jnp.where(wild, rows.values - level, jnp.where(outliers, misses.gaps, residuals))
    rows = replace(rows, residuals=residuals, doubts=jnp.where(outliers | wild, abs(residuals), 0))
    true_excess = jnp.where(wild, jnp.inf, rows.values - residuals - level)
    law = noise.adapted(misses, true_excess, jnp.sum(process.twins, axis=1) > 1, rate)
    denoised = replace(search, rows=rows, noise=law.shifted(level - search.level), level=level)
    search = select(noise.seen & jnp.isfinite(level + denoised.noise.deviation), denoised, search)

    # The same process gives the constraints' gradients, and their values at the centre.
    slopes = None
    if duals is not None:
        slopes = process.gradients(process.weights(g)) * jnp.exp(old.log_quadratic - log_unit)
        levels = duals.levels + jnp.nan_to_num(dot(process.levelling, g), posinf=0, neginf=0)
        search = replace(search, duals=replace(duals, levels=levels))

    # The size of the weights goes into the unit, so that the model's numbers stay moderate.
    largest = jnp.max(abs(weights))
    model = process.quadratic(jnp.nan_to_num(weights / largest))
    return search, Fit(model, old.log_quadratic + jnp.log(largest), slopes)


def _are_wild(offsets: Offsets, excess: Array, deviation: Array) -> Array:
    """Mark the values that lie far beyond both the noise and the usual rise at their distance.

    The test does not use the process, which one such value would distort before it was judged.
    """
    log_rise = offsets.log_unit(jnp.where(offsets.log_distance > _INNER, excess, 0), power=2)
    log_cubic_rise = log_rise + 3 * jnp.maximum(offsets.log_distance, 0)
    return jnp.log(abs(excess) / _WILD) > jnp.logaddexp(log_cubic_rise, jnp.log(deviation))


def _likeliest_warp(process: Process, excess: Array, trusted: Array, last: Array) -> Array:
    """Return the warp under which the recent points are best predicted from those before them.

    Only the `trusted` rows count, and of those not the first N + 1, which cannot be predicted.
    """
    size, n = process.directions.shape
    age = jnp.arange(size - 1, -1, -1, dtype=excess.dtype)
    predictable = trusted & (jnp.cumsum(trusted, dtype=jnp.int32) > n + 1)
    recency = jnp.where(predictable, jnp.exp(-age / (_MEMORY * (n + 2))), 0)
    count = jnp.maximum(jnp.sum(recency), 1e-9)

    def residuals(warps: Array) -> Array:
        """Return errors r, a column for each warp, whose log likelihood is −count/2·ln ‖r‖²."""
        values, log_slopes = warp(excess, warps)
        # Without the warp's Jacobian, a warp could win merely by making all values small.
        inverse_slope = jnp.exp(-dot(recency, log_slopes) / count)
        return jnp.sqrt(recency)[:, None] * process.errors(values) * inverse_slope[None]

    return likeliest_warp(residuals, last, 2 * _WARP_EVIDENCE / count)


def _without_outlier(
    process: Process, values: Array, deviations: Array, doubts: Array
) -> tuple[Array, Misses, Array]:
    """Replace the worst new outlier in the column `values` by what the other rows predict for it.

    One outlier makes the predictions of all other rows miss, so a fit finds at most one new one.

    Returns:
        The corrected column, the misses, and which rows are outliers, whether new or old.
    """
    weights = process.weights(values)[:, 0]
    before = Misses.of(process, weights, deviations, doubts)
    surprises = jnp.where(before.are_outlying & (doubts == 0), before.surprises, 0)
    index = jnp.arange(len(surprises), dtype=jnp.int32)
    is_worst = (surprises > 0) & (index == jnp.argmax(surprises).astype(jnp.int32))
    values -= jnp.where(is_worst, weights / process.precisions / process.scales, 0)[:, None]
    after = Misses.of(process, process.weights(values)[:, 0], deviations, doubts)
    misses = select(is_worst, before, after)
    return values, misses, is_worst | (misses.are_outlying & (doubts > 0))
