"""The minimum of a model within the unit ball, and the metric that would make the model round."""

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import dot, eigh
from jaxes.strategies.surrogate.taylor import Quadratic

_MAX_STRETCH = 3.0  # how far the log of a curvature counts from their mean
_PINNING, _PASSES = 1e3, 6


def quadratic_step(gradient: Array, curvatures: Array) -> Array:
    """About the p with ‖p‖ ≤ 1 that minimises gradient·p + curvatures·p²/2."""
    convex = curvatures - jnp.minimum(jnp.min(curvatures), 0)
    dampings = jnp.linalg.norm(gradient) * jnp.geomspace(1e-7, 1, 64, dtype=gradient.dtype)
    steps = -gradient[None] / (convex[None] + dampings.at[0].set(0)[:, None])
    first = jnp.argmax((jnp.sum(steps**2, axis=1) <= 1).at[-1].set(True))
    return jnp.nan_to_num(steps[first])


def descend(model: Quadratic) -> tuple[Array, Array, Array]:
    """The step; and the model's curvatures, with their axes."""
    curvatures, axes = eigh(model.hessian)
    return dot(axes, quadratic_step(dot(model.gradient, axes), curvatures)), curvatures, axes


def step_within(model: Quadratic, planes: Array) -> tuple[Array, Array]:
    """The step with normal·p ≤ limit for each row (normal, limit), and the force on each plane.

    The normals have length 1 or 0. Each pass puts a stiff spring on the planes that are crossed.
    """
    normals, limits = planes[:, :-1], planes[:, -1]
    stiffness = _PINNING * (jnp.linalg.norm(model.hessian) + jnp.linalg.norm(model.gradient))

    def one_pass(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pull = normals.T * jnp.where(carry[1] > 0, stiffness, 0)[None]
        held = Quadratic(model.gradient - dot(pull, limits), model.hessian + dot(pull, normals))
        step = descend(held)[0]
        return step, stiffness * jnp.maximum(dot(normals, step) - limits, 0)

    zeros = jnp.zeros_like(model.gradient), jnp.zeros_like(limits)
    return lax.fori_loop(0, _PASSES, one_pass, zeros)


def rounding(log_curvatures: Array, axes: Array, rate: float) -> Array:
    """The Hessian to the power −rate, with determinant 1 and a limit on each axis's change."""
    logs = jnp.clip(log_curvatures - jnp.mean(log_curvatures), -_MAX_STRETCH, _MAX_STRETCH)
    return dot(axes * jnp.exp(-rate * (logs - jnp.mean(logs)))[None], axes.T)
