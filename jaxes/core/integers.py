"""Keeps a search moving on whole numbers, after pycma's lower bound on their standard deviation.

Rounding makes a plateau round each integer, on which a shrinking search would freeze. So the steps
of an integer coordinate are stretched until a few samples still reach its neighbours. The steps
of the other coordinates stay as they are.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxes.core.hooks import Hooks, S
from jaxes.core.space.space import Space

_TRYING = 0.3  # the share of samples that try a neighbour, over all integer coordinates
_WIDEST = 1 / 3  # of the box, and so of a binary variable's one step; more would wrap around
_AT_FLOOR = 1.5  # within this factor of their floor, the steps count as narrow
_TRIES = 5  # of each neighbour, on average, without a gain, after which a run ends


def _floor(space: Space, mean: Array) -> Array:
    """In the strategy's coordinates; 0 for a continuous one."""
    scales = space.scales
    assert scales is not None
    chance = _TRYING / jnp.sum(scales.integer, dtype=mean.dtype)
    deviation = jnp.minimum(-0.5 / ndtri(chance / 2), _WIDEST)
    x = jnp.exp(jnp.where(scales.log, space.folded(mean), 0))
    unit = jnp.where(scales.log, jnp.log1p(1 / x), 1)
    return jnp.where(scales.integer, deviation * unit / space.scale, 0)


def stretch(strategy: Hooks, space: Space, search: S) -> Array:
    """The factor that each coordinate's steps need."""
    mean, sigma = search.mean, search.sigma  # type: ignore[attr-defined]
    floor, reach = _floor(space, mean), sigma * strategy._spread(search)
    width = jnp.inf if space.box is None else (space.box.upper - space.box.lower) / space.scale
    wanted = jnp.maximum(jnp.minimum(reach, _WIDEST * width), floor)
    return jnp.where((floor > 0) & (reach > 0), wanted / reach, 1)


def kept_moving(strategy: Hooks, space: Space, search: S) -> S:
    """A strategy with a scale for each coordinate takes the stretch into that."""
    if not space.has_integers:
        return search
    factors = stretch(strategy, space, search)
    common = jnp.maximum(jnp.min(factors), 1)  # or with integers alone, σ would fall without end
    search = strategy._with(search, sigma=common * search.sigma)  # type: ignore[attr-defined]
    return strategy._stretched(search, factors / common) or search


def outer_stretch(strategy: Hooks, space: Space, search: S) -> Array | None:
    """For any other strategy, the factors by which its samples and its steps are stretched."""
    if not space.has_integers or strategy._stretched(search, jnp.ones_like(space.scale)):
        return None
    return jnp.where(strategy._is_searching(search), stretch(strategy, space, search), 1)


def are_narrow(space: Space, mean: Array, reach: Array, otherwise: Array) -> Array:
    """For each coordinate. `otherwise` holds for the continuous ones."""
    floor = _floor(space, mean)
    return jnp.where(floor > 0, reach < _AT_FLOOR * floor, otherwise)


def patience(space: Space) -> Array:
    """The evaluations in which each neighbour is tried a few times."""
    assert space.scales is not None
    return jnp.sum(space.scales.integer, dtype=jnp.uint32) * round(2 * _TRIES / _TRYING)
