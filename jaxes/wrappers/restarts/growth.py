"""A round belongs to the current start, whose population may have grown, or to a race."""

import abc
import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm, AlgorithmAdapter, innermost, with_innermost
from jaxes.core.random import Stream
from jaxes.core.state import MAX_EVALS, Outcome
from jaxes.core.trial import Trial
from jaxes.utils.pytree import Scalar

_WIDEST_ROUND = 1024  # to which populations grow
_LEAST_GROWTH = 4  # that one which is large already, or grows by itself, may still have
_RACE_ROUND = 16


class GrowsPopulation(abc.ABC):
    """A strategy that can start again with a larger population."""

    @abc.abstractmethod
    def _grown(self, n: int, factor: Array) -> Algorithm:
        """With `factor` times the population, in a search of the same shapes.

        It serves one round within a trace, so a static field may hold a traced size.
        """


def grown(strategy: Algorithm, n: int, factor: Array) -> Algorithm:
    if isinstance(inner := innermost(strategy), GrowsPopulation):
        return with_innermost(strategy, inner._grown(n, factor))
    return strategy


def most_growth(strategy: Algorithm, n: int) -> int:
    room = _WIDEST_ROUND // strategy._max_size(n, MAX_EVALS + 1)
    grows = isinstance(innermost(strategy), GrowsPopulation)
    return max(1 << room.bit_length() >> 1, _LEAST_GROWTH) if grows else 1


@dataclasses.dataclass(frozen=True)
class StartOrRace(AlgorithmAdapter):
    first: Algorithm  # the strategy of the first start
    restarts: Any

    @property
    def strategy(self) -> Algorithm:
        return grown(self.first, len(self.restarts.answer), self.restarts.current.growth)

    def _fixed_size(self, n: int) -> int | None:
        size = self.first._fixed_size(n)
        return None if size == 1 or most_growth(self.first, n) > 1 else size

    def _race_size(self, n: int) -> int:
        widest = max(self.first._max_size(n, MAX_EVALS + 1), 2)
        return self._fixed_size(n) or min(widest, _RACE_ROUND) // 2 * 2

    def _max_size(self, n: int, budget: int) -> int:
        growth = most_growth(self.first, n)
        most = max(self.first._max_size(n, budget) * growth, self._race_size(n))
        return max(most, _WIDEST_ROUND) if growth > 1 else most

    def _largest_array(self, n: int) -> int:
        return self.first._largest_array(n)

    def _size(self, search: Any) -> Scalar:
        own = jnp.int32(self.strategy._size(search))
        return jnp.where(self.restarts.race.is_on, self._race_size(len(search.mean)), own)

    def _placed(self, search: Any, stream: Stream, rows: Array, points: Array) -> Array:
        challenger, champion = self.first._recommend(search), self.restarts.answer
        answers = jnp.where(rows[:, None] % 2 == 0, challenger[None], champion[None])
        return jnp.where(self.restarts.race.is_on, answers, points)

    def _key_groups(self, search: Any, rows: Array) -> Array:
        own = self.strategy._key_groups(search, rows)
        return jnp.where(self.restarts.race.is_on, rows // 2, own)

    def _update(self, search: Any, trial: Trial) -> tuple[Any, Outcome]:
        """A race counts as flat, which drops the update."""
        (search, own), racing = self.strategy._update(search, trial), self.restarts.race.is_on
        return search, replace(
            own,
            flat=own.flat | racing,
            ends_generation=own.ends_generation & ~racing,
            widening=None if own.widening is None else jnp.where(racing, 1, own.widening),
        )

    def _recommend(self, search: Any) -> Array:
        return self.restarts.answer
