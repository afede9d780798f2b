"""What SurrogateCMA keeps."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import Covariance, solve_lower
from jaxes.core.pytree import frozen, optional
from jaxes.models import taylor
from jaxes.models.archive import Archive
from jaxes.strategies.surrogate.noise import Noise
from jaxes.strategies.turns import Plain, Turns


@frozen
class SurrogateCMAState:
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
    rest: Array  # where a turn last came to rest
    rest_value: Array
    num_rests: Array  # in a row at that level
    started: Array
    noise: Noise | None = optional()  # None in files of version 1, whose runs never look for it

    @property
    def guided(self) -> Array:
        return self.turns.wait == 0

    @property
    def radius(self) -> Array:
        return self.sigma * math.sqrt(len(self.mean))

    def offsets(self, points: Array, origin: Array) -> Array:
        """In C's metric, and in units of the radius. `points` is one point or rows of them."""
        gaps = points - jnp.broadcast_to(origin, points.shape)
        return solve_lower(self.covariance.factor, gaps.T / self.radius).T
