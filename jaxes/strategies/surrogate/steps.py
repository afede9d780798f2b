"""SurrogateCMA without noise: the model's steps in their trust region, and CMA-ES between."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import solve_lower
from jaxes.core.pytree import select
from jaxes.models import taylor, trust_region
from jaxes.strategies.surrogate.state import SurrogateCMAState
from jaxes.strategies.turns import Plain

_REACH, _LEAST_CHANGE, _MOST_CHANGE = 3.0, 0.8, 2.0  # the radius after a success
_SHRINK = 0.25  # the fall of its log after a failure, times √N
_ROUNDING_RATE = 0.04  # each step multiplies C by the Hessian to minus this power


def _following(search: SurrogateCMAState, plain: Plain) -> SurrogateCMAState:
    cma = plain.cma
    covariance = replace(cma.covariance, path=None)
    return replace(search, mean=cma.mean, sigma=cma.sigma, covariance=covariance, plain=plain)


def as_draw(search: SurrogateCMAState, point: Array) -> Array:
    """The z that gives `point`, cut to a length that a normal draw might have."""
    n = len(point)
    z, longest = math.sqrt(n) * search.offsets(point, search.mean), math.sqrt(n) + 2
    return z * longest / jnp.maximum(jnp.linalg.norm(z), longest)


def after_offspring(search: SurrogateCMAState, z: Array, value: Array) -> SurrogateCMAState:
    plain = search.plain.moved(sigma=search.sigma)  # which the bounds may have limited
    turns = replace(search.turns, wait=search.turns.wait - jnp.int32(value < jnp.inf))
    plain = select(search.started, plain.add(z, value), plain)
    return _following(replace(search, turns=turns, started=jnp.array(True)), plain)


def after_step(
    search: SurrogateCMAState, success: Array, stalls: Array, batch: int
) -> SurrogateCMAState:
    """Resize the trust region. If the model's turn is over, CMA-ES goes on from its best point."""
    n = len(search.mean)
    change = jnp.where(
        success,
        jnp.log(jnp.clip(_REACH * jnp.linalg.norm(search.step), _LEAST_CHANGE, _MOST_CHANGE)),
        -_SHRINK * math.sqrt(batch) / math.sqrt(n),
    )
    search = replace(
        search,
        sigma=search.sigma * jnp.exp(change),
        prior=search.prior._replace(log_length=search.prior.log_length - change),
        turns=search.turns.after_step(success, stalls, n),
    )
    plain = replace(search.plain.moved(mean=search.mean), count=jnp.int32(0))
    over = replace(search, prior=taylor.Prior.initial(search.mean.dtype))
    return select(search.guided, search, _following(over, plain))


def plan(search: SurrogateCMAState, luck: Array) -> SurrogateCMAState:
    """Fit the model round the archive's best point, choose the next step and adapt C."""
    points, values = search.archive.oldest_first()
    centre = points[jnp.argmin(values)]
    offsets = search.offsets(points, centre)
    model, prior = taylor.fit(offsets, values - jnp.min(values), search.prior, luck)
    step, curvatures, axes = trust_region.descend(model)
    rounding = trust_region.rounding(curvatures, axes, _ROUNDING_RATE)
    covariance = replace(search.covariance, pending=rounding).refactorise(True)
    step = solve_lower(covariance.factor, search.covariance.colour(step))  # in the new metric
    return replace(search, mean=centre, covariance=covariance, step=step, prior=prior)
