"""The contract of an algorithm: how it samples points, and how it learns from their values."""

import abc
import dataclasses
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.modelling import shaped_like
from jaxes.core.random import Stream
from jaxes.core.search import Search, with_steps_of
from jaxes.core.trial import Trial
from jaxes.utils.checks import check_static
from jaxes.utils.pytree import ArrayModule, PyTree, Scalar, frozen, is_static, is_traced

S = TypeVar("S")
A = TypeVar("A", bound="Algorithm")


@frozen
class Outcome:
    """What an algorithm reports about a round, beside its new search.

    Attributes:
        loss: The loss that the history shows for the round.
        flat: Whether the values all tied or failed. The new search is then dropped.
        ends_generation: Whether the round completes a generation.
        at_minimum: Whether the algorithm has found that only rounding is left.
        widening: The factor on σ that replaces the update on a plateau, or None for none.
        can_converge: Whether steps that vanish without noise are evidence of a minimum.
        fallback: The search to keep if the new one is dropped, or None to keep the old one.
    """

    loss: Array
    flat: Scalar = False
    ends_generation: Scalar = True
    at_minimum: Scalar = False
    widening: Scalar = None
    can_converge: Scalar = True
    fallback: Search = None


class Algorithm(abc.ABC, Generic[S]):
    """The mathematics of an evolution strategy, such as CMA-ES.

    An algorithm minimises over flat, unbounded vectors. It keeps its variables in a pytree `S`,
    called its *search*, which has at least the fields `mean` and `sigma`. It knows nothing of
    pytrees, bounds, budgets or constraints.

    The methods begin with an underscore because users hold these objects, and must not call them.
    """

    @abc.abstractmethod
    def _check(self, n: int) -> None:
        """Raise an error if an option is invalid in dimension `n`."""

    @abc.abstractmethod
    def _start(self, mean: Array, sigma: Array) -> S:
        """Return the first search, centred on `mean` with the step size `sigma`."""

    @abc.abstractmethod
    def _sample(self, search: S, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """Return the given rows of the round's points, and the random draws behind them.

        A row's point depends only on its number, so any row can be drawn again later.
        """

    @abc.abstractmethod
    def _update(self, search: S, trial: Trial) -> tuple[S, Outcome]:
        """Return the next search, given the losses and the draws of a round."""

    def _sample_block(self, search: S, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """Do as `_sample`, for consecutive rows whose first is a multiple of their number.

        An algorithm overrides this if neighbouring rows can share work.
        """
        return self._sample(search, stream, rows)

    def _key_groups(self, search: S, rows: Array) -> Array:
        """Number the rows so that, under `share_keys`, rows with equal numbers get equal keys.

        Rows that are compared belong in one group. Rows that measure or average the noise do not.
        Each round has new keys, so a remembered value stays an independent sample.
        """
        return jnp.zeros_like(rows)

    def _fixed_size(self, n: int) -> int | None:
        """Return the number of points in every round, or None if it varies and `_size` gives it."""
        return None

    def _size(self, search: Search) -> Scalar:
        """Return the number of points in the next round."""
        return self._fixed_size(len(search.mean))

    def _max_size(self, n: int, budget: int) -> int:
        """Return an upper bound on the size of any round within `budget` evaluations."""
        return self._fixed_size(n) or budget

    def _largest_array(self, n: int) -> int:
        """Return how many numbers one row works on, which limits the runs that step together."""
        return n

    def _recommend(self, search: Search) -> Array:
        """Return the algorithm's estimate of the minimum."""
        return search.mean

    def _noise(self, search: S) -> tuple[Scalar, Scalar]:
        """Return whether the search has seen noise, and whether it has repeated a point to see."""
        return False, False

    def _recentred(self, search: S, mean: Array, sigma0: Array) -> S:
        """Return a new search at `mean`, whose steps have the size and shape of the old one's."""
        return with_steps_of(search, shaped_like(search, self._start(mean, sigma0)))

    def _diagnostics(self, search: S) -> dict[str, Scalar]:
        """Return the algorithm's entries of the history, among them "population_size"."""
        return {"population_size": self._size(search)}


class SamplesWholeRounds:
    """Marks an algorithm that cannot draw one row alone, so its rounds are always held whole."""


class PeriodicCholesky(abc.ABC):
    """An algorithm that factorises its covariance matrix once in a fixed number of generations.

    It does so when `search.generation` reaches a multiple of that period. With
    `refactor_every=linalg.NEVER`, its update contains no factorisation.
    """

    refactor_every: int | None

    @abc.abstractmethod
    def _refactor_period(self, search: Search) -> Scalar:
        """Return the generations between two factorisations, in NumPy unless it is traced."""


class AlgorithmAdapter(Algorithm):
    """An algorithm that delegates to the one in its field `strategy`, on the same search.

    A subclass overrides the methods that it changes, as `Averaged` does.
    """

    strategy: Any

    def _check(self, n: int) -> None:
        validate(self.strategy, n)

    def _start(self, mean: Array, sigma: Array) -> Search:
        return self.strategy._start(mean, sigma)

    def _sample(self, search: Search, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        return self.strategy._sample(search, stream, rows)

    def _update(self, search: Search, trial: Trial) -> tuple[Search, Outcome]:
        return self.strategy._update(search, trial)

    def _key_groups(self, search: Search, rows: Array) -> Array:
        return self.strategy._key_groups(search, rows)

    def _fixed_size(self, n: int) -> int | None:
        return self.strategy._fixed_size(n)

    def _size(self, search: Search) -> Scalar:
        return self.strategy._size(search)

    def _max_size(self, n: int, budget: int) -> int:
        return self.strategy._max_size(n, budget)

    def _largest_array(self, n: int) -> int:
        return self.strategy._largest_array(n)

    def _recommend(self, search: Search) -> Array:
        return self.strategy._recommend(search)

    def _noise(self, search: Search) -> tuple[Scalar, Scalar]:
        return self.strategy._noise(search)

    def _recentred(self, search: Search, mean: Array, sigma0: Array) -> Search:
        return self.strategy._recentred(search, mean, sigma0)

    def _diagnostics(self, search: Search) -> dict[str, Scalar]:
        return self.strategy._diagnostics(search)


def innermost(algorithm: Algorithm) -> Algorithm:
    """Return the algorithm that lies within all adapters."""
    return innermost(algorithm.strategy) if isinstance(algorithm, AlgorithmAdapter) else algorithm


def with_innermost(algorithm: Any, new: Algorithm) -> Any:
    """Return the same adapters around the algorithm `new`."""
    if not isinstance(algorithm, AlgorithmAdapter):
        return new
    return dataclasses.replace(algorithm, strategy=with_innermost(algorithm.strategy, new))  # type: ignore[type-var]


def validate(algorithm: Any, n: int) -> None:
    """Raise an error if a static option is traced, or if an option is invalid in dimension `n`."""
    for field in dataclasses.fields(algorithm):
        if is_static(algorithm, field):
            name = f"{type(algorithm).__name__}'s {field.name}"
            check_static(name, getattr(algorithm, field.name))
    algorithm._check(n)


def cast(algorithm: A, dtype: jnp.dtype) -> A:
    """Turn the hyperparameters into arrays of `dtype` or int32, so that none promotes the state."""
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(algorithm):  # type: ignore[arg-type]
        if is_static(algorithm, field) or (value := getattr(algorithm, field.name)) is None:
            continue
        xp: ArrayModule = jnp if is_traced(value) else np
        kind = np.int32 if field.type in (int, int | None) else dtype
        is_nested = isinstance(value, Algorithm)
        changes[field.name] = cast(value, dtype) if is_nested else xp.asarray(value).astype(kind)
    return dataclasses.replace(algorithm, **changes)  # type: ignore[type-var]
