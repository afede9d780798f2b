"""A *stall* is the end of a model's turn whose steps are lost in rounding."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.models.archive import Archive
from jaxes.strategies.surrogate.state import SurrogateCMAState

_ULPS = 8  # a difference of this many is taken for rounding


def _is_level(search: SurrogateCMAState, points: Array, values: Array) -> Array:
    """Whether only rounding, of its value or its place, sets each point apart from the centre."""
    lowest, centre = jnp.min(search.archive.values), search.mean[None]
    slack = _ULPS * jnp.finfo(values.dtype).eps
    same_place = jnp.all(abs(points - centre) <= slack * abs(centre), axis=1)
    return (values < jnp.inf) & (same_place | (abs(values - lowest) <= slack * abs(lowest)))


def stalls(search: SurrogateCMAState) -> Array:
    """Whether the steps are lost in rounding. Exact ties elsewhere may be a plateau instead."""
    points, values = search.archive.points, search.archive.values
    level = _is_level(search, points, values)
    uneven = jnp.any(level & (values > jnp.min(values)))
    repeated = jnp.sum(level & jnp.all(points == search.mean[None], axis=1)) > 1
    return (jnp.sum(level) > len(search.mean) + 2) & (uneven | repeated)


def stalled_here(search: SurrogateCMAState) -> Array:
    """Whether the last stall was as low as this. Along a narrow valley each turn gains a little."""
    level = _is_level(search, search.stall[None], search.stall_value[None])[0]
    return level & (jnp.min(search.archive.values) >= search.stall_value)


def stalled(search: SurrogateCMAState, again: Array) -> SurrogateCMAState:
    """Note the stall and clear the archive: the next turn is to find a minimum by itself."""
    return replace(
        search,
        archive=Archive.empty(len(search.archive.values), search.mean),
        stall=search.mean,
        stall_value=jnp.min(search.archive.values),
        num_stalls=1 + jnp.where(again, search.num_stalls, 0),
    )
