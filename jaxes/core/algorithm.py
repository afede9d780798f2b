"""The contract that every strategy meets, and a base for a strategy that wraps another."""

import abc
import dataclasses
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.random import Stream
from jaxes.core.state import Outcome
from jaxes.core.trial import Trial
from jaxes.lowrank.factors import Factors
from jaxes.utils.checks import check_static
from jaxes.utils.pytree import PyTree, Scalar, is_static, is_traced

S = TypeVar("S")


class Algorithm(abc.ABC, Generic[S]):
    """The methods that a strategy overrides. Only `core`, layers and wrappers call them.

    They minimise over flat, unbounded vectors, and keep their variables in a pytree `S`, the
    *search*, that has the fields `mean` and `sigma`.
    """

    @abc.abstractmethod
    def _check(self, n: int) -> None:
        """Raise if an option is invalid in dimension `n`."""

    @abc.abstractmethod
    def _start(self, mean: Array, sigma: Array) -> S: ...

    @abc.abstractmethod
    def _sample(self, search: S, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """The given rows of the round's points, and what `_update` needs to know of each."""

    @abc.abstractmethod
    def _update(self, search: S, trial: Trial) -> tuple[S, Outcome]: ...

    def _sample_block(self, search: S, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """`_sample` for consecutive rows, whose first is a multiple of their number."""
        return self._sample(search, stream, rows)

    def _key_groups(self, search: S, rows: Array) -> Array:
        """A number for each row. Under `share_keys`, rows with equal numbers get equal keys.

        Rows that are compared belong in one group. Rows that measure or average the noise do not.
        Each round has new keys, so a remembered value stays an independent sample.
        """
        return jnp.zeros_like(rows)

    def _fixed_size(self, n: int) -> int | None:
        """The evaluations in every round; None if they vary, and `_size` gives them."""
        return None

    def _size(self, search: Any) -> Scalar:
        """The evaluations in the next round."""
        return self._fixed_size(len(search.mean))

    def _max_size(self, n: int, budget: int) -> int:
        """A bound on the evaluations of any round within the budget."""
        return self._fixed_size(n) or budget

    def _largest_array(self, n: int) -> int:
        """The numbers that one row works on, which decides how many runs share a chunk."""
        return n

    def _recommend(self, search: Any) -> Array:
        return search.mean

    def _diagnostics(self, search: S) -> dict[str, Scalar]:
        """Entries of the history. The population's size must be among them."""
        return {"population_size": self._size(search)}


class SamplesWholeRounds:
    """A strategy that cannot draw a row alone. Its rounds are never streamed, nor its draws cut."""


class Factoring(abc.ABC):
    """A strategy whose matrices step by products of low `rank`, which need not be built."""

    rank: int

    @abc.abstractmethod
    def _sample_factors(self, search: Any, stream: Stream, rows: Array) -> Factors:
        """The points of `_sample`."""


class PeriodicCholesky(abc.ABC):
    """A strategy that factorises its covariance matrix once in a fixed number of generations.

    It does so when `search.generation` reaches a multiple of that period. With
    `refactor_every=linalg.NEVER`, its update contains no factorisation.
    """

    refactor_every: int | None

    @abc.abstractmethod
    def _refactor_period(self, search: Any) -> Scalar:
        """The generations between two factorisations, in NumPy unless an option is traced."""


class AlgorithmAdapter(Algorithm):
    """Does what its `strategy` does, on the same search. `_placed` may move the samples."""

    strategy: Any

    def _placed(self, search: Any, stream: Stream, rows: Array, points: Array) -> Array:
        return points

    def _sample(self, search: Any, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        points, draws = self.strategy._sample(search, stream, rows)
        return self._placed(search, stream, rows, points), draws

    def _sample_block(self, search: Any, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        points, draws = self.strategy._sample_block(search, stream, rows)
        return self._placed(search, stream, rows, points), draws

    def _check(self, n: int) -> None:
        validate(self.strategy, n)

    def _start(self, mean: Array, sigma: Array) -> Any:
        return self.strategy._start(mean, sigma)

    def _update(self, search: Any, trial: Trial) -> tuple[Any, Outcome]:
        return self.strategy._update(search, trial)

    def _key_groups(self, search: Any, rows: Array) -> Array:
        return self.strategy._key_groups(search, rows)

    def _fixed_size(self, n: int) -> int | None:
        return self.strategy._fixed_size(n)

    def _size(self, search: Any) -> Scalar:
        return self.strategy._size(search)

    def _max_size(self, n: int, budget: int) -> int:
        return self.strategy._max_size(n, budget)

    def _largest_array(self, n: int) -> int:
        return self.strategy._largest_array(n)

    def _recommend(self, search: Any) -> Array:
        return self.strategy._recommend(search)

    def _diagnostics(self, search: Any) -> dict[str, Scalar]:
        return self.strategy._diagnostics(search)


@dataclasses.dataclass(frozen=True)
class AsFactors(AlgorithmAdapter):
    """A `Factoring` strategy, for an objective that takes `Factors` as its points."""

    strategy: Any

    def _sample(self, search: Any, stream: Stream, rows: Array) -> tuple[Any, None]:
        return self.strategy._sample_factors(search, stream, rows), None

    _sample_block = _sample


def innermost(strategy: Algorithm) -> Algorithm:
    return innermost(strategy.strategy) if isinstance(strategy, AlgorithmAdapter) else strategy


def with_innermost(strategy: Any, new: Algorithm) -> Any:
    if not isinstance(strategy, AlgorithmAdapter):
        return new
    return dataclasses.replace(strategy, strategy=with_innermost(strategy.strategy, new))  # type: ignore[type-var]


def validate(strategy: Any, n: int) -> None:
    for field in dataclasses.fields(strategy):
        if is_static(strategy, field):
            check_static(f"{type(strategy).__name__}'s {field.name}", getattr(strategy, field.name))
    strategy._check(n)


def cast(strategy: Any, dtype: jnp.dtype) -> Any:
    """Hyperparameters as arrays of their declared kind, so that none promotes the state."""
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(strategy):
        if is_static(strategy, field) or (value := getattr(strategy, field.name)) is None:
            continue
        xp: Any = jnp if is_traced(value) else np
        kind = np.int32 if field.type in (int, int | None) else dtype
        nested = isinstance(value, Algorithm)
        changes[field.name] = cast(value, dtype) if nested else xp.asarray(value).astype(kind)
    return dataclasses.replace(strategy, **changes)
