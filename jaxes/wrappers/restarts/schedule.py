"""Chooses the position, the step size and the population of each new start.

As in BIPOP-CMA-ES (Hansen 2009), two kinds of start share the evaluations evenly: *wide* ones,
whose population doubles each time, and *narrow* ones, with a small population. The ranges of the
step sizes are jaxes's own.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxes.core.random import Stream
from jaxes.space.space import Space
from jaxes.utils.pytree import Scalar, frozen

_NARROWEST = 0.01  # The step size of a narrow start is at least this share of sigma0.
_WIDEST_IN_BOX = 0.2  # In a box, a step size may reach this share of the shortest side.
# If every start is at x0, only the steps can lead elsewhere. They may reach this many times sigma0.
_WIDEST_FROM_X0 = 4.0


class Launch(NamedTuple):
    """The settings of one new start.

    Attributes:
        mean: Its position, in the strategy's coordinates.
        scale: What the algorithm takes for sigma0: the larger of `sigma` and the user's sigma0.
        sigma: Its first step size.
        growth: The factor on its population.
    """

    mean: Array
    scale: Array
    sigma: Array
    growth: Array


@frozen
class Schedule:
    """Where new starts may lie, and how the evaluations have been shared between their two kinds.

    Attributes:
        starts: Positions that are taken in turn: x0 alone, or the draws of a function x0.
        lower: The lower side of the box from which positions are drawn instead. A coordinate with
            an infinite side takes its position from `starts`.
        upper: The upper side of that box.
        sigma0: The step size of the first start.
        widest: The largest step size of any start.
        spent: The evaluations that narrow starts have made, and those that wide ones have.
        is_wide: Whether the latest start is a wide one.
        growth: The factor on the population of the latest wide start.
        num_restarts: The number of starts after the first.
    """

    starts: Array
    lower: Array
    upper: Array
    sigma0: Array
    widest: Array
    spent: Array
    is_wide: Array
    growth: Array
    num_restarts: Array

    @staticmethod
    def of(starts: Array, space: Space) -> "Schedule":
        """Return the schedule of a new run. With one row of `starts`, it draws from the bounds."""
        mean = starts[0]
        num_starts = len(starts)
        lower = jnp.full_like(mean, -jnp.inf)
        upper = jnp.full_like(mean, jnp.inf)
        widest = space.sigma0 * (_WIDEST_FROM_X0 if num_starts == 1 else 1)
        if space.box is not None and num_starts == 1:
            lower = space.box.lower / space.scale
            upper = space.box.upper / space.scale
            in_box = jnp.maximum(_WIDEST_IN_BOX * jnp.min(upper - lower), space.sigma0)
            widest = jnp.where(jnp.all(upper - lower < jnp.inf), in_box, widest)
        return Schedule(
            starts=starts,
            lower=lower,
            upper=upper,
            sigma0=space.sigma0,
            widest=widest,
            spent=jnp.zeros(2, jnp.uint32),
            is_wide=jnp.array(False),
            growth=jnp.int32(1),
            num_restarts=jnp.uint32(0),
        )

    def charged(self, size: Scalar) -> "Schedule":
        """Add `size` evaluations to those that the kind of the latest start has spent."""
        is_its_kind = jnp.stack([~self.is_wide, self.is_wide])
        return replace(self, spent=self.spent + jnp.where(is_its_kind, jnp.uint32(size), 0))

    def next(self, stream: Stream, most_growth: int) -> tuple["Schedule", Launch]:
        """Draw the next start, which is of the kind that has spent fewer evaluations.

        Args:
            stream: The random numbers for the start.
            most_growth: The largest factor on the population.

        Returns:
            The schedule that includes the start, and the start's settings.
        """
        n = len(self.lower)
        dtype = self.lower.dtype
        num_restarts = self.num_restarts + 1
        # Of these uniform numbers, n give the position, one the population, and one the step size.
        u = ndtr(stream.normal(jnp.zeros(1, jnp.int32), n + 2, dtype)[0])
        width = self.upper - self.lower
        given = self.starts[num_restarts % len(self.starts)]
        mean = jnp.where(width < jnp.inf, self.lower + u[:n] * width, given)

        # A narrow start's population lies between the first one and half the latest wide one.
        is_wide = self.spent[1] < self.spent[0]
        wide_growth = jnp.where(is_wide, jnp.minimum(2 * self.growth, most_growth), self.growth)
        narrow_growth = jnp.maximum(wide_growth.astype(dtype) / 2, 1) ** u[n] ** 2

        # A narrow start's step size is log-uniform. That of a wide one leans towards the widest.
        least = jnp.where(is_wide, self.sigma0, _NARROWEST * self.sigma0)
        sigma = self.widest * (least / self.widest) ** jnp.where(is_wide, u[-1] ** 2, u[-1])

        growth = jnp.where(is_wide, wide_growth, narrow_growth.astype(jnp.int32))
        new = replace(self, is_wide=is_wide, growth=wide_growth, num_restarts=num_restarts)
        return new, Launch(mean, scale=jnp.maximum(sigma, self.sigma0), sigma=sigma, growth=growth)
