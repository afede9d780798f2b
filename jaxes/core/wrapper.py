"""A *layer* adds a feature to any strategy. It lives in the run's state, with its own variables."""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core.algorithm import Algorithm
from jaxes.core.outputs import Outputs
from jaxes.core.state import Outcome, State
from jaxes.core.trial import Tally, Trial
from jaxes.utils.pytree import PyTree, Scalar


class Block(NamedTuple):
    """Some evaluated rows of a round."""

    rows: Array
    live: Array  # which are no padding
    points: Array
    losses: Array
    outputs: Outputs


class Told(NamedTuple):
    """A round that the strategy has been told."""

    strategy: Algorithm  # without its layers
    trial: Trial
    outcome: Outcome
    extras: Any  # what the caller supplies beside the values, such as the constraints


class Signs(NamedTuple):
    """The evidence that a run has ended."""

    tiny: Array  # for each coordinate: its steps are lost in rounding
    narrow: Array  # its steps are too short for ties to be a plateau
    num_flat: Array  # rounds in a row that told nothing
    patience: Scalar  # the evaluations in such rounds after which to give up
    gained: Array  # the best value fell by more than rounding
    noisy: Scalar  # equal points would get different values


class Layer:
    """Its parts in a round, in their order. By default it has none."""

    def wrap(self, strategy: Algorithm, state: State) -> Algorithm:
        """The strategy that samples and updates in this round."""
        return strategy

    def read(self, state: State, block: Block, extras: Any) -> tuple[Array, PyTree]:
        """The losses that the strategy is told, and a note with a method `merge(later)`."""
        return block.losses, None

    def told(self, trial: Trial, note: Any) -> Trial:
        """What the strategy is told of the round."""
        return trial

    def counted(self, tally: Tally, note: Any) -> Tally:
        """What enters the run's best value and its count of failures."""
        return tally

    def judged(self, told: Told, search: Any, signs: Signs) -> Signs:
        return signs

    def concluded(self, told: Told, state: State, note: Any) -> State:
        return state

    def revised(self, told: Told, state: State, note: Any) -> State:
        """After all layers have concluded."""
        return state

    def reported(self, state: State, status: Array) -> Array:
        """The status, after the budget and the target have had their say."""
        return status

    def diagnostics(self) -> dict[str, Array]:
        return {}
