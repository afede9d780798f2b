"""A monotone map of the values, chosen so that a model predicts them well.

It undoes a power such as the root in ‖x‖, and gives back some of the invariance that a strategy
loses when it uses values in place of ranks.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.linalg import dot

# A warp is (ln δ, ln p). Its power p = 1 leaves the values as they are.
_LOW, _HIGH = np.array([-12, -1.8]), np.array([4, 1.8])
_GRID = np.array(
    [(d, p) for d in (-6, -3, -1, 1, 3) for p in np.log([1 / 4, 1 / 2, 2 / 3, 1.4, 2, 4])]
)
_NEWTON_STEPS = 3
_STEP_LENGTHS = np.array([0, 0.2, 0.5, 1, 2])


def warp(excess: Array, warps: Array) -> tuple[Array, Array]:
    """δ·((1 + excess/δ)^p − 1)/p and the log of its slope, with a column for each row of `warps`.

    If the values are a power of a quadratic, δ is how far the best one lies above the minimum.
    """
    offset, power = jnp.exp(warps).T[:, None]
    growth, below = jnp.log1p(jnp.maximum(excess, 0)[:, None] / offset), jnp.minimum(excess, 0)
    return below[:, None] + offset / power * jnp.expm1(power * growth), (power - 1) * growth


def likeliest_warp(residuals: Callable[[Array], Array], last: Array, margin: Array) -> Array:
    """The warp with the least squared `residuals`, if it beats none by `margin` in their log.

    A grid finds the valley, and Gauss–Newton steps follow it.
    """
    dtype = last.dtype
    nudge = float(jnp.finfo(dtype).eps) ** (1 / 3)

    def misfits(warps: Array) -> Array:
        misfit = jnp.log(jnp.sum(residuals(warps) ** 2, axis=0))
        return jnp.where(jnp.isnan(misfit), jnp.inf, misfit)

    def improve(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        near = residuals(best[0][None] + nudge * jnp.eye(3, 2, -1, dtype=dtype))
        near /= jnp.linalg.norm(near[:, 0])
        slopes = (near[:, 1:] - near[:, :1]) / nudge
        (a, b), (_, c) = dot(slopes.T, slopes) + 0.01 * jnp.eye(2, dtype=dtype)
        u, v = dot(near[:, 0], slopes)
        step = jnp.nan_to_num(jnp.stack([b * v - c * u, b * u - a * v]) / (a * c - b * b))
        warps = best[0][None] + _STEP_LENGTHS.astype(dtype)[:, None] * step[None]
        warps = jnp.clip(warps, _LOW.astype(dtype)[None], _HIGH.astype(dtype)[None])
        found = misfits(warps)
        return warps[jnp.argmin(found)], jnp.min(found)

    none = jnp.zeros_like(last)
    starts = jnp.vstack([none, last, _GRID.astype(dtype)])
    found = misfits(starts)
    start = starts[1 + jnp.argmin(found[1:])], jnp.min(found[1:])
    best, misfit = lax.fori_loop(0, _NEWTON_STEPS, improve, start)
    return jnp.where(misfit + margin < found[0], best, none)
