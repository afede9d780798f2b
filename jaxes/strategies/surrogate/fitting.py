"""One fit of SurrogateCMA's model: the posterior at the centre, and the next hyperparameters."""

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

_MEMORY = 3.0  # the warp's likelihood forgets over this many times N + 2 points
_WARP_EVIDENCE = 8.0  # the gain in log likelihood that a warp must bring
_GENERAL = 0.1  # the least quadratic term under noise, over the values' rise; less biases the slope
_WILD = 30.0  # under noise, a value this many times beyond that rise is no sample of the function
_INNER = -1.5  # the log of a distance within which noise may hide the rise
_MOST_SHIFT = 3.0  # of the centre's value in one fit, over the usual excess


class Fit(NamedTuple):
    model: Quadratic  # of the objective plus the multipliers times the constraints
    log_unit: Array  # of the model's values
    slopes: Array | None  # of the constraints


def fitted(search: ModelState, centre: Array, first: Array) -> tuple[ModelState, Fit]:
    """The `first` fit of a turn begins with new hyperparameters."""
    rows, noise, duals = search.rows, search.noise, search.duals
    offsets, excess = Offsets.of(search.offsets(rows.points, centre)), rows.values - search.level
    wild = noise.seen & (excess < jnp.inf) & _are_wild(offsets, excess, noise.deviation)
    usual = noise.at(excess - rows.residuals)
    log_noise = jnp.log(jnp.hypot(usual, rows.doubts))
    known = (excess < jnp.inf) & ~wild & jnp.isfinite(jnp.maximum(offsets.log_distance, log_noise))
    if duals is not None and rows.g is not None:
        g = jnp.where(known[:, None], rows.g - duals.levels[None], 0)
        excess += dot(g, duals.multipliers)

    # The process, for values in units of their usual excess
    sound = known & (rows.doubts == 0)
    log_unit, log_rise = (offsets.log_unit(jnp.where(sound, excess, 0), k) for k in (0, 2))
    first |= ~jnp.isfinite(search.amplitudes.log_quadratic)
    old = select(first, Amplitudes.initial(log_unit), search.amplitudes)
    excess, last = jnp.where(known, excess, 0) / jnp.exp(log_unit), jnp.where(first, 0, search.warp)
    warped, log_slopes = warp(excess, last[None])
    process = Process.of(old, offsets, known, log_noise + log_slopes[:, 0] - old.log_quadratic)
    process = process._replace(scales=process.scales * jnp.exp(log_unit - old.log_quadratic))

    # An outlier's replacement rests on the last warp, so beside one a new warp waits.
    warped, misses, outliers = _without_outlier(process, warped, usual, rows.doubts)
    best = _likeliest_warp(process, jnp.where(outliers, 0, excess), sound & ~outliers, last)
    warped = jnp.where(jnp.any(outliers), warped, warp(excess, best[None])[0])
    weights = process.weights(warped)[:, 0]

    # The next hyperparameters. Like the answer, they come to rest on more points than the rows.
    gain, evidence = 1 / search.answer.averaging, process.evidence(weights)
    floors = jnp.log(noise.deviation), log_rise + math.log(_GENERAL)
    new = taylor.adapted(old, *evidence, gain, *floors)
    rise = misses.log_rise(outliers | (known & ~sound), jnp.sum(evidence[1]))
    new = new._replace(log_quadratic=new.log_quadratic + rise)
    search = replace(search, amplitudes=new, warp=best)

    # The centre's own value, and the noise in each row
    shift = jnp.clip(dot(process.levelling, warped[:, 0]), -_MOST_SHIFT, _MOST_SHIFT)
    level = search.level + jnp.exp(log_unit) * shift
    residuals = jnp.where(known, jnp.exp(log_noise) * process.shares[-1] * weights, 0)
    residuals = jnp.where(wild, rows.values - level, jnp.where(outliers, misses.gaps, residuals))
    rows = replace(rows, residuals=residuals, doubts=jnp.where(outliers | wild, abs(residuals), 0))
    smoothed = jnp.where(wild, jnp.inf, rows.values - residuals - level)
    law = noise.adapted(misses, smoothed, jnp.sum(process.twins, axis=1) > 1, gain)
    heard = replace(search, rows=rows, noise=law.shifted(level - search.level), level=level)
    search = select(noise.seen & jnp.isfinite(level + heard.noise.deviation), heard, search)

    slopes = None
    if duals is not None:
        slopes = process.gradients(process.weights(g)) * jnp.exp(old.log_quadratic - log_unit)
        levels = duals.levels + jnp.nan_to_num(dot(process.levelling, g), posinf=0, neginf=0)
        search = replace(search, duals=replace(duals, levels=levels))
    largest = jnp.max(abs(weights))
    model = process.quadratic(jnp.nan_to_num(weights / largest))
    return search, Fit(model, old.log_quadratic + jnp.log(largest), slopes)


def _are_wild(offsets: Offsets, excess: Array, deviation: Array) -> Array:
    """Without the process, which one such value would bend before it could judge it."""
    log_rise = offsets.log_unit(jnp.where(offsets.log_distance > _INNER, excess, 0), 2)
    usual = jnp.logaddexp(log_rise + 3 * jnp.maximum(offsets.log_distance, 0), jnp.log(deviation))
    return jnp.log(abs(excess) / _WILD) > usual


def _likeliest_warp(process: Process, excess: Array, sound: Array, last: Array) -> Array:
    """By how well each recent point is predicted from those before it."""
    (size, n), dtype = process.directions.shape, excess.dtype
    age = jnp.arange(size - 1, -1, -1, dtype=dtype)
    predictable = sound & (jnp.cumsum(sound, dtype=jnp.int32) > n + 1)
    recency = jnp.where(predictable, jnp.exp(-age / (_MEMORY * (n + 2))), 0)
    count = jnp.maximum(jnp.sum(recency), 1e-9)

    def residuals(warps: Array) -> Array:
        """Scaled so that the log likelihood is −count/2 times the log of their squared norm."""
        values, log_slopes = warp(excess, warps)
        volume = jnp.exp(-dot(recency, log_slopes) / count)
        return jnp.sqrt(recency)[:, None] * process.errors(values) * volume[None]

    return likeliest_warp(residuals, last, 2 * _WARP_EVIDENCE / count)


def _without_outlier(
    process: Process, values: Array, usual: Array, doubts: Array
) -> tuple[Array, Misses, Array]:
    """The column `values`, with the worst new outlier put where the others predict it; the misses;
    and which rows are outliers. One makes all the others miss, so a fit finds at most one more."""
    weights = process.weights(values)[:, 0]
    before = Misses.of(process, weights, usual, doubts)
    new = jnp.where(before.are_outlying & (doubts == 0), before.surprises, 0)
    worst = (new > 0) & (jnp.arange(len(new), dtype=jnp.int32) == jnp.argmax(new).astype(jnp.int32))
    values -= jnp.where(worst, weights / process.precisions / process.scales, 0)[:, None]
    after = Misses.of(process, process.weights(values)[:, 0], usual, doubts)
    misses = select(worst, before, after)
    return values, misses, worst | (misses.are_outlying & (doubts > 0))
