"""The minimum of a model within the unit ball, and the metric that would make the model round."""

import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.linalg import cholesky, dot, eigh, solve_lower, solve_upper
from jaxes.models.taylor import Quadratic

_MAX_STRETCH = 3.0  # how far the log of a curvature counts from their mean
_PINNING, _PASSES = 1e3, 4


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


def step_within(gradient: Array, hessian: Array, normals: Array, low: Array, high: Array) -> Array:
    """About the minimum of a convex model with low ≤ normals·p ≤ high, and ‖p‖ ≤ 1.

    `normals` has rows of length 1. Each pass pins the step to the faces that it has crossed.
    """
    stiffness = _PINNING * jnp.trace(hessian)

    def one_pass(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, pinned, faces = carry
        along = dot(normals, step)
        crossed = ~pinned & ((along < low) | (along > high))
        pinned, faces = pinned | crossed, jnp.where(crossed, jnp.clip(along, low, high), faces)
        pull = normals.T * jnp.where(pinned, stiffness, 0)[None]
        factor = cholesky(hessian + dot(pull, normals))
        step = solve_upper(factor, solve_lower(factor, dot(pull, faces) - gradient))
        return step / jnp.maximum(jnp.linalg.norm(step), 1), pinned, faces

    zeros = jnp.zeros_like(gradient)
    return lax.fori_loop(0, _PASSES, one_pass, (zeros, zeros > 0, zeros))[0]


def rounding(curvatures: Array, axes: Array, rate: float) -> Array:
    """The Hessian to the power −rate, with determinant 1 and a limit on each axis's change."""
    logs = jnp.log(abs(curvatures) + jnp.finfo(axes.dtype).tiny)
    logs = jnp.clip(logs - jnp.mean(logs), -_MAX_STRETCH, _MAX_STRETCH)
    return dot(axes * jnp.exp(-rate * (logs - jnp.mean(logs)))[None], axes.T)
