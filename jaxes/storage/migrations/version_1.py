"""Converts format version 1, whose `NoisyCMA` was another algorithm.

The paths of its arrays are those of version 2.
"""

import jax.numpy as jnp
from jax import Array

from jaxes.core.random import Stream
from jaxes.core.search import Search
from jaxes.storage.migrations.retired import Retired
from jaxes.storage.states import Arrays


class NoisyCMA1(Retired):
    """Of format version 1. A round has offspring, copies of the mean, and some offspring again."""

    def carried_over(self) -> Arrays:
        old, level = self.old, jnp.sign(self.old["gauge/noise"]) * self.old["gauge/blur"] ** 4
        age = old["optimum/weight"] / old["size"]
        return self._mirrored_search(old["covariance/factor"], old["optimum/point"], age, level)

    def _ends(self) -> tuple[Array, Array, Array]:
        size = jnp.round(self.old["size"]).astype(jnp.int32)
        return size, size + 2 + size // 16, size + 3 + size // 16 + size // 32

    def _size(self, search: Search) -> Array:
        probes = (self.old["gauge/noise"] > 0) | (self.old["generation"] % 8 == 0)
        return jnp.where(probes, self._ends()[2], self._ends()[0])

    def points(self, stream: Stream, rows: Array) -> Array:
        size, again, _ = self._ends()
        z = self._normal(stream, jnp.where(rows < again, rows, rows - again))
        return self._placed(jnp.where(((rows < size) | (rows >= again))[:, None], z, 0))

    def _key_groups(self, search: Search, rows: Array) -> Array:
        return jnp.where(rows < self._ends()[0], 0, rows)
