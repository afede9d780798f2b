"""Where each new start lies, with which step size and which population.

As in BIPOP-CMA-ES (Hansen 2009), two kinds of start share the evaluations evenly: wide ones whose
population doubles each time, and narrow ones with a small population.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxes.core.random import Stream
from jaxes.space.space import Space
from jaxes.utils.pytree import Scalar, frozen

_NARROWEST = 0.01  # in units of sigma0
_WIDEST_IN_BOX = 0.2  # of its width
_WIDEST_FROM_X0 = 4.0  # in units of sigma0, where only the steps can lead elsewhere


class Launch(NamedTuple):
    mean: Array
    scale: Array  # what the strategy takes for the user's sigma0
    sigma: Array
    growth: Array


@frozen
class Schedule:
    starts: Array  # x0, or rows that a function has drawn, which are taken in turn
    lower: Array  # of the box in which to draw instead; infinite where there is none
    upper: Array
    sigma0: Array
    widest: Array
    spent: Array  # evaluations, by narrow and by wide starts
    is_wide: Array  # the latest start
    growth: Array  # of the latest wide one
    num_restarts: Array

    @staticmethod
    def of(starts: Array, space: Space) -> "Schedule":
        mean, num_starts = starts[0], len(starts)
        lower, upper = jnp.full_like(mean, -jnp.inf), jnp.full_like(mean, jnp.inf)
        widest = space.sigma0 * (_WIDEST_FROM_X0 if num_starts == 1 else 1)
        if space.box is not None and num_starts == 1:
            lower, upper = space.box.lower / space.scale, space.box.upper / space.scale
            in_box = jnp.maximum(_WIDEST_IN_BOX * jnp.min(upper - lower), space.sigma0)
            widest = jnp.where(jnp.all(upper - lower < jnp.inf), in_box, widest)
        counts = jnp.zeros(2, jnp.uint32), jnp.array(False), jnp.int32(1), jnp.uint32(0)
        return Schedule(starts, lower, upper, space.sigma0, widest, *counts)

    def charged(self, size: Scalar) -> "Schedule":
        kinds = jnp.stack([~self.is_wide, self.is_wide])
        return replace(self, spent=self.spent + jnp.where(kinds, jnp.uint32(size), 0))

    def next(self, stream: Stream, most_growth: int) -> tuple["Schedule", Launch]:
        n, dtype, number = len(self.lower), self.lower.dtype, self.num_restarts + 1
        luck = ndtr(stream.normal(jnp.zeros(1, jnp.int32), n + 2, dtype)[0])
        width = self.upper - self.lower
        drawn = self.starts[number % len(self.starts)]
        mean = jnp.where(width < jnp.inf, self.lower + luck[:n] * width, drawn)

        is_wide = self.spent[1] < self.spent[0]
        growth = jnp.where(is_wide, jnp.minimum(2 * self.growth, most_growth), self.growth)
        small = jnp.maximum(growth.astype(dtype) / 2, 1) ** luck[n] ** 2
        least = jnp.where(is_wide, self.sigma0, _NARROWEST * self.sigma0)
        sigma = self.widest * (least / self.widest) ** jnp.where(is_wide, luck[-1] ** 2, luck[-1])
        own = jnp.where(is_wide, growth, small.astype(jnp.int32))
        new = replace(self, is_wide=is_wide, growth=growth, num_restarts=number)
        return new, Launch(mean, jnp.maximum(sigma, self.sigma0), sigma, own)
