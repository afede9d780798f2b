"""One fit of SurrogateCMA's model: the posterior at the centre, and the next hyperparameters."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.pytree import select
from jaxes.models import taylor
from jaxes.models.taylor import Amplitudes, Offsets, Process, Quadratic
from jaxes.models.warp import likeliest_warp, warp
from jaxes.strategies.surrogate.noise import Misses
from jaxes.strategies.surrogate.state import ModelState

_MEMORY = 3.0  # the warp's likelihood forgets over this many times N + 2 points
_WARP_EVIDENCE = 5.0  # the gain in log likelihood that a warp must bring


class Fit(NamedTuple):
    model: Quadratic  # of the objective plus the multipliers times the constraints
    log_unit: Array  # of the model's values
    slopes: Array | None  # of the constraints


def fitted(search: ModelState, centre: Array, first: Array) -> tuple[ModelState, Fit]:
    """The `first` fit of a turn begins with new hyperparameters."""
    rows, noise, prices = search.rows, search.noise, search.prices
    offsets, excess = Offsets.of(search.offsets(rows.points, centre)), rows.values - search.level
    usual = noise.at(excess - rows.residuals)
    log_noise = jnp.log(jnp.hypot(usual, rows.doubts))
    known = (excess < jnp.inf) & jnp.isfinite(jnp.maximum(offsets.log_distance, log_noise))
    if prices is not None and rows.g is not None:
        g = jnp.where(known[:, None], rows.g - prices.levels[None], 0)
        excess += dot(g, prices.multipliers)

    # The process
    sound = jnp.where(known & (rows.doubts == 0), excess, 0)
    log_unit, last = offsets.log_unit(sound), jnp.where(first, 0, search.warp)
    old = select(
        first | ~jnp.isfinite(search.amplitudes.log_quadratic),
        Amplitudes.initial(log_unit),
        search.amplitudes,
    )
    old = select(noise.seen, old.admitting(offsets.log_unit(sound, 2)), old)
    excess = jnp.where(known, excess, 0) / jnp.exp(log_unit)
    log_slopes = warp(excess, last[None])[1][:, 0]
    process = Process.of(old, offsets, known, log_noise + log_slopes - old.log_quadratic)
    process = process._replace(scales=process.scales * jnp.exp(log_unit - old.log_quadratic))

    # The noise in the process is that of the last warp, so under noise a new one waits a fit.
    best = _likeliest_warp(process, excess, known & (rows.doubts == 0), last)
    warped = warp(excess, jnp.where(noise.seen, last, best)[None])[0]
    warped, misses, wild = _without_outlier(process, warped, usual, rows.doubts)
    weights = process.weights(warped)[:, 0]

    # An outlier is left out of the process, but may also show that its terms are too small.
    found, expected = process.evidence(weights)
    new = taylor.adapted(old, found, expected, jnp.log(noise.deviation))
    votes, freedom = jnp.where(wild | (rows.doubts > 0), 1 - misses.of_noise, 0), jnp.sum(expected)
    rise = jnp.log((freedom + dot(votes, misses.tamed)) / (freedom + jnp.sum(votes))) / 2
    new = new._replace(log_quadratic=new.log_quadratic + jnp.nan_to_num(rise, neginf=0))

    # The noise
    shift = jnp.exp(log_unit) * dot(process.levelling, warped[:, 0])
    residuals = jnp.where(known, jnp.exp(log_noise) * process.shares[-1] * weights, 0)
    residuals = jnp.where(wild, misses.gaps, residuals)
    twins = (offsets.log_distance[:, None] == offsets.log_distance[None]) & known[None]
    heights = rows.values - residuals - (search.level + shift)
    law = noise.adapted(misses, heights, jnp.sum(twins, axis=1) > 1).shifted(shift)
    rows = replace(rows, residuals=residuals, doubts=jnp.where(wild, abs(misses.gaps), 0))
    search = replace(search, amplitudes=new, warp=best)
    heard = replace(search, rows=rows, noise=law, level=search.level + shift)
    search = select(noise.seen & jnp.isfinite(shift + law.deviation), heard, search)

    slopes = None
    if prices is not None:
        slopes = process.gradients(process.weights(g)) * jnp.exp(old.log_quadratic - log_unit)
        levels = prices.levels + dot(process.levelling, g)
        search = replace(search, prices=replace(prices, levels=levels))
    largest = jnp.max(abs(weights))
    model = process.quadratic(jnp.nan_to_num(weights / largest))
    return search, Fit(model, old.log_quadratic + jnp.log(largest), slopes)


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
    new = jnp.where(before.are_wild & (doubts == 0), before.surprises, 0)
    worst = (new > 0) & (jnp.arange(len(new), dtype=jnp.int32) == jnp.argmax(new).astype(jnp.int32))
    values -= jnp.where(worst, weights / process.precisions / process.scales, 0)[:, None]
    after = Misses.of(process, process.weights(values)[:, 0], usual, doubts)
    misses = select(worst, before, after)
    return values, misses, worst | (misses.are_wild & (doubts > 0))
