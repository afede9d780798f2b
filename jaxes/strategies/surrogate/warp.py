"""The *warp*: a monotone map of the values, chosen so that the model predicts them well.

A warp undoes a power, such as the root in ‖x‖. That gives back some of the invariance that a
strategy loses when it uses values instead of ranks.

A warp is stored as the pair (ln δ, ln p) of its offset and its power. With p = 1 it leaves the
values as they are, so a pair of zeros stands for no warp.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.linalg import dot

_LOW = np.array([-12, -1.8])  # The lower bounds on (ln δ, ln p).
_HIGH = np.array([4, 1.8])  # The upper bounds.
# The search for a warp starts from the best of these, or from the last warp.
_GRID = np.array(
    [(d, p) for d in (-6, -3, -1, 1, 3) for p in np.log([1 / 4, 1 / 2, 2 / 3, 1.4, 2, 4])]
)
_NEWTON_STEPS = 3  # The search then takes this many Gauss–Newton steps.
_STEP_LENGTHS = np.array([0, 0.2, 0.5, 1, 2])  # Each step is tried at these multiples.


def warp(excess: Array, warps: Array) -> tuple[Array, Array]:
    """Return δ·((1 + excess/δ)^p − 1)/p and the logarithm of its slope.

    Both results have a column for each row of `warps`. A negative excess stays as it is. If the
    values are a power of a quadratic, the right δ is how far the level lies above the minimum.
    """
    offset, power = jnp.exp(warps).T[:, None]
    log_base = jnp.log1p(jnp.maximum(excess, 0)[:, None] / offset)
    below = jnp.minimum(excess, 0)
    return below[:, None] + offset / power * jnp.expm1(power * log_base), (power - 1) * log_base


def likeliest_warp(residuals: Callable[[Array], Array], last: Array, margin: Array) -> Array:
    """Return the warp with the least *misfit*, the logarithm of its summed squared residuals.

    A grid finds the valley, and Gauss–Newton steps follow it.

    Args:
        residuals: A function that returns a column of residuals for each row of warps.
        last: The warp of the last fit, which is tried together with the grid.
        margin: By how much a warp must lower the misfit. Otherwise the result is no warp.
    """
    dtype = last.dtype
    nudge = float(jnp.finfo(dtype).eps) ** (1 / 3)

    def misfits_of(warps: Array) -> Array:
        misfit = jnp.log(jnp.sum(residuals(warps) ** 2, axis=0))
        return jnp.where(jnp.isnan(misfit), jnp.inf, misfit)

    def improve(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take one step from `best`, which holds a warp and its misfit."""
        # The residuals at the warp and at a nudge of each parameter give finite differences.
        nearby = residuals(best[0][None] + nudge * jnp.eye(3, 2, -1, dtype=dtype))
        nearby /= jnp.linalg.norm(nearby[:, 0])
        jacobian = (nearby[:, 1:] - nearby[:, :1]) / nudge

        # Cramer's rule solves the damped normal equations [[a, b], [b, c]]·step = −[u, v].
        (a, b), (_, c) = dot(jacobian.T, jacobian) + 0.01 * jnp.eye(2, dtype=dtype)
        u, v = dot(nearby[:, 0], jacobian)
        step = jnp.nan_to_num(jnp.stack([b * v - c * u, b * u - a * v]) / (a * c - b * b))
        warps = best[0][None] + _STEP_LENGTHS.astype(dtype)[:, None] * step[None]
        warps = jnp.clip(warps, _LOW.astype(dtype)[None], _HIGH.astype(dtype)[None])
        misfits = misfits_of(warps)
        return warps[jnp.argmin(misfits)], jnp.min(misfits)

    no_warp = jnp.zeros_like(last)
    starts = jnp.vstack([no_warp, last, _GRID.astype(dtype)])
    misfits = misfits_of(starts)
    start = starts[1 + jnp.argmin(misfits[1:])], jnp.min(misfits[1:])
    best, misfit = lax.fori_loop(0, _NEWTON_STEPS, improve, start)
    return jnp.where(misfit + margin < misfits[0], best, no_warp)
