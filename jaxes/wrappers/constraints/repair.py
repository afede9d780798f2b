"""A feasible point near the strategy's recommendation, which itself may lie just outside.

The constraints are cheap, so each round they are also evaluated along the line from the
recommendation to a feasible *anchor*. The first feasible point on it is the answer.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.utils.pytree import frozen, select

_STOPS = (0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 32, np.inf)  # times the share that served last
NUM_STOPS = len(_STOPS)


def violation(g: Array) -> Array:
    """0 for a feasible row, and else the sum of what is above 0. NaN is infinitely far."""
    return jnp.sum(jnp.where(jnp.isnan(g), jnp.inf, jnp.maximum(g, 0)), axis=-1)


@frozen
class Repair:
    anchor: Array  # until a feasible point is known, the least infeasible
    at_anchor: Array  # its g
    share: Array  # of the way to it
    answer: Array

    @staticmethod
    def at(point: Array, count: int) -> "Repair":
        unknown = jnp.full(count, jnp.inf, point.dtype)
        return Repair(point, unknown, jnp.ones((), point.dtype), point)

    @property
    def violation(self) -> Array:
        """Of the answer."""
        return violation(self.at_anchor)

    def _shares(self) -> Array:
        return jnp.minimum(self.share * jnp.array(_STOPS, self.share.dtype), 1)

    def stops(self, wanted: Array) -> Array:
        shares = self._shares()[:, None]
        between = wanted[None] + shares * (self.anchor - wanted)[None]
        return jnp.where(shares == 1, self.anchor[None], between)

    def offered(self, points: Array, g: Array, wanted: Array, widths: Array) -> "Repair":
        """The anchor is the point towards which the line enters the feasible set most steeply."""
        points, g = jnp.vstack([self.anchor, points]), jnp.vstack([self.at_anchor, g])
        depth = jnp.min(-g / jnp.where(widths > 0, widths, 1)[None], axis=1)
        steepness = jnp.nan_to_num(depth / jnp.linalg.norm(points - wanted[None], axis=1))
        excess = violation(g)
        steepest = jnp.argmax(jnp.where(excess == 0, steepness, -1))
        best = jnp.where(jnp.any(excess == 0), steepest, jnp.argmin(excess))
        answer = select(excess[0] == 0, self.answer, points[best])
        return replace(self, anchor=points[best], at_anchor=g[best], answer=answer)

    def walked(self, stops: Array, g: Array, steps: Array) -> "Repair":
        """After the `stops`. The last answer stays if it is nearer, in units of `steps`."""
        feasible = violation(g) == 0
        first = jnp.argmax(feasible)
        old, new = (jnp.linalg.norm((x - stops[0]) / steps) for x in (self.answer, stops[first]))
        moves = jnp.any(feasible) & ~(old < new)
        least = jnp.finfo(self.share.dtype).eps ** 2
        share = jnp.where(first > 0, jnp.maximum(self._shares()[first], least), self.share)
        return replace(self, share=share, answer=select(moves, stops[first], self.answer))
