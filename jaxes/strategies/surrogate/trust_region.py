"""Minimises a quadratic model within the unit ball, and finds the metric that makes it rounder."""

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import dot, eigh
from jaxes.strategies.surrogate.taylor import Quadratic

_MAX_STRETCH = 3.0  # In `rounding`, a log curvature counts as at most this far from their mean.
_PINNING = 1e3  # The penalty for crossing a plane is this many times as stiff as the model.
_PASSES = 6  # `step_within` takes this many passes to find the planes that hold the step back.


def quadratic_step(gradient: Array, curvatures: Array) -> Array:
    """Return roughly the p with ‖p‖ ≤ 1 that minimises Σ gradient·p + curvatures·p²/2.

    The curvatures are raised until none is negative. The result is the least damped Newton step, on
    a grid of dampings, that fits into the ball.
    """
    convex = curvatures - jnp.minimum(jnp.min(curvatures), 0)
    dampings = jnp.linalg.norm(gradient) * jnp.geomspace(1e-7, 1, 64, dtype=gradient.dtype)
    steps = -gradient[None] / (convex[None] + dampings.at[0].set(0)[:, None])
    first_inside = jnp.argmax((jnp.sum(steps**2, axis=1) <= 1).at[-1].set(True))
    return jnp.nan_to_num(steps[first_inside])


def descend(model: Quadratic) -> tuple[Array, Array, Array]:
    """Return the step within the unit ball, and the Hessian's eigenvalues and eigenvectors."""
    curvatures, axes = eigh(model.hessian)
    return dot(axes, quadratic_step(dot(model.gradient, axes), curvatures)), curvatures, axes


def step_within(model: Quadratic, planes: Array) -> tuple[Array, Array]:
    """Return the step p that also keeps to the `planes`, and the *force* on each plane.

    Each row (normal, limit) of `planes` asks for normal·p ≤ limit, and its normal has the length 1
    or 0. Each pass adds a stiff quadratic penalty for the planes that the previous pass crossed. A
    plane's force is the slope of its penalty, which estimates its Lagrange multiplier.
    """
    normals = planes[:, :-1]
    limits = planes[:, -1]
    stiffness = _PINNING * (jnp.linalg.norm(model.hessian) + jnp.linalg.norm(model.gradient))

    def one_pass(_: Array, previous: tuple[Array, Array]) -> tuple[Array, Array]:
        forces = previous[1]
        pull = normals.T * jnp.where(forces > 0, stiffness, 0)[None]
        held = Quadratic(model.gradient - dot(pull, limits), model.hessian + dot(pull, normals))
        step = descend(held)[0]
        return step, stiffness * jnp.maximum(dot(normals, step) - limits, 0)

    zeros = jnp.zeros_like(model.gradient), jnp.zeros_like(limits)
    return lax.fori_loop(0, _PASSES, one_pass, zeros)


def rounding(log_curvatures: Array, axes: Array, rate: float) -> Array:
    """Return the factor on C that makes the model rounder: the Hessian to the power −`rate`.

    The factor is scaled to the determinant 1, and its change along each of the `axes` is limited.
    """
    logs = jnp.clip(log_curvatures - jnp.mean(log_curvatures), -_MAX_STRETCH, _MAX_STRETCH)
    return dot(axes * jnp.exp(-rate * (logs - jnp.mean(logs)))[None], axes.T)
