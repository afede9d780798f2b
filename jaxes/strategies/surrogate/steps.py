"""The steps of SurrogateCMA: the model's within its trust region, and those of CMA-ES between.

After a round of the model's turn, `recentred` chooses the next centre, `after_step` resizes the
trust region, and `plan` fits the model and chooses the next step. In the turn of CMA-ES, each
evaluation goes to `after_offspring`.
"""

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

# These constants adapt the trust region.
_REACH = 3.0  # After a success, the radius becomes this many times the length of the step.
_LEAST_CHANGE = 0.8  # A success multiplies the radius by at least this.
_MOST_CHANGE = 2.0  # A success multiplies the radius by at most this.
_SHRINK = 0.25  # After a step that is no success, the radius's logarithm falls by this over √N.
_WIDENING = 0.15  # Noise raises that logarithm by at most this in one step.
_ROUNDING = 0.2  # Each step multiplies C by the Hessian to the power of minus this over N + 2.

# These constants only act under noise.
_CLEAR = 2.5  # A success lies below the centre by this many standard deviations of the noise.
_PLAUSIBLE = 10.0  # A gain of over this many times the expected one is taken for an outlier.
_BLURRED = 0.3  # Samples wider than this share of the step cannot show whether it succeeds.
_WIDEST = 1.5  # Noise widens the samples up to this many times sigma0.
_DRIFT = 2.5  # A new average begins when the level has changed by this many standard deviations.
_RECENCY = 1.5  # A centre's weight in the answer is its number to this power.
_LEAD = 3.0  # The samples run ahead by this many times the centre's recent movement.
_MOST_LEAD = 0.6  # That lead is at most this share of the samples' width.
_TRAIL = 0.5  # That movement is measured over about this share of the archive.

_JITTER = 1.3  # An integer's samples are scattered by this many times its least step.


def following(search: ModelState, plain: Plain) -> ModelState:
    """Return the search with this CMA-ES, whose mean, σ and C it takes over."""
    cma = plain.cma
    covariance = replace(cma.covariance, path=None)
    return replace(search, mean=cma.mean, sigma=cma.sigma, covariance=covariance, plain=plain)


def as_draw(search: ModelState, point: Array) -> Array:
    """Return the z that gives `point`, cut to a length that a normal draw might have."""
    n = len(point)
    z = math.sqrt(n) * search.offsets(point, search.mean)
    longest = math.sqrt(n) + 2
    return z * longest / jnp.maximum(jnp.linalg.norm(z), longest)


def after_offspring(search: ModelState, z: Array, value: Array) -> ModelState:
    """Tell CMA-ES one evaluation. Unless that failed, the model's next turn comes nearer."""
    plain = search.plain.moved(sigma=search.sigma)  # The bounds may have limited the search's σ.
    turns = replace(search.turns, wait=search.turns.wait - jnp.int32(value < jnp.inf))
    plain = select(search.started, plain.add(z, value), plain)  # x0 is no offspring.
    return following(replace(search, turns=turns), plain)


def _merits(search: ModelState, values: Array, g: Array | None) -> Array:
    """Return what points are compared by: the augmented Lagrangian, or else the plain values."""
    if search.duals is None or g is None:
        return values
    merits = values + penalty(g, search.duals.multipliers, search.duals.weights)
    return jnp.where(values < jnp.inf, jnp.nan_to_num(merits), jnp.inf)


def _lowest(search: ModelState) -> Rows:
    """Return the archive's best row that is no outlier, with the noise taken out of its value."""
    rows = search.rows
    rows = replace(rows, values=jnp.where(rows.doubts > 0, jnp.inf, rows.values - rows.residuals))
    return rows[jnp.argmin(_merits(search, rows.values, rows.g))]


def recentred(
    search: ModelState, new: Rows, first: Array, space: Space
) -> tuple[ModelState, Array, Array]:
    """Move the centre after a round.

    The next centre is the archive's best point if there is no noise, if this is the `first` step of
    a turn, or if failures block the way. Otherwise it is the best of the `new` rows if that is a
    clear success, and else a point along the model's step.

    Returns:
        The search around its next centre, that centre in the archive's coordinates, and whether
        the round was a success.
    """
    noise = search.noise
    duals = search.duals
    proposal = search.proposal
    merits = _merits(search, new.values, new.g)
    g = None if duals is None else duals.levels
    centre_merit = _merits(search, search.level[None], None if g is None else g[None])[0]
    gain = centre_merit - jnp.min(merits)
    is_plausible = ~noise.seen | (gain < _PLAUSIBLE * proposal.gain)
    success = (gain > _CLEAR * noise.deviation) & is_plausible

    # Without a success, the centre follows the model's step for as far as the samples reach.
    share = jnp.minimum(1, proposal.width / jnp.linalg.norm(proposal.step))
    share = jnp.where(jnp.min(merits) < jnp.inf, jnp.nan_to_num(share), 0)
    end = search.mean + share * search.radius * search.covariance.colour(proposal.step)
    along_step = Rows.of(space.folded(end) / space.scale, search.level, g)
    centre = select(success, new[jnp.argmin(merits)], along_step)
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
    """Resize the trust region. If the model's turn is over, let CMA-ES go on from the centre.

    Args:
        search: The search around its new centre.
        length: The length of the step that was tried, in units of the radius.
        success: Whether the step was a success.
        stalls: Whether the model's steps are lost in rounding.
        batch: The number of points in a round.
    """
    n = len(search.mean)
    width = search.proposal.width
    log_change = jnp.where(
        success,
        jnp.log(jnp.clip(_REACH * length, _LEAST_CHANGE, _MOST_CHANGE)),
        -_SHRINK * math.sqrt(batch) / math.sqrt(n),
    )
    # The region makes room for the width that noise calls for. Beside failures it need not, since
    # the slope there is steep enough to show in narrow samples.
    widened = jnp.maximum(log_change, jnp.minimum(jnp.log(width), _WIDENING * math.sqrt(batch)))
    log_change = jnp.where(search.proposal.blocked, log_change, widened)
    search = replace(
        search,
        sigma=search.sigma * jnp.exp(log_change),
        amplitudes=search.amplitudes.rescaled(log_change),
        turns=search.turns.after_step(success | (width > _BLURRED * length), stalls, n),
    )
    plain = replace(search.plain.moved(mean=search.mean), count=jnp.int32(0))
    return select(search.guided, search, following(search, plain))


def plan(search: ModelState, centre: Array, first: Array, space: Space) -> ModelState:
    """Fit the model around the `centre`, choose the next step, and adapt C to the model's Hessian.

    `first` says whether this is the first step of the model's turn.
    """
    # The free step ignores the planes of the bounds, the constraints and the failures.
    search, fit = fitted(search, centre, first)
    free, curvatures, axes = trust_region.descend(fit.model)
    edge, blocked = planes.failing_edge(search, centre, free)
    step, duals = planes.bounded_step(search, centre, fit, free, edge, space)
    gain = -dot(free, fit.model.gradient + dot(fit.model.hessian, free) / 2) * jnp.exp(fit.log_unit)
    end = centre + search.radius * search.covariance.colour(step)

    # Noise widens the samples until the values rise equally along each of the Hessian's axes. A
    # flat axis would widen for ever, so one that exceeds the limit counts as more curved.
    logs = jnp.log(abs(curvatures) + jnp.finfo(curvatures.dtype).tiny)
    log_curvature = jnp.log(jnp.mean(abs(curvatures))) + fit.log_unit
    width = search.noise.telling_width(search.amplitudes, log_curvature, search.answer.averaging)
    lengths = search.sigma * jnp.linalg.norm(search.covariance.colour(axes.T), axis=1)
    log_widths = jnp.log(width) + (jnp.mean(logs) - logs) / 2
    log_overshoot = jnp.maximum(log_widths - jnp.log(_WIDEST * search.sigma0 / lengths), 0)
    width = width * jnp.exp(-jnp.mean(log_overshoot))
    old = search.covariance
    rounding = trust_region.rounding(logs + 2 * log_overshoot, axes, _ROUNDING / (len(centre) + 2))
    search = replace(search, covariance=replace(old, pending=rounding).refactorise(True))

    # Express the proposal in the metric of the new C. The model sees points within the bounds, so
    # with bounds the step's end must also be unfolded into the strategy's coordinates.
    new_to_old = solve_lower(old.factor, search.covariance.factor)
    edge = jnp.append(dot(edge[:-1], new_to_old), edge[-1])
    lead = jnp.where(blocked | jnp.any(step != free), 0, _lead(search, centre, width))
    if space.box is None:
        step = solve_lower(new_to_old, step)
    else:
        step = search.offsets(space.unfolded(end * space.scale), search.mean)
    jitter = search.proposal.jitter
    if space.has_integers:
        jitter = _JITTER * integers.least_steps(space, search.mean)
    proposal = Proposal(step, gain, width, lead, edge, blocked, jitter)

    # Beside failures, only a point that has been evaluated is safe to recommend.
    safe = space.unfolded(_lowest(search).points * space.scale)
    search = replace(search, best=jnp.where(blocked & search.noise.seen, safe, search.best))
    return replace(search, proposal=proposal, duals=duals, answer=_averaged(search, first))


def _lead(search: ModelState, centre: Array, width: Array) -> Array:
    """Return how far the samples run ahead, in the direction in which the centre has been moving.

    Under noise the model's minimum stays near the archive's points. Without a lead, the centre
    would therefore only creep along a valley.
    """
    rows = search.rows
    ages = jnp.linspace(1, 0, len(search.rows), dtype=centre.dtype)
    weights = jnp.where(rows.values < jnp.inf, jnp.exp(-ages / _TRAIL), 0)
    lead = _LEAD * search.offsets(centre, dot(weights, rows.points) / jnp.sum(weights))
    share = _MOST_LEAD * jnp.minimum(width, 1) / jnp.linalg.norm(lead)
    return jnp.nan_to_num(lead * jnp.minimum(share, 1))


def _averaged(search: ModelState, first: Array) -> Answer:
    """Add the centre to the answer, or begin a new mean if the level has changed or a turn begins.

    Without noise, every centre begins a new mean.
    """
    old = search.answer
    continues = (abs(search.level - old.level) < _DRIFT * search.noise.deviation) & ~first
    point = old.point + (_RECENCY + 1) / (_RECENCY + 1 + old.count) * (search.mean - old.point)
    begun_anew = Answer(search.mean, search.level, jnp.ones_like(old.count))
    return select(continues, Answer(point, old.level, old.count + 1), begun_anew)
