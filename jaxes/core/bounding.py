"""Keeps a search with bounds from spanning several mirror images of one minimum.

Beyond its faces the box is mirrored, so each minimum has an image behind each face. A search that
covers both is drawn to the mirror between them. Only chance takes it off again, and a large
population has too little of that. The rules here are jaxes's own.
"""

import jax.numpy as jnp
from jax import Array

from jaxes.core.search import Search, has_scales, replaced, spread, steps
from jaxes.space.space import WIDEST_STEP, Space

_LARGE_POPULATION = 64  # Above this population, chance alone is too slow to leave a mirror.
# The mean of a very large population keeps this many standard deviations from a mirror.
_OFF_MIRROR = 0.5


def kept_in_box(space: Space, search: Search, population_size: Array) -> Search:
    """Shorten steps that outgrow the box, and move the mean of a large population off a mirror."""
    if space.box is None:
        return search
    search = _shortened(space, search)

    # A coordinate whose steps are shorter than the box's margin is left alone, so that it can
    # converge to a minimum on a face.
    deviations = steps(search) * space.scale
    population = jnp.maximum(population_size, 1).astype(deviations.dtype)
    share = jnp.maximum(1 - _LARGE_POPULATION / population, 0)
    distance = jnp.where(deviations > space.box.margin, _OFF_MIRROR * share * deviations, 0)
    if space.scales is not None:
        distance = jnp.where(space.scales.integer, 0, distance)
    scaled_mean = search.mean * space.scale
    shift = space.box.off_mirrors(scaled_mean, distance) - scaled_mean
    return replaced(search, mean=search.mean + shift / space.scale)


def _shortened(space: Space, search: Search) -> Search:
    """Shorten the steps that have outgrown the box, coordinate by coordinate if the search can.

    In a run with integers only sigma is limited here, since their wrapper sees to the coordinates.
    """
    if space.has_integers or not has_scales(search):
        return replaced(search, sigma=space.limit(search.sigma, spread(search)))
    assert space.box is not None
    widths = (space.box.upper - space.box.lower) / space.scale
    return with_steps_at_most(search, WIDEST_STEP * widths)


def with_steps_at_most(search: Search, widest: Array) -> Search:
    """Limit the standard deviation of each coordinate, in a search that has a scale for each."""
    factors = jnp.minimum(widest / steps(search), 1)
    common = jnp.max(factors)  # What all coordinates must lose is taken from sigma.
    return replaced(search, sigma=common * search.sigma).stretched(factors / common)
