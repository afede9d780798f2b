"""The planes that bound the model's step: the box, the constraints, and where evaluations fail.

A plane is a row (normal, limit), for normal·step ≤ limit. Its normal has length 1, or 0 for none.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import cholesky, dot, solve_lower, solve_upper
from jaxes.space.space import Space
from jaxes.strategies.surrogate.fitting import Fit
from jaxes.strategies.surrogate.state import Duals, ModelState
from jaxes.strategies.surrogate.taylor import Quadratic
from jaxes.strategies.surrogate.trust_region import step_within
from jaxes.utils.batching import when

_RETREAT = 0.7  # of the radius: the most by which a plane sends the step back
_INSIDE = 0.02  # of the radius: so far inside it aims without noise, where the answer is a sample
_STIFFNESS = 1.0  # of the merit: a violation by one radius costs about as much as the model varies
_DEAREST = 100.0  # a multiplier, over the slope of the objective in units of the constraint's
_NEWTON_STEPS, _RIDGE = 10, 0.01  # of the logistic regression
_CAUTION = 4.0  # the weight of a failure beside a success
_NEAR = 3.0  # radii, beyond which a point says less of the edge
_UNEXPLAINED = 0.5  # an edge that leaves this share of the errors is none: the failures are chance
_BLOWN = 30.0  # an outlier that is too high by so many deviations counts as a failure
_NEIGHBOURS = 2  # failures nearer than any success, that put the centre among the failures


def _planes(slopes: Array, limits: Array) -> Array:
    lengths = jnp.linalg.norm(slopes, axis=1, keepdims=True)
    planes = jnp.hstack([slopes / lengths, jnp.clip(limits[:, None] / lengths, -_RETREAT, 2)])
    return jnp.where(jnp.all(jnp.isfinite(planes), axis=1, keepdims=True), planes, 0)


def failing_edge(search: ModelState, centre: Array, step: Array) -> tuple[Array, Array]:
    """The plane between the failures and the successes, and whether failures block the way.

    They do if the `step` crosses that plane, or if the centre lies among them.
    """
    both = search.rows, search.failures
    known = jnp.concatenate([rows.values for rows in both]) < jnp.inf
    blown = (search.rows.doubts > 0) & (search.rows.residuals > _BLOWN * search.noise.deviation)
    fails = jnp.concatenate([blown, jnp.ones(len(search.failures), bool)])

    def found(_: tuple) -> tuple[Array, Array]:
        offsets = search.offsets(jnp.vstack([rows.points for rows in both]), centre)
        squares = jnp.where(known, jnp.sum(offsets**2, axis=1), jnp.inf)
        edge, near = _separating(offsets, squares, fails), squares < _NEAR**2
        among = jnp.sum(squares < jnp.min(jnp.where(fails, jnp.inf, squares))) >= _NEIGHBOURS
        among |= jnp.sum(near & fails) > jnp.sum(near & ~fails)
        return edge, among | (dot(edge[:-1], step) > edge[-1])

    none = jnp.zeros(len(centre) + 1, centre.dtype), jnp.array(False)
    return when(jnp.any(known & fails), found, none)


def _separating(offsets: Array, squares: Array, fails: Array) -> Array:
    """By a logistic regression. A row whose squared distance is not finite does not count."""
    known, labels = squares < jnp.inf, fails.astype(offsets.dtype)
    weights = jnp.where(known, (1 + (_CAUTION - 1) * labels) / (1 + squares / _NEAR**2), 0)
    features = jnp.column_stack([offsets, -jnp.ones_like(squares)]) / jnp.sqrt(1 + squares)[:, None]
    features = jnp.where(known[:, None], features, 0)
    eye = jnp.eye(features.shape[1], dtype=offsets.dtype)

    def improve(_: Array, plane: Array) -> Array:
        chances = jax.nn.sigmoid(dot(features, plane))
        hessian = dot(features.T * (weights * chances * (1 - chances))[None], features)
        root = cholesky(hessian + _RIDGE * eye)
        gradient = dot(weights * (chances - labels), features) + _RIDGE * plane
        return plane - solve_upper(root, solve_lower(root, gradient))

    plane = lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(eye[0]))
    errors = jnp.sum(jnp.where((dot(features, plane) > 0) != fails, weights, 0))
    blind = jnp.minimum(dot(weights, labels), dot(weights, 1 - labels))
    return jnp.where(errors < _UNEXPLAINED * blind, _planes(plane[None, :-1], plane[-1:])[0], 0)


def bounded_step(
    search: ModelState, centre: Array, fit: Fit, free: Array, edge: Array, space: Space
) -> tuple[Array, Duals | None]:
    """The model's step, which would be `free` without planes; and the constraints' new duals."""
    model, duals, planes = fit.model, search.duals, edge[None]
    axes = search.radius * search.covariance.factor  # the slope of each coordinate
    if space.box is not None:
        lower, upper = (side / space.scale - centre for side in (space.box.lower, space.box.upper))
        planes = jnp.vstack([_planes(axes, upper), _planes(-axes, -lower), planes])
    if duals is not None and fit.slopes is not None:
        inside = jnp.where(search.noise.seen, jnp.zeros_like(search.sigma), _INSIDE)
        room = -duals.levels - inside * jnp.linalg.norm(fit.slopes, axis=1)
        planes = jnp.vstack([_planes(fit.slopes, room), planes])
        pull = dot(duals.multipliers, fit.slopes) * jnp.exp(-fit.log_unit)
        model = model._replace(gradient=model.gradient - jnp.nan_to_num(pull))

    crosses = jnp.any(dot(planes[:, :-1], free) > planes[:, -1])
    step, forces = when(
        True if duals else crosses,
        lambda _: step_within(model, planes),
        (free, jnp.zeros_like(planes[:, 0])),
    )
    if duals is not None and fit.slopes is not None:
        duals = _updated_duals(duals, model, fit, forces[: len(duals.levels)])
    if space.has_integers:
        step = _rounded(search, centre, step, model, planes, space)
    return step, duals


def _rounded(
    search: ModelState, centre: Array, step: Array, model: Quadratic, planes: Array, space: Space
) -> Array:
    """The integers of `step` are rounded, and the other coordinates make the best of that."""
    assert space.scales is not None
    axes = search.radius * search.covariance.factor
    whole, end = space.scales.integer, space.unfolded((centre + dot(axes, step)) * space.scale)
    jump = search.offsets(jnp.where(whole, space.true_place(end), centre), centre)
    pins = _planes(jnp.where(whole[:, None], axes, 0), jnp.zeros_like(centre))
    planes = jnp.vstack([pins, -pins, planes.at[:, -1].add(-dot(planes[:, :-1], jump))])
    model = model._replace(gradient=model.gradient + dot(model.hessian, jump))
    return jump + step_within(model, planes)[0]


def _updated_duals(old: Duals, model: Quadratic, fit: Fit, forces: Array) -> Duals:
    assert fit.slopes is not None
    steepness, lengths = jnp.linalg.norm(model.gradient), jnp.linalg.norm(fit.slopes, axis=1)
    unit = jnp.exp(fit.log_unit) / lengths
    multipliers = jnp.minimum(forces, _DEAREST * steepness) * unit
    weights = _STIFFNESS * (steepness + jnp.linalg.norm(model.hessian)) * unit / lengths
    sound = jnp.isfinite(multipliers) & jnp.isfinite(weights)
    return replace(
        old, multipliers=jnp.where(sound, multipliers, 0), weights=jnp.where(sound, weights, 0)
    )
