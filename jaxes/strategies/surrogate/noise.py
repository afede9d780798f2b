"""SurrogateCMA under noise: samples round a regression's minimum, as wide as that still fits."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.lanes import when
from jaxes.core.linalg import dot, eigh
from jaxes.core.pytree import frozen, select
from jaxes.core.space.space import Space
from jaxes.models import regression
from jaxes.models.evidence import Evidence
from jaxes.models.regression import Deviations
from jaxes.models.taylor import Quadratic
from jaxes.models.trust_region import quadratic_step, step_within

_ULPS = 64  # by which two evaluations of one point must differ
# Of the samples in turn. The inner ones tell noise from misfit, and a slope from a skew.
_RADII = (1, 1, 0.5, 1, 0.05, 1, 0.5, 1)
_ROWS_A_FEATURE, _FEWEST_ROWS, _MOST_ROWS = 6, 256, 2048
# The radius is right when the misfit is this share of the noise, or else of the slope.
_OF_NOISE, _OF_SLOPE = 0.5, 0.3
_LEAST_RISE = 2.0  # of the values from the centre to the radius, over the noise
_RESIZING, _RESHAPING = 0.15, 0.12  # the powers at which one fit mends the radius, and each axis
_MOST_CHANGE = 1.4  # of either, in one fit
_WIDEST = 1.5  # in units of sigma0, unless the minimum lies beyond the samples


@frozen
class Noise:
    seen: Array
    probe_due: Array  # whether the best point is to be evaluated again, to look for it
    evidence: Evidence
    deviations: Deviations  # 0 until the first fit
    sigma0: Array

    @staticmethod
    def unseen(mean: Array, sigma: Array, batch: int) -> "Noise":
        rows = _ROWS_A_FEATURE * regression.num_features(len(mean))
        rows = max(min(max(rows, _FEWEST_ROWS), _MOST_ROWS), 4 * period(len(mean), batch))
        evidence = Evidence.empty(-(-rows // batch) * batch, mean)
        deviations = Deviations(jnp.zeros(3, mean.dtype), jnp.zeros(2, mean.dtype))
        return Noise(jnp.array(False), jnp.array(True), evidence, deviations, sigma)

    def probed(self, first: Array, again: Array) -> "Noise":
        differs = abs(again - first) > _ULPS * jnp.finfo(first.dtype).eps * abs(first)
        return replace(self, seen=differs & (again < jnp.inf), probe_due=again == jnp.inf)

    def draws(self, z: Array, rows: Array) -> Array:
        turn = (self.evidence.total + rows.astype(jnp.uint32)) % len(_RADII)
        length = math.sqrt(z.shape[1]) * jnp.array(_RADII, z.dtype)[turn]
        return z * (length / jnp.linalg.norm(z, axis=1))[:, None]


def period(n: int, batch: int) -> int:
    """The evaluations from one fit to the next."""
    return -(-max(n // 2, 2) // batch) * batch


def is_due(noise: Noise, n: int, batch: int) -> Array:
    total = noise.evidence.total
    return noise.seen & (total > n + 3) & (total % period(n, batch) < batch)


def refitted(search: Any, batch: int, shared: bool, space: Space) -> Any:
    """Move to the model's minimum within the samples, and fit their shape to the model."""
    noise, n = search.noise, len(search.mean)
    centre = space.folded(search.mean) / space.scale
    offsets = search.offsets(noise.evidence.points, centre)
    values, unit = noise.evidence.levelled(jnp.linalg.norm(offsets, axis=1))
    guess = Deviations(*(jnp.where(part > 0, part, unit / 2) for part in noise.deviations))
    fit = regression.fit(
        offsets, values, noise.evidence.counts, unit, guess, batch if shared else 1
    )

    curvatures, axes = eigh(fit.model.hessian)
    curvatures = jnp.maximum(abs(curvatures), fit.doubt)
    step = dot(axes, quadratic_step(dot(fit.model.gradient, axes), curvatures))
    hessian = dot(axes * curvatures[None], axes.T)
    mean, step = _moved(search, centre, step, Quadratic(fit.model.gradient, hessian), space)

    lengths = search.sigma * jnp.linalg.norm(search.covariance.colour(axes.T), axis=1)
    factors = _factors(fit, curvatures)
    has_far_to_go = jnp.linalg.norm(step) > 0.8
    widest = jnp.maximum(_WIDEST * noise.sigma0 / lengths, 1 / _MOST_CHANGE)
    factors = jnp.where(has_far_to_go, factors, jnp.minimum(factors, widest))
    growth = jnp.exp(jnp.mean(jnp.log(factors)))
    shape = dot(axes * (factors / growth)[None] ** 2, axes.T)
    covariance = replace(search.covariance, pending=shape).refactorise(True)

    evidence = noise.evidence.with_room(period(n, batch), offsets, fit)
    noise = replace(noise, evidence=evidence, deviations=fit.deviations.rescaled(growth))
    new = replace(
        search, mean=mean, sigma=growth * search.sigma, covariance=covariance, noise=noise
    )
    sound = jnp.all(jnp.isfinite(jnp.concatenate([mean, factors, *noise.deviations])))
    return select(sound & (unit > 0), new, search)


def _moved(search: Any, centre: Array, step: Array, model: Quadratic, space: Space) -> tuple:
    """The new mean and the step to it. The model knows no mirrors, so the step keeps to the box."""

    def end(step: Array) -> Array:
        return centre + search.radius * search.covariance.colour(step)

    if space.box is None:
        return end(step), step
    lower, upper = space.box.lower / space.scale, space.box.upper / space.scale
    factor, spread = search.covariance.factor, search.covariance.spread
    sides = [(side - centre) / (search.radius * spread) for side in (lower, upper)]
    leaves = jnp.any((end(step) < lower) | (end(step) > upper))
    step = when(leaves, lambda _: step_within(*model, factor / spread[:, None], *sides), step)
    return space.box.unfold(end(step) * space.scale) / space.scale, step


def _factors(fit: regression.Fit, curvatures: Array) -> Array:
    """For the length of each axis: towards equal rises, and a misfit that the noise hides."""
    noise = fit.deviations.errors[0]
    slope = jnp.linalg.norm(fit.model.gradient) / math.sqrt(len(curvatures))
    usual = jnp.exp(jnp.mean(jnp.log(curvatures)))
    wanted = jnp.maximum(_OF_NOISE * noise, _OF_SLOPE * slope) / fit.misfit
    wanted = jnp.maximum(wanted, _LEAST_RISE * noise / (usual / 2))
    changes = wanted**_RESIZING, (usual / curvatures) ** _RESHAPING
    size, shape = (jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE) for change in changes)
    return size * shape
