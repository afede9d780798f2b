"""A *stall* is the end of a model's turn whose steps are lost in rounding."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.strategies.surrogate.state import ModelState

_ULPS = 8  # a difference of this many is taken for rounding


def _is_level(search: ModelState, centre: Array, points: Array, values: Array) -> Array:
    """Whether only rounding, of its value or its place, sets each point apart from the centre."""
    slack = _ULPS * jnp.finfo(values.dtype).eps
    same_place = jnp.all(abs(points - centre[None]) <= slack * abs(centre)[None], axis=1)
    same_value = abs(values - search.level) <= slack * abs(search.level)
    return (values < jnp.inf) & (same_place | same_value)


def stalls(search: ModelState, centre: Array) -> Array:
    """Whether the steps are lost in rounding. Exact ties elsewhere may be a plateau instead."""
    points, values = search.rows.points, search.rows.values
    level = _is_level(search, centre, points, values)
    uneven = jnp.any(level & (values != search.level))
    repeated = jnp.sum(level & jnp.all(points == centre[None], axis=1)) > 1
    return (jnp.sum(level) > len(centre) + 2) & (uneven | repeated) & ~search.noise.seen


def stalled(search: ModelState, centre: Array) -> ModelState:
    """Note the stall and clear the rows: the next turn is to find a minimum by itself.

    It counts if the last was as low. Along a narrow valley each turn gains a little.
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
