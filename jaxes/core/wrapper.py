"""The contract between `step` and a strategy, and the base class of a strategy that wraps another.

A run's strategy is built like an onion. `PlainStrategy` at the centre runs an algorithm and keeps
the run's counts. Each `Wrapper` around it adds one feature, such as restarts or constraints.

The objects that users call strategies, such as `jaxes.CMA()`, are `Algorithm`s. They become a
`RoundStrategy` through `wrappers.stack.wrapped`.
"""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm
from jaxes.core.endings import status_within_budget
from jaxes.core.random import Stream
from jaxes.core.rounds import Block, Budget, EvaluatedRound, Sizes, Summaries
from jaxes.core.state import MAX_EVALS, State
from jaxes.utils.pytree import PyTree, Scalar

W = TypeVar("W")


class NoiseEvidence(NamedTuple):
    """What a search has found out about noise in the objective.

    Attributes:
        seen: Whether a repeated point has given another value.
        sought: Whether any point has been repeated.
        tests_answer: Whether, under noise, the strategy recommends only points that it has tested.
    """

    seen: Scalar
    sought: Scalar
    tests_answer: bool = False


def evals_left(state: State, max_evals: Array) -> Array:
    """Return how many evaluations the run may still make, as uint32."""
    return max_evals - jnp.minimum(state.num_evals, max_evals)


class RoundStrategy(abc.ABC):
    """Takes a run through one round. Its methods are pure functions of the run's `State`.

    `step` calls `round_size`, `sample`, `key_groups`, `key_stream`, `known_rows`, `read` and
    `update`, in that order. The other methods serve between rounds.
    """

    @property
    @abc.abstractmethod
    def algorithm(self) -> Algorithm:
        """The algorithm at the centre."""

    @abc.abstractmethod
    def with_algorithm(self, algorithm: Algorithm) -> Self:
        """Return the same wrappers around another algorithm, which must take the same search."""

    @abc.abstractmethod
    def sizes(self, state: State, budget: int = MAX_EVALS + 1) -> Sizes:
        """Return bounds on the run's rounds. They depend on shapes alone, and are never traced."""

    @abc.abstractmethod
    def round_size(self, state: State) -> Array:
        """Return the number of rows in the next round, as int32."""

    @abc.abstractmethod
    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        """Return the points of a block of rows, and the random draws behind them."""

    @abc.abstractmethod
    def key_groups(self, state: State, rows: Array) -> Array:
        """Number the rows so that, under `share_keys`, rows with equal numbers get equal keys."""

    @abc.abstractmethod
    def key_stream(self, state: State) -> Stream:
        """Return the random numbers from which the keys of the next round's rows are drawn."""

    @abc.abstractmethod
    def known_rows(self, state: State, x: Array) -> Array | None:
        """Mark the flat points `x`, in the user's coordinates, that need no evaluation.

        A strategy that never knows a value in advance returns None.
        """

    @abc.abstractmethod
    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        """Return the losses that the algorithm is to rank, and the wrappers' summaries.

        A large round is never in memory at once, so a wrapper must gather here whatever its
        `update` needs to know of the points and the objective's outputs.
        """

    @abc.abstractmethod
    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        """Return the state after the round."""

    @abc.abstractmethod
    def recommend(self, state: State) -> Array:
        """Return this strategy's estimate of the minimum, which an outer wrapper may overrule."""

    @abc.abstractmethod
    def is_polling(self, state: State) -> Scalar:
        """Return whether the search has ended, and the next round only polls round its answer."""

    @abc.abstractmethod
    def noise(self, state: State) -> NoiseEvidence:
        """Return what the search has found out about noise."""

    @abc.abstractmethod
    def forgotten(self, state: State, point: Array) -> State:
        """Return the run centred on `point` and running, without any value that it has stored.

        Its counts stay, and so do the size and the shape of its steps.
        """

    @abc.abstractmethod
    def reopened(self, state: State) -> State:
        """Prepare a run whose search has ended for further rounds. The caller sets its status."""

    def settled(self, state: State, budget: Budget) -> State:
        """End a run that has reached its target, or whose next round would exceed its budget.

        Only the outermost strategy's method is called. Calling it twice changes nothing more.
        """
        over_budget = jnp.uint32(self.round_size(state)) > evals_left(state, budget.max_evals)
        reached_target = state.best.loss <= state.sign * budget.target
        status = status_within_budget(state, reached_target, over_budget)
        return dataclasses.replace(state, status=self.final_status(state, status))

    @abc.abstractmethod
    def final_status(self, state: State, status: Array) -> Array:
        """Return the status to report, given the one that the budget and the target lead to."""

    @abc.abstractmethod
    def diagnostics(self, state: State) -> dict[str, Scalar]:
        """Return the strategy's entries of the history, among them "population_size"."""


@dataclasses.dataclass(frozen=True)
class Wrapper(RoundStrategy, Generic[W]):
    """A strategy that holds another one, and passes every call on to it.

    A subclass overrides the methods that its feature changes. It keeps its variables in a pytree
    `W` under `state.wrappers[name]`, and never reads those of another wrapper.

    A new wrapper also needs a class method `added_to`, which gives a new run those variables. It is
    called from `begin` in `wrappers/stack.py`, where `_ORDER` gives the wrapper its place, and from
    `_example_state` in `storage/states.py`, so that saved runs open.
    """

    inner: RoundStrategy
    name: ClassVar[str]

    @classmethod
    def is_in(cls, state: State) -> bool:
        """Return whether the run has this wrapper."""
        return cls.name in state.wrappers

    @classmethod
    def own(cls, state: State) -> W:
        """Return this wrapper's variables."""
        return state.wrappers[cls.name]

    @classmethod
    def with_own(cls, state: State, own: W) -> State:
        """Return the state with these variables of the wrapper, which adds it if it was missing."""
        return dataclasses.replace(state, wrappers=state.wrappers | {cls.name: own})

    @classmethod
    def removed_from(cls, state: State) -> State:
        """Return the state of the same run without this wrapper."""
        others = {name: own for name, own in state.wrappers.items() if name != cls.name}
        return dataclasses.replace(state, wrappers=others)

    @property
    def algorithm(self) -> Algorithm:
        return self.inner.algorithm

    def with_algorithm(self, algorithm: Algorithm) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_algorithm(algorithm))

    def sizes(self, state: State, budget: int = MAX_EVALS + 1) -> Sizes:
        return self.inner.sizes(state, budget)

    def round_size(self, state: State) -> Array:
        return self.inner.round_size(state)

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        return self.inner.sample(state, rows)

    def key_groups(self, state: State, rows: Array) -> Array:
        return self.inner.key_groups(state, rows)

    def key_stream(self, state: State) -> Stream:
        return self.inner.key_stream(state)

    def known_rows(self, state: State, x: Array) -> Array | None:
        return self.inner.known_rows(state, x)

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        return self.inner.read(state, block)

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        return self.inner.update(state, evaluated)

    def recommend(self, state: State) -> Array:
        return self.inner.recommend(state)

    def is_polling(self, state: State) -> Scalar:
        return self.inner.is_polling(state)

    def noise(self, state: State) -> NoiseEvidence:
        return self.inner.noise(state)

    def forgotten(self, state: State, point: Array) -> State:
        return self.inner.forgotten(state, point)

    def reopened(self, state: State) -> State:
        return self.inner.reopened(state)

    def final_status(self, state: State, status: Array) -> Array:
        return self.inner.final_status(state, status)

    def diagnostics(self, state: State) -> dict[str, Scalar]:
        return self.inner.diagnostics(state)
