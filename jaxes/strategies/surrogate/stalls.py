"""Detects *stalls*, in which the model's steps are lost in rounding.

A stall ends the model's turn. Several stalls in succession at one level end the run.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.strategies.surrogate.state import ModelState

_ULPS = 8  # A difference of up to this many units in the last place is taken for rounding.


def _is_level(search: ModelState, centre: Array, points: Array, values: Array) -> Array:
    """Mark the points whose value or whose position differs from the centre's only by rounding."""
    slack = _ULPS * jnp.finfo(values.dtype).eps
    same_point = jnp.all(abs(points - centre[None]) <= slack * abs(centre)[None], axis=1)
    same_value = abs(values - search.level) <= slack * abs(search.level)
    return (values < jnp.inf) & (same_point | same_value)


def stalls(search: ModelState, centre: Array) -> Array:
    """Return whether the model has stalled, which never happens under noise.

    More than N + 2 points must differ from the centre only by rounding. Exact ties at other points
    may be a plateau instead. So one of those values must differ, or the centre must have recurred.
    """
    points = search.rows.points
    values = search.rows.values
    is_level = _is_level(search, centre, points, values)
    uneven = jnp.any(is_level & (values != search.level))
    repeated = jnp.sum(is_level & jnp.all(points == centre[None], axis=1)) > 1
    return (jnp.sum(is_level) > len(centre) + 2) & (uneven | repeated) & ~search.noise.seen


def stalled(search: ModelState, centre: Array) -> ModelState:
    """Record a stall, and empty the archive so that the next turn must find a minimum by itself.

    The count of stalls goes on only if this one matches the last and is no lower. Along a narrow
    valley each turn gains a little, and the run should then continue.
    """
    again = _is_level(search, centre, search.stall[None], search.stall_value[None])[0]
    again &= search.level >= search.stall_value
    return replace(
        search,
        rows=search.rows.newest(0),
        stall=centre,
        stall_value=search.level,
        num_stalls=1 + jnp.where(again, search.num_stalls, 0),
    )
