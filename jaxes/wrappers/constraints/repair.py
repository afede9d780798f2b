"""Finds a feasible point near the strategy's recommendation, which itself may lie just outside.

The constraints are cheap. So in each round they are also evaluated at some *stops* on the line from
the recommendation to a known feasible point, the *anchor*. The first feasible stop is the answer.
The method is jaxes's own.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.utils.pytree import frozen, select

# The stops lie at these multiples of `Repair.share` of the way, and never beyond the anchor. So the
# first stop is the recommendation, and the last is the anchor.
_STOPS = (0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 32, np.inf)
NUM_STOPS = len(_STOPS)


def violation(g: Array) -> Array:
    """Return the sum of the positive entries of each row, which is 0 if the row is feasible.

    A NaN counts as an infinite violation.
    """
    return jnp.sum(jnp.where(jnp.isnan(g), jnp.inf, jnp.maximum(g, 0)), axis=-1)


@frozen
class Repair:
    """The run's feasible answer, and the line on which the next one is sought.

    Attributes:
        anchor: A feasible point or, until one is known, the least infeasible point so far.
        at_anchor: The constraints at the anchor.
        share: The share of the way to the anchor that last made an infeasible recommendation
            feasible.
        answer: The repaired recommendation. Until a feasible point is known, it is the anchor.
    """

    anchor: Array
    at_anchor: Array
    share: Array
    answer: Array

    @staticmethod
    def at(point: Array, count: int) -> "Repair":
        """Return the repair of a new run at `point`, whose `count` constraints are unknown."""
        unknown = jnp.full(count, jnp.inf, point.dtype)
        return Repair(point, at_anchor=unknown, share=jnp.ones((), point.dtype), answer=point)

    @property
    def violation(self) -> Array:
        """The violation of the answer, which always equals that of the anchor."""
        return violation(self.at_anchor)

    def _shares(self) -> Array:
        """Return the share of the way to the anchor at which each stop lies."""
        return jnp.minimum(self.share * jnp.array(_STOPS, self.share.dtype), 1)

    def stops(self, recommendation: Array) -> Array:
        """Return the stops on the line from `recommendation` to the anchor."""
        shares = self._shares()[:, None]
        between = recommendation[None] + shares * (self.anchor - recommendation)[None]
        # The line ends exactly at the anchor, which rounding might otherwise make infeasible.
        return jnp.where(shares == 1, self.anchor[None], between)

    def offered(self, points: Array, g: Array, recommendation: Array, widths: Array) -> "Repair":
        """Choose the next anchor from the present one and some new points.

        The anchor is the feasible point towards which the line enters the feasible set most
        steeply. If no point is feasible, it is the least infeasible one.

        Args:
            points: The new candidates.
            g: The constraints at those points.
            recommendation: The point at which the line begins.
            widths: The spread of each constraint, which serves as its unit.
        """
        points = jnp.vstack([self.anchor, points])
        g = jnp.vstack([self.at_anchor, g])
        depth = jnp.min(-g / jnp.where(widths > 0, widths, 1)[None], axis=1)
        steepness = jnp.nan_to_num(depth / jnp.linalg.norm(points - recommendation[None], axis=1))
        violations = violation(g)
        steepest = jnp.argmax(jnp.where(violations == 0, steepness, -1))
        best = jnp.where(jnp.any(violations == 0), steepest, jnp.argmin(violations))
        answer = select(violations[0] == 0, self.answer, points[best])
        return replace(self, anchor=points[best], at_anchor=g[best], answer=answer)

    def walked(self, stops: Array, g: Array, steps: Array) -> "Repair":
        """Make the first feasible stop the answer, unless the last answer is nearer to stop 0.

        Args:
            stops: The stops, of which the first is the recommendation.
            g: The constraints at the stops.
            steps: The search's standard deviation in each coordinate, the unit of distances.
        """
        feasible = violation(g) == 0
        first = jnp.argmax(feasible)
        old_distance = jnp.linalg.norm((self.answer - stops[0]) / steps)
        new_distance = jnp.linalg.norm((stops[first] - stops[0]) / steps)
        moves = jnp.any(feasible) & ~(old_distance < new_distance)
        least = jnp.finfo(self.share.dtype).eps ** 2  # A share of 0 could never grow again.
        share = jnp.where(first > 0, jnp.maximum(self._shares()[first], least), self.share)
        return replace(self, share=share, answer=select(moves, stops[first], self.answer))
