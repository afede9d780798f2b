"""Raises the population of an algorithm for a restart."""

import abc

from jax import Array

from jaxes.core.algorithm import Algorithm, innermost, with_innermost
from jaxes.core.state import MAX_EVALS

WIDEST_ROUND = 1024  # Restarts raise a population until its rounds have about this many rows.
_LEAST_GROWTH = 4  # A population that is large already may still grow by this factor.


class GrowsPopulation(abc.ABC):
    """An algorithm that can start again with a larger population."""

    @abc.abstractmethod
    def _grown(self, n: int, factor: Array) -> Algorithm:
        """Return the algorithm with `factor` times the population, and a search of equal shapes.

        The result serves one round within a trace, so a static field may hold a traced size.
        """


def grown(algorithm: Algorithm, n: int, factor: Array) -> Algorithm:
    """Return the algorithm with `factor` times the population, or unchanged if it cannot grow."""
    if isinstance(inner := innermost(algorithm), GrowsPopulation):
        return with_innermost(algorithm, inner._grown(n, factor))
    return algorithm


def most_growth(algorithm: Algorithm, n: int) -> int:
    """Return the largest factor by which restarts raise the population. It is a power of two."""
    if not isinstance(innermost(algorithm), GrowsPopulation):
        return 1
    room = WIDEST_ROUND // algorithm._max_size(n, MAX_EVALS + 1)
    return max(1 << room.bit_length() >> 1, _LEAST_GROWTH)
