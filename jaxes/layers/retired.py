"""What is left of the algorithms of earlier releases: a migration, and their last round's points.

Each reads a stored search as a dict of arrays, by their names in a file.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.random import Stream

Arrays = dict[str, Any]


def _of(old: Arrays, *names: str) -> Arrays:
    return {name: array for name, array in old.items() if name.split("/")[0] in names}


def _coloured(old: Arrays, z: Array) -> Array:
    return old["mean"][None] + old["sigma"] * dot(z, old["covariance/factor"].T)


@dataclasses.dataclass(frozen=True)
class NoisyCMA1:
    """Of format version 1. A round has offspring, copies of the mean, and some offspring again."""

    old: Arrays
    strategy: Any

    def most(self) -> int:
        return math.ceil(1.1 * self.strategy.max_population_size) + 3

    def _ends(self) -> tuple[Array, Array, Array]:
        size = jnp.round(self.old["size"]).astype(jnp.int32)
        return size, size + 2 + size // 16, size + 3 + size // 16 + size // 32

    def size(self) -> Array:
        probes = (self.old["gauge/noise"] > 0) | (self.old["generation"] % 8 == 0)
        return jnp.where(probes, self._ends()[2], self._ends()[0])

    def points(self, stream: Stream, rows: Array) -> Array:
        (size, again, _), mean = self._ends(), self.old["mean"]
        z = stream.normal(jnp.where(rows < again, rows, rows - again), len(mean), mean.dtype)
        return _coloured(self.old, jnp.where(((rows < size) | (rows >= again))[:, None], z, 0))

    def key_groups(self, rows: Array) -> Array:
        return jnp.where(rows < self._ends()[0], 0, rows)


def sampler_of(old: Arrays) -> type[NoisyCMA1] | None:
    """If today's algorithm would ask for other points."""
    return NoisyCMA1 if "gauge/noise" in old else None


def carried_over(old: Arrays) -> Arrays | None:
    """What today's algorithm takes of a retired one's search. The rest starts afresh."""
    if sampler_of(old) is NoisyCMA1:
        return _of(old, "mean", "sigma", "covariance") | {"average/point": old["optimum/point"]}
    if "num_rests" in old and not _of(old, "noise"):  # SurrogateCMA of version 1
        return old | {"noise/probe_due": jnp.zeros_like(old["started"])}
    return None
