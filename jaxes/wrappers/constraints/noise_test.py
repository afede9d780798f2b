"""Finds out which of the `aux_constraints` are noisy, even if their noise is a rare event.

Repeats of one point would seldom meet such an event. The search's own samples meet it far sooner,
and the sample that does stands out. So the most outlying sample is kept as a *suspect*, and is
evaluated once more. If it gives another value, its constraint is noisy. Once all are known to be,
the highest sample is the suspect, and its repeat shows whether it was a rare event or a bad point.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS
from jaxes.core.rounds import Block
from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.moments import Moments


@frozen
class Suspect:
    """The sample whose constraints lie farthest from their usual values.

    Attributes:
        point: Its point, in the strategy's coordinates.
        g: The constraints that its evaluation gave.
        distance: How far it lay out, in standard deviations, or −1 if there is no suspect.
    """

    point: Array
    g: Array
    distance: Array

    @staticmethod
    def of(block: Block, usual: Moments, tested: Moments, noisy: Array) -> "Suspect":
        """Choose a row of the block, by those constraints that are not known to be `noisy`.

        If there are none, the row is the one that lies highest above the point last `tested`.
        """
        g = block.outputs.g
        distances = abs(g - usual.mean[None, 1:]) / usual.deviation[None, 1:]
        heights = (g - tested.mean[None, 1:]) / tested.deviation[None, 1:]
        distances = jnp.where(jnp.all(noisy), heights, jnp.where(noisy[None], 0, distances))
        distances = jnp.max(jnp.nan_to_num(distances), axis=1, initial=0)
        distances = jnp.where(block.live & ~jnp.any(jnp.isnan(g), axis=1), distances, -1)
        row = jnp.argmax(distances)
        return Suspect(block.points[row], g[row], distances[row])

    @property
    def exists(self) -> Array:
        """Whether any sample has been kept."""
        return self.distance >= 0

    def cleared(self) -> "Suspect":
        """Return the same arrays, marked as holding no suspect."""
        return replace(self, distance=jnp.full_like(self.distance, -1))

    def merge(self, later: "Suspect") -> "Suspect":
        """Return whichever of the two lies farther out."""
        return select(later.distance > self.distance, later, self)

    def differs_from(self, g: Array) -> Array:
        """Return for each constraint whether a second evaluation `g` differs beyond rounding."""
        rounding = ROUNDING_ULPS * jnp.finfo(g.dtype).eps * jnp.minimum(abs(g), abs(self.g))
        return abs(g - self.g) > rounding
