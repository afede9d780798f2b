"""What SurrogateCMA keeps."""

import math
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import Covariance, solve_lower
from jaxes.core.pytree import frozen, optional, renamed, select
from jaxes.layers.integers import Stretchable
from jaxes.layers.moving import Remembering
from jaxes.models import taylor
from jaxes.models.archive import Archive
from jaxes.strategies.surrogate.noise import Noise
from jaxes.strategies.turns import Plain, Turns


@frozen
class SurrogateCMAState(Stretchable, Remembering):
    mean: Array  # these three belong to whoever has the turn
    sigma: Array
    covariance: Covariance
    step: Array  # the model's next, in units of the trust region
    prior: taylor.Prior
    archive: Archive
    plain: Plain
    turns: Turns
    best: Array
    best_value: Array
    stall: Array = renamed(formerly="rest")  # where a turn last stalled
    stall_value: Array = renamed(formerly="rest_value")
    num_stalls: Array = renamed(formerly="num_rests")  # in a row at that level
    started: Array
    noise: Noise = optional()  # None only while a pickle of version 1 is read

    @property
    def guided(self) -> Array:
        return self.turns.wait == 0

    @property
    def radius(self) -> Array:
        return self.sigma * math.sqrt(len(self.mean))

    def moved_to(self, mean: Array) -> Self:
        """The model's next point stays where it is, since it rests on the archive alone."""
        plain = select(self.guided, self.plain, self.plain.moved(mean=mean))
        return replace(self, mean=mean, step=self.step + self.offsets(self.mean, mean), plain=plain)

    def offsets(self, points: Array, origin: Array) -> Array:
        """In C's metric, and in units of the radius. `points` is one point or rows of them."""
        gaps = points - jnp.broadcast_to(origin, points.shape)
        return solve_lower(self.covariance.factor, gaps.T / self.radius).T
