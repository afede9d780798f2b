"""A contest between the start of a search and its mean, so that no worse point is handed back.

Wide samples can lead away from a narrow hollow. The search must be free to leave it, since better
ground may lie beyond, but the start stays the answer until such ground is found. Only under shared
keys are a few comparisons enough to tell.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import frozen

_DECISIVE = 3  # the lead in comparisons that ends the contest; the mean never trails by more


@frozen
class Baseline:
    point: Array
    score: Array  # the comparisons that the mean has won, less those that it has lost

    @staticmethod
    def at(point: Array) -> "Baseline":
        return Baseline(point, jnp.int32(0))

    @property
    def is_open(self) -> Array:
        return self.score < _DECISIVE

    @property
    def is_ahead(self) -> Array:
        return self.score < 0

    def closed(self) -> "Baseline":
        return replace(self, score=jnp.int32(_DECISIVE))

    def add(self, at_mean: Array, at_start: Array) -> "Baseline":
        score = self.score + jnp.int32(at_mean < at_start) - jnp.int32(at_mean > at_start)
        return replace(self, score=jnp.maximum(score, -_DECISIVE))
