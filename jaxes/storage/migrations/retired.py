"""The base of the algorithms that earlier releases had, of which only the sampling is left."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import AlgorithmAdapter
from jaxes.core.linalg import dot
from jaxes.core.random import Stream
from jaxes.core.search import Search
from jaxes.storage.states import Arrays
from jaxes.utils.pytree import PyTree, Scalar


@dataclasses.dataclass(frozen=True)
class Retired(AlgorithmAdapter):
    """Draws the round that an old run had open, and says what its successor takes over.

    Attributes:
        strategy: Today's algorithm of the same name, which holds the user's options.
        old: The arrays of one run's stored search.
        growth: The factor by which restarts had raised the population.
    """

    strategy: Any
    old: Arrays = dataclasses.field(metadata={"static": True})
    growth: Scalar = dataclasses.field(default=1, metadata={"static": True})

    @abc.abstractmethod
    def carried_over(self) -> Arrays:
        """Return the arrays of today's search that follow from the old one."""

    @abc.abstractmethod
    def points(self, stream: Stream, rows: Array) -> Array:
        """Return the given rows of the open round."""

    def _sample(self, search: Search, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        return self.points(stream, rows), None

    def _normal(self, stream: Stream, rows: Array) -> Array:
        return stream.normal(rows, len(self.old["mean"]), self.old["mean"].dtype)

    def _placed(self, z: Array) -> Array:
        return self.old["mean"][None] + self.old["sigma"] * dot(z, self.old["covariance/factor"].T)

    def _mirrored_search(self, factor: Array, answer: Array, age: Array, level: Array) -> Arrays:
        """Return the arrays of a `MirroredState`, whose factor has a mean variance of 1."""
        scale = jnp.sqrt(jnp.sum(factor**2) / len(factor))
        kept: Arrays = {name: self.old[name] for name in ("mean", "sigma0") if name in self.old}
        kept |= {"sigma": scale * self.old["sigma"], "factor": factor / scale}
        kept |= {"average": answer, "age": age}
        return kept | {"noise/level": level, "noise/pair_level": level}
