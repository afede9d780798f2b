"""Keeps a search with bounds from spanning several mirror images of one minimum.

Beyond its faces the box is mirrored, so each minimum has an image behind each face. A search that
covers both is drawn to the mirror between them. Only chance takes it off again, and a large
population has too little of that.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.search import has_scales, replaced, spread, steps
from jaxes.space.space import WIDEST_STEP, Space

_LARGE = 64  # the population from which chance alone is too slow
_OFF_MIRROR = 0.5  # standard deviations that the mean of a very large one keeps from a mirror


def kept_in_box(space: Space, search: Any, population_size: Array) -> Any:
    if space.box is None:
        return search
    search = _shortened(space, search)

    # Steps within the margin are left alone, so that they can converge to a minimum on a face.
    reach = steps(search) * space.scale
    share = jnp.maximum(1 - _LARGE / jnp.maximum(population_size, 1).astype(reach.dtype), 0)
    distance = jnp.where(reach > space.box.margin, _OFF_MIRROR * share * reach, 0)
    if space.scales is not None:
        distance = jnp.where(space.scales.integer, 0, distance)
    scaled = search.mean * space.scale
    shift = space.box.off_mirrors(scaled, distance) - scaled
    return replaced(search, mean=search.mean + shift / space.scale)


def _shortened(space: Space, search: Any) -> Any:
    """Shorten the steps that have outgrown the box. The integers' layer does so for its runs."""
    if space.has_integers or not has_scales(search):
        return replaced(search, sigma=space.limit(search.sigma, spread(search)))
    assert space.box is not None
    widest = WIDEST_STEP * (space.box.upper - space.box.lower) / space.scale
    factors = jnp.minimum(widest / steps(search), 1)
    common = jnp.max(factors)
    return replaced(search, sigma=common * search.sigma).stretched(factors / common)
