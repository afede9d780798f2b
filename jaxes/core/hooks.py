"""What a strategy supplies, and what the rest of jaxes may ask of it."""

import abc
import copy
import dataclasses
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.checks import check_static
from jaxes.core.pytree import PyTree, Scalar, is_static, is_traced
from jaxes.core.random import Stream
from jaxes.core.space.space import Space
from jaxes.core.state import Outcome, State
from jaxes.core.status import Status
from jaxes.core.trial import Trial

S = TypeVar("S")


class Hooks(abc.ABC, Generic[S]):
    """The methods that a strategy overrides. Only `core`, and a strategy that wraps it, call them.

    They minimise over flat, unbounded vectors, and keep their variables in a pytree `S` that has
    the fields `mean` and `sigma`.
    """

    _growth: Scalar = 1  # the factor on the population, which `_grown` sets

    @abc.abstractmethod
    def _start(self, mean: Array, sigma: Array) -> S: ...

    @abc.abstractmethod
    def _sample(self, search: S, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """The given rows of the round's points, and what `_update` needs to know of each."""

    @abc.abstractmethod
    def _update(self, search: S, trial: Trial) -> tuple[S, Outcome]: ...

    @abc.abstractmethod
    def _check(self, n: int) -> None:
        """Raise if an option is invalid in dimension `n`."""

    def _begin(self, mean: Array, space: Space) -> S:
        return self._start(mean, space.sigma0)

    def _sample_block(
        self, search: S, stream: Stream, first: Scalar, count: int
    ) -> tuple[Array, PyTree]:
        """`_sample` for `count` rows from `first` on, which is a multiple of `count`."""
        return self._sample(search, stream, first + jnp.arange(count, dtype=jnp.int32))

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

    def _first_size(self, n: int) -> int:
        """The same bound, until a restart has made the population grow."""
        return self._max_size(n, 2**32)

    def _can_grow(self) -> bool:
        """Whether it heeds `_growth`, in a state of the same shapes."""
        return False

    def _grown(self, factor: Array) -> Self:
        """A copy for one round of a restart, with `factor` times the population."""
        grown = copy.copy(self)
        vars(grown).update(_growth=factor)
        return grown

    def _go_on(self, search: S, trial: Trial, ended: Array) -> tuple[S, Array] | None:
        """For restarts: the search after a round, and whether that round's ending is void."""
        return None

    def _largest_array(self, n: int) -> int:
        """The numbers that one row works on, which decides how many runs share a tile."""
        return n

    def _population_size(self, search: S) -> Scalar:
        return self._size(search)

    def _recommend(self, search: Any) -> Array:
        return search.mean

    def _absorb(self, search: S, points: Array, values: Array) -> S:
        """Take in evaluations that were made before the run."""
        raise TypeError(
            f"{type(self).__name__} keeps no archive, so it cannot use warm_start. Pass the best "
            "point as x0, or use a surrogate strategy."
        )

    def _move_to(self, search: Any, mean: Array) -> S:
        """Go on from `mean`, on an objective that may have changed."""
        return dataclasses.replace(search, mean=mean)

    def _revalued(self, search: Any) -> S:
        """Go on where it is, on an objective that has changed a little."""
        return self._move_to(search, search.mean)

    def _with(self, search: Any, **fields: Array) -> S:
        """With another `mean` or `sigma`, and no other change."""
        return dataclasses.replace(search, **fields)

    def _stretched(self, search: Any, factors: Array) -> S | None:
        """With each coordinate's steps times its factor; None if all share one scale."""
        if (covariance := getattr(search, "covariance", None)) is None:
            return None
        return dataclasses.replace(search, covariance=covariance.stretched(factors))

    def _is_searching(self, search: S) -> Scalar:
        """Whether the round's points are samples, and not the answers of a race."""
        return True

    def _rescaled(self, search: Any, factor: Array) -> S:
        """As if sigma0 had been `factor` times as large."""
        return dataclasses.replace(search, sigma=factor * search.sigma)

    def _widen(self, search: S) -> S:
        """Answer a round of ties on a plateau, whose update is dropped."""
        return search

    def _spread(self, search: S) -> Array | float:
        """Each coordinate's standard deviation, in units of sigma."""
        return 1.0

    def _diagnostics(self, search: S) -> dict[str, Array]:
        return {}

    def _can_converge(self, n: int) -> bool:
        """Whether steps that shrink to nothing show a minimum, where there is no noise."""
        return True

    def _status_at_budget(self, search: S) -> Scalar:
        return Status.BUDGET_SPENT.value

    def _validate(self, n: int) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if is_static(self, field):
                check_static(f"{type(self).__name__}'s {field.name}", getattr(self, field.name))
        self._check(n)

    def _cast(self, dtype: jnp.dtype) -> Self:
        """Hyperparameters as arrays of their declared kind, so that none promotes the state."""
        changes: dict[str, Any] = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, Hooks):
                changes[field.name] = value._cast(dtype)
            elif value is not None and not is_static(self, field):
                xp: Any = jnp if is_traced(value) else np
                kind = np.int32 if field.type in (int, int | None) else dtype
                changes[field.name] = xp.asarray(value).astype(kind)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


H = TypeVar("H", bound=Hooks)


class Sizes(NamedTuple):
    """What a strategy's rounds need in one dimension."""

    fixed: int | None  # the evaluations of every round; None if they vary
    most: int  # of any round within the budget
    largest_array: int  # the numbers that one row works on
    first: int  # of any round before a restart


def sizes(strategy: Hooks, n: int, budget: int = 2**32) -> Sizes:
    most, first = strategy._max_size(n, budget), strategy._first_size(n)
    return Sizes(strategy._fixed_size(n), most, strategy._largest_array(n), min(first, most))


def validate(strategy: Hooks, n: int) -> None:
    strategy._validate(n)


def cast(strategy: H, dtype: jnp.dtype) -> H:
    return strategy._cast(dtype)


def status_at_budget(strategy: Hooks, state: State) -> Scalar:
    return strategy._status_at_budget(state.search)


def steps(strategy: Hooks, state: State) -> Array:
    """The standard deviation of each coordinate of a sample, in the user's units."""
    return state.search.sigma * state.space.scale * strategy._spread(state.search)


def moved_to(strategy: Hooks, state: State, x: Array, factor: Array) -> State:
    """Go on from the flat `x` with steps `factor` times as long. The objective may have changed."""
    search = strategy._rescaled(strategy._move_to(state.search, state.space.encode(x)), factor)
    space = dataclasses.replace(state.space, sigma0=factor * state.space.sigma0)
    return dataclasses.replace(state, search=search, space=space)
