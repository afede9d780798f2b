"""The model's steps in their trust region, and CMA-ES between its turns."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot, solve_lower
from jaxes.space.space import Space
from jaxes.strategies.surrogate import planes, trust_region
from jaxes.strategies.surrogate.fitting import fitted
from jaxes.strategies.surrogate.rows import Rows
from jaxes.strategies.surrogate.state import Answer, ModelState, Proposal
from jaxes.strategies.surrogate.turns import Plain
from jaxes.utils.pytree import select
from jaxes.wrappers import integers
from jaxes.wrappers.constraints.lagrangian import penalty

_REACH, _LEAST_CHANGE, _MOST_CHANGE = 3.0, 0.8, 2.0  # the radius after a success
_SHRINK = 0.25  # the fall of its log after a failure, times √N
_WIDENING = 0.15  # the most by which noise raises that log in one step
_ROUNDING = 0.2  # each step multiplies C by the Hessian to the power of minus this over N + 2
_CLEAR = 2.5  # deviations of the noise, by which a success is lower than the centre
_PLAUSIBLE = 10.0  # under noise a gain of more times the model's own is taken for an outlier
_BLURRED = 0.3  # of the step: samples that are wider cannot show whether it succeeds
_WIDEST = 1.5  # of sigma0, to which noise widens the samples
_DRIFT = 2.5  # deviations of the noise, by which the centre's value changes before a new average
_RECENCY = 1.5  # a centre's weight in the answer is its number to this power
_LEAD, _MOST_LEAD = 3.0, 0.6  # times the centre's drift, and times the samples' width
_TRAIL = 0.5  # the share of the rows over which that drift is taken
_JITTER = 1.3  # of an integer's least step


def following(search: ModelState, plain: Plain) -> ModelState:
    cma = plain.cma
    covariance = replace(cma.covariance, path=None)
    return replace(search, mean=cma.mean, sigma=cma.sigma, covariance=covariance, plain=plain)


def as_draw(search: ModelState, point: Array) -> Array:
    """The z that gives `point`, cut to a length that a normal draw might have."""
    n = len(point)
    z, longest = math.sqrt(n) * search.offsets(point, search.mean), math.sqrt(n) + 2
    return z * longest / jnp.maximum(jnp.linalg.norm(z), longest)


def after_offspring(search: ModelState, z: Array, value: Array) -> ModelState:
    plain = search.plain.moved(sigma=search.sigma)  # which the bounds may have limited
    turns = replace(search.turns, wait=search.turns.wait - jnp.int32(value < jnp.inf))
    plain = select(search.started, plain.add(z, value), plain)
    return following(replace(search, turns=turns), plain)


def _merits(search: ModelState, values: Array, g: Array | None) -> Array:
    if search.duals is None or g is None:
        return values
    merits = values + penalty(g, search.duals.multipliers, search.duals.weights)
    return jnp.where(values < jnp.inf, jnp.nan_to_num(merits), jnp.inf)


def _lowest(search: ModelState) -> Rows:
    """The best row, by its value without the noise."""
    rows = search.rows
    rows = replace(rows, values=jnp.where(rows.doubts > 0, jnp.inf, rows.values - rows.residuals))
    return rows[jnp.argmin(_merits(search, rows.values, rows.g))]


def recentred(
    search: ModelState, new: Rows, first: Array, space: Space
) -> tuple[ModelState, Array, Array]:
    """After the `new` rows: the search round its next centre, that point, and whether they succeed.

    It is the lowest row if there is no noise, in the `first` step of a turn, and where failures
    block the way.
    """
    noise, duals, proposal = search.noise, search.duals, search.proposal
    merits, g = _merits(search, new.values, new.g), None if duals is None else duals.levels
    here = _merits(search, search.level[None], None if g is None else g[None])[0]
    gain = here - jnp.min(merits)
    success = (gain > _CLEAR * noise.deviation) & (
        ~noise.seen | (gain < _PLAUSIBLE * proposal.gain)
    )

    # Without a success it follows the model for as far as the samples reach.
    share = jnp.minimum(1, proposal.width / jnp.linalg.norm(proposal.step))
    share = jnp.where(jnp.min(merits) < jnp.inf, jnp.nan_to_num(share), 0)
    end = search.mean + share * search.radius * search.covariance.colour(proposal.step)
    walked = Rows.of(space.folded(end) / space.scale, search.level, g)
    centre = select(success, new[jnp.argmin(merits)], walked)
    centre = select(noise.seen & ~first & ~proposal.blocked, centre, _lowest(search))
    search = replace(
        search,
        mean=space.unfolded(centre.points * space.scale),
        level=centre.values,
        noise=noise.shifted(centre.values - search.level),
        duals=None if duals is None or centre.g is None else replace(duals, levels=centre.g),
    )
    return search, centre.points, success


def after_step(
    search: ModelState, length: Array, success: Array, stalls: Array, batch: int
) -> ModelState:
    """Resize the trust region. If the model's turn is over, CMA-ES goes on from its centre."""
    n, width = len(search.mean), search.proposal.width
    change = jnp.where(
        success,
        jnp.log(jnp.clip(_REACH * length, _LEAST_CHANGE, _MOST_CHANGE)),
        -_SHRINK * math.sqrt(batch) / math.sqrt(n),
    )
    widened = jnp.maximum(change, jnp.minimum(jnp.log(width), _WIDENING * math.sqrt(batch)))
    change = jnp.where(search.proposal.blocked, change, widened)  # a steep slope needs no width
    search = replace(
        search,
        sigma=search.sigma * jnp.exp(change),
        amplitudes=search.amplitudes.rescaled(change),
        turns=search.turns.after_step(success | (width > _BLURRED * length), stalls, n),
    )
    plain = replace(search.plain.moved(mean=search.mean), count=jnp.int32(0))
    return select(search.guided, search, following(search, plain))


def plan(search: ModelState, centre: Array, first: Array, space: Space) -> ModelState:
    """Fit the model round the `centre`, choose the next step and adapt C."""
    search, fit = fitted(search, centre, first)
    free, curvatures, axes = trust_region.descend(fit.model)
    edge, blocked = planes.failing_edge(search, centre, free)
    step, duals = planes.bounded_step(search, centre, fit, free, edge, space)
    gain = -dot(free, fit.model.gradient + dot(fit.model.hessian, free) / 2) * jnp.exp(fit.log_unit)
    end = centre + search.radius * search.covariance.colour(step)

    # Noise widens the samples to an equal rise along each axis, but no axis for ever.
    logs = jnp.log(abs(curvatures) + jnp.finfo(curvatures.dtype).tiny)
    log_curvature = jnp.log(jnp.mean(abs(curvatures))) + fit.log_unit
    width = search.noise.telling_width(search.amplitudes, log_curvature, search.answer.averaging)
    lengths = search.sigma * jnp.linalg.norm(search.covariance.colour(axes.T), axis=1)
    wanted = jnp.log(width) + (jnp.mean(logs) - logs) / 2
    over = jnp.maximum(wanted - jnp.log(_WIDEST * search.sigma0 / lengths), 0)
    width, old = width * jnp.exp(-jnp.mean(over)), search.covariance
    rounding = trust_region.rounding(logs + 2 * over, axes, _ROUNDING / (len(centre) + 2))
    search = replace(search, covariance=replace(old, pending=rounding).refactorise(True))

    # In the new metric, and in the strategy's coordinates
    turned = solve_lower(old.factor, search.covariance.factor)
    edge, jitter = jnp.append(dot(edge[:-1], turned), edge[-1]), search.proposal.jitter
    lead = jnp.where(blocked | jnp.any(step != free), 0, _lead(search, centre, width))
    if space.box is None:
        step = solve_lower(turned, step)
    else:
        step = search.offsets(space.unfolded(end * space.scale), search.mean)
    if space.has_integers:
        jitter = _JITTER * integers.least_steps(space, search.mean)
    proposal = Proposal(step, gain, width, lead, edge, blocked, jitter)
    safe = space.unfolded(_lowest(search).points * space.scale)
    search = replace(search, best=jnp.where(blocked & search.noise.seen, safe, search.best))
    return replace(search, proposal=proposal, duals=duals, answer=_averaged(search, first))


def _lead(search: ModelState, centre: Array, width: Array) -> Array:
    """Under noise the model's minimum stays near its rows. So in a valley the samples run ahead."""
    rows, ages = search.rows, jnp.linspace(1, 0, len(search.rows), dtype=centre.dtype)
    weights = jnp.where(rows.values < jnp.inf, jnp.exp(-ages / _TRAIL), 0)
    lead = _LEAD * search.offsets(centre, dot(weights, rows.points) / jnp.sum(weights))
    share = _MOST_LEAD * jnp.minimum(width, 1) / jnp.linalg.norm(lead)
    return jnp.nan_to_num(lead * jnp.minimum(share, 1))


def _averaged(search: ModelState, first: Array) -> Answer:
    old = search.answer
    stays = (abs(search.level - old.level) < _DRIFT * search.noise.deviation) & ~first
    point = old.point + (_RECENCY + 1) / (_RECENCY + 1 + old.count) * (search.mean - old.point)
    new = Answer(search.mean, search.level, jnp.ones_like(old.count))
    return select(stays, Answer(point, old.level, old.count + 1), new)
