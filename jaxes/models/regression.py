"""A local quadratic that is fitted to noisy values, with the noise that it finds in them.

Offsets are in units of the sampling radius. What the quadratic leaves has three parts: noise that
is the same everywhere, and misfits that grow as the second and third power of the distance. So far
points count for less, and for nothing where the function is far from a quadratic. A cubic term
takes up the skew that would move the minimum. Errors are Student's t, so outliers bend nothing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.linalg import dot, solve_lower, solve_upper
from jaxes.models.gaussian_process import factorise
from jaxes.models.taylor import Quadratic

LARGEST_FULL = 20  # beyond this dimension the quadratic has no mixed terms
_PASSES = 3  # of reweighting, in one fit
_FREEDOM = 4.0  # of the t distribution
_LEAST_SHARE = 0.03  # of the largest deviation, that each other keeps so that it can grow again
_VAGUE = 1e3  # the prior deviation of the level, the slope and the bowl, in spreads of the values
_FARTHEST = 1e3  # points beyond are left out, before their powers overflow


class Deviations(NamedTuple):
    """The hyperparameters, in the units of the values. Each fit starts from the last."""

    errors: Array  # of the noise, and of the two misfits at distance 1
    priors: Array  # of a quadratic coefficient beside the bowl, and of a higher one

    def rescaled(self, factor: Array) -> "Deviations":
        """For a radius that is `factor` times as large."""
        powers = (jnp.array(p, factor.dtype) for p in ((0, 2, 3), (2, 3)))
        return Deviations(*(part * factor**p for part, p in zip(self, powers, strict=True)))


class Fit(NamedTuple):
    model: Quadratic
    doubt: Array  # the standard error of a curvature
    misfit: Array  # how far the function is from the quadratic, at distance 1
    deviations: Deviations
    residuals: Array
    trust: Array  # in each point: below 1 for an outlier
    precisions: Array  # the weight of each
    basis: Array  # B, such that weighted residuals r would move the fitted values by B·Bᵀ·r


def _terms(n: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(n) if n <= LARGEST_FULL else np.diag_indices(n)
    return rows.astype(np.int32), columns.astype(np.int32)


def num_features(n: int) -> int:
    return len(_terms(n)[0]) + 2 * n + 3


def _features(u: Array) -> tuple[Array, np.ndarray]:
    """And the prior that each falls under: 0 for the vague one."""
    (i, j), square = _terms(u.shape[1]), jnp.sum(u**2, axis=1, keepdims=True)
    quadratic = u[:, i] * u[:, j] * np.where(i == j, 1, math.sqrt(2)).astype(u.dtype)[None]
    parts = [jnp.ones_like(square), u, square, quadratic, u * square, square**2]
    kinds = np.repeat([0, 0, 0, 1, 2, 2], [part.shape[1] for part in parts]).astype(np.int32)
    return jnp.hstack(parts), kinds


def fit(
    offsets: Array, values: Array, counts: Array, unit: Array, old: Deviations, group: int
) -> Fit:
    """`counts` is how many evaluations a row stands for, and `unit` the spread of the near values.

    Each `group` rows in a row were evaluated with one key, and get a level of their own.
    """
    n, dtype, radius = offsets.shape[1], offsets.dtype, jnp.linalg.norm(offsets, axis=1)
    known = (counts > 0) & (radius < _FARTHEST) & jnp.isfinite(values)
    features, kinds = _features(jnp.where(known[:, None], offsets, 0))
    table = jnp.column_stack([features, jnp.where(known, values / unit, 0)])
    radius, counts = jnp.where(known, radius, 0), jnp.where(known, counts, 1)
    parts = jnp.stack([1 / counts, radius**4, radius**6], axis=1)
    members = jnp.stack([kinds == 1, kinds == 2]).astype(dtype)

    def one_pass(_: Array, carry: tuple) -> tuple:
        errors, priors, trust = carry[:3]
        variance = dot(parts, errors**2)
        weights = known.astype(dtype) * trust / variance
        centred, leverage = _without_levels(table, weights, group)
        prior = jnp.append(jnp.full(1, _VAGUE, dtype), priors)[kinds]
        beta, uncertainty, basis = _solve(centred, weights, prior)

        # Each point is judged by what the others predict for it.
        residuals = centred[:, -1] - dot(centred[:, :-1], beta)
        free = jnp.clip(1 - leverage - weights * jnp.sum(basis**2, axis=1), 0.01, 1) * known.astype(
            dtype
        )
        surprise = residuals**2 / variance
        trust = (_FREEDOM + 1) / (_FREEDOM + surprise / jnp.where(known, free, 1) ** 2 * free)
        shares = parts * errors[None] ** 2 / variance[:, None]
        seen = dot(trust * surprise * known.astype(dtype), shares)
        errors *= jnp.sqrt((seen + 1) / (dot(free, shares) + 1))
        errors = jnp.maximum(errors, _LEAST_SHARE * jnp.max(errors))

        # MacKay's update of the priors
        determined = dot(members, jnp.maximum(1 - uncertainty / prior**2, 0))
        priors = jnp.sqrt((dot(members, beta**2) + priors**2) / (determined + 1))
        least = jnp.stack([jnp.maximum(abs(beta[n + 1]), errors[0]), jnp.max(errors)])
        return (
            errors,
            jnp.maximum(priors, _LEAST_SHARE * least),
            trust,
            beta,
            uncertainty,
            residuals,
            weights,
            basis,
        )

    blank, ones = jnp.zeros(len(kinds), dtype), jnp.ones_like(values)
    first = old.errors / unit, old.priors / unit, ones, blank, blank, ones, ones, features
    last = lax.fori_loop(0, _PASSES, one_pass, first)
    errors, priors, trust, beta, uncertainty, residuals, weights, basis = last

    i, j = _terms(n)
    entries = beta[n + 2 : -n - 1] * np.where(i == j, 1, math.sqrt(2)).astype(dtype)
    upper = jnp.zeros((n, n), dtype).at[i, j].set(entries)
    hessian = upper + upper.T + 2 * beta[n + 1] * jnp.eye(n, dtype=dtype)
    mixed = np.flatnonzero(i != j if len(i) > n else i == j).astype(np.int32) + n + 2
    return Fit(
        model=Quadratic(unit * beta[1 : n + 1], unit * hessian),
        doubt=2 * unit * jnp.sqrt(jnp.mean(uncertainty[mixed])),
        misfit=unit * jnp.sqrt(jnp.sum(errors[1:] ** 2) + jnp.mean(beta[-n - 1 : -1] ** 2)),
        deviations=Deviations(unit * errors, unit * priors),
        residuals=unit * residuals,
        trust=jnp.minimum(trust, 1) * known.astype(dtype),
        precisions=weights,
        basis=basis,
    )


def _without_levels(table: Array, weights: Array, group: int) -> tuple[Array, Array | float]:
    """Less each group's mean; and the leverage that this takes."""
    if group == 1:
        return table, 0.0
    shares = weights.reshape(-1, group, 1)
    shares = jnp.nan_to_num(shares / jnp.sum(shares, axis=1, keepdims=True))
    groups = table.reshape(-1, group, table.shape[1])
    centred = groups - jnp.sum(shares * groups, axis=1, keepdims=True)
    return centred.reshape(table.shape), shares.ravel()


def _solve(table: Array, weights: Array, prior: Array) -> tuple[Array, Array, Array]:
    """The coefficients, their variances, and `Fit.basis`. The values are the last column."""
    scaled = table * jnp.sqrt(weights)[:, None]
    features, values = scaled[:, :-1], scaled[:, -1]
    lengths = jnp.sqrt(jnp.sum(features**2, axis=0) + prior**-2)
    features, eye = features / lengths[None], jnp.eye(len(prior), dtype=prior.dtype)
    matrix = jnp.where(eye > 0, 1, dot(features.T, features))
    factor = factorise(matrix, 8 * jnp.finfo(prior.dtype).eps)[0]
    inverse = solve_lower(factor, eye)
    beta = solve_upper(factor, solve_lower(factor, dot(values, features)))
    basis = dot(table[:, :-1] / lengths[None], inverse.T)
    return beta / lengths, jnp.sum(inverse**2, axis=0) / lengths**2, basis
