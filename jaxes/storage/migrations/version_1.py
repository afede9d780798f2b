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
    """The `NoisyCMA` of format version 1.

    Its round begins with the offspring. Copies of the mean and repeats of the first offspring
    follow in every eighth generation, and in every generation once noise has been seen.
    """

    def carried_over(self) -> Arrays:
        old = self.old
        level = jnp.sign(old["gauge/noise"]) * old["gauge/blur"] ** 4
        age = old["optimum/weight"] / old["size"]
        return self._mirrored_search(old["covariance/factor"], old["optimum/point"], age, level)

    def _ends(self) -> tuple[Array, Array, Array]:
        """Return the rows at which the offspring, the copies of the mean and the repeats end."""
        size = jnp.round(self.old["size"]).astype(jnp.int32)
        return size, size + 2 + size // 16, size + 3 + size // 16 + size // 32

    def _size(self, search: Search) -> Array:
        offspring_end, _, repeats_end = self._ends()
        measures_noise = (self.old["gauge/noise"] > 0) | (self.old["generation"] % 8 == 0)
        return jnp.where(measures_noise, repeats_end, offspring_end)

    def points(self, stream: Stream, rows: Array) -> Array:
        offspring_end, copies_end, _ = self._ends()
        z = self._normal(stream, jnp.where(rows < copies_end, rows, rows - copies_end))
        is_offspring = (rows < offspring_end) | (rows >= copies_end)
        return self._placed(jnp.where(is_offspring[:, None], z, 0))

    def _key_groups(self, search: Search, rows: Array) -> Array:
        """Let the offspring share one key, and give each later row its own."""
        return jnp.where(rows < self._ends()[0], 0, rows)
