"""The planes that bound the model's step: the box, the constraints, and where evaluations fail.

A plane is an array (normal, limit) of N + 1 numbers, and allows the steps with normal·step ≤ limit.
Its normal has the length 1. An array of zeros stands for no plane, since it allows every step.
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

_RETREAT = 0.7  # A plane that the centre violates sends the step back by at most this many radii.

# Without noise the answer is a sample, which must be feasible. So the step then aims this many
# radii inside each constraint.
_INSIDE = 0.02
# The penalty for violating a constraint by one radius is about this times the model's variation.
_STIFFNESS = 1.0
# A multiplier is at most this many times the objective's slope over the constraint's slope.
_DEAREST = 100.0

# A logistic regression finds the *edge*, the plane between the failures and the successes.
_NEWTON_STEPS = 10  # The regression takes this many Newton steps.
_RIDGE = 0.01  # The weight of its penalty on the squares of the coefficients.
_CAUTION = 4.0  # The weight of a failure, where a success has the weight 1.
_NEAR = 3.0  # A point that lies further away than this many radii says less about the edge.
# An edge that leaves this share of the errors of a constant guess is dropped. The failures are then
# taken for chance.
_UNEXPLAINED = 0.5
_BLOWN = 30.0  # An outlier counts as a failure if it is too high by this many deviations of noise.
_NEIGHBOURS = 2  # The centre lies among the failures if this many are nearer than any success.


def _planes(slopes: Array, limits: Array) -> Array:
    """Return the planes for slopes·step ≤ limits. One that is not finite becomes zeros."""
    lengths = jnp.linalg.norm(slopes, axis=1, keepdims=True)
    planes = jnp.hstack([slopes / lengths, jnp.clip(limits[:, None] / lengths, -_RETREAT, 2)])
    return jnp.where(jnp.all(jnp.isfinite(planes), axis=1, keepdims=True), planes, 0)


def failing_edge(search: ModelState, centre: Array, step: Array) -> tuple[Array, Array]:
    """Return the plane between the failures and the successes, and whether failures block the way.

    Failures block the way if the `step` crosses that plane, or if the centre lies among them.
    """
    tables = search.rows, search.failures
    known = jnp.concatenate([rows.values for rows in tables]) < jnp.inf
    too_high = (search.rows.doubts > 0) & (search.rows.residuals > _BLOWN * search.noise.deviation)
    fails = jnp.concatenate([too_high, jnp.ones(len(search.failures), bool)])

    def fit_edge(_: tuple) -> tuple[Array, Array]:
        offsets = search.offsets(jnp.vstack([rows.points for rows in tables]), centre)
        squares = jnp.where(known, jnp.sum(offsets**2, axis=1), jnp.inf)
        edge = _separating(offsets, squares, fails)
        near = squares < _NEAR**2
        nearest_success = jnp.min(jnp.where(fails, jnp.inf, squares))
        among_failures = jnp.sum(squares < nearest_success) >= _NEIGHBOURS
        among_failures |= jnp.sum(near & fails) > jnp.sum(near & ~fails)
        return edge, among_failures | (dot(edge[:-1], step) > edge[-1])

    no_edge = jnp.zeros(len(centre) + 1, centre.dtype), jnp.array(False)
    return when(jnp.any(known & fails), fit_edge, no_edge)


def _separating(offsets: Array, squares: Array, fails: Array) -> Array:
    """Return the plane that a logistic regression finds, or zeros if it explains too little.

    Args:
        offsets: The vectors from the centre to the points.
        squares: Their squared lengths. A point for which this is not finite does not count.
        fails: Which of the points have failed.
    """
    known = squares < jnp.inf
    labels = fails.astype(offsets.dtype)
    weights = jnp.where(known, (1 + (_CAUTION - 1) * labels) / (1 + squares / _NEAR**2), 0)
    features = jnp.column_stack([offsets, -jnp.ones_like(squares)]) / jnp.sqrt(1 + squares)[:, None]
    features = jnp.where(known[:, None], features, 0)
    eye = jnp.eye(features.shape[1], dtype=offsets.dtype)

    def newton_step(_: Array, plane: Array) -> Array:
        chances = jax.nn.sigmoid(dot(features, plane))
        hessian = dot(features.T * (weights * chances * (1 - chances))[None], features)
        root = cholesky(hessian + _RIDGE * eye)
        gradient = dot(weights * (chances - labels), features) + _RIDGE * plane
        return plane - solve_upper(root, solve_lower(root, gradient))

    plane = lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.zeros_like(eye[0]))
    errors = jnp.sum(jnp.where((dot(features, plane) > 0) != fails, weights, 0))
    errors_of_guess = jnp.minimum(dot(weights, labels), dot(weights, 1 - labels))
    explains = errors < _UNEXPLAINED * errors_of_guess
    return jnp.where(explains, _planes(plane[None, :-1], plane[-1:])[0], 0)


def bounded_step(
    search: ModelState, centre: Array, fit: Fit, free: Array, edge: Array, space: Space
) -> tuple[Array, Duals | None]:
    """Return the model's step within all planes, and the new variables of the constraints.

    Args:
        search: The search after the fit.
        centre: The point from which the step starts.
        fit: The model.
        free: The step that the model would take if there were no planes.
        edge: The plane from `failing_edge`.
        space: The search space, which has the bounds and marks the integers.
    """
    model = fit.model
    duals = search.duals
    planes = edge[None]
    axes = search.radius * search.covariance.factor  # Row i is the gradient of coordinate i.
    if space.box is not None:
        lower, upper = (side / space.scale - centre for side in (space.box.lower, space.box.upper))
        planes = jnp.vstack([_planes(axes, upper), _planes(-axes, -lower), planes])
    if duals is not None and fit.slopes is not None:
        inside = jnp.where(search.noise.seen, jnp.zeros_like(search.sigma), _INSIDE)
        room = -duals.levels - inside * jnp.linalg.norm(fit.slopes, axis=1)
        planes = jnp.vstack([_planes(fit.slopes, room), planes])
        # The fit is one of the Lagrangian. The step keeps its Hessian, but needs the gradient of
        # the objective alone, since the planes stand for the constraints.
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
    """Round the integers at the end of `step`, and then choose the other coordinates again."""
    assert space.scales is not None
    axes = search.radius * search.covariance.factor
    is_integer = space.scales.integer
    end = space.unfolded((centre + dot(axes, step)) * space.scale)
    jump = search.offsets(jnp.where(is_integer, space.as_evaluated(end), centre), centre)

    # A second step starts from the end of that jump. Two opposite planes hold each integer fixed.
    pins = _planes(jnp.where(is_integer[:, None], axes, 0), jnp.zeros_like(centre))
    planes = jnp.vstack([pins, -pins, planes.at[:, -1].add(-dot(planes[:, :-1], jump))])
    model = model._replace(gradient=model.gradient + dot(model.hessian, jump))
    return jump + step_within(model, planes)[0]


def _updated_duals(old: Duals, model: Quadratic, fit: Fit, forces: Array) -> Duals:
    """Return new multipliers from the `forces` on the constraints' planes, and new penalties."""
    assert fit.slopes is not None
    steepness = jnp.linalg.norm(model.gradient)
    lengths = jnp.linalg.norm(fit.slopes, axis=1)
    unit = jnp.exp(fit.log_unit) / lengths
    multipliers = jnp.minimum(forces, _DEAREST * steepness) * unit
    weights = _STIFFNESS * (steepness + jnp.linalg.norm(model.hessian)) * unit / lengths
    finite = jnp.isfinite(multipliers) & jnp.isfinite(weights)
    return replace(
        old, multipliers=jnp.where(finite, multipliers, 0), weights=jnp.where(finite, weights, 0)
    )
