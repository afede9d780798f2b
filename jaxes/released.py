"""What only pickles and Orbax checkpoints of earlier releases need, in order to open and go on."""

from jaxes.core.state import State
from jaxes.storage.states import assembled, form_of
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree, named
from jaxes.wrappers.given_points import restored

__all__ = ["upgrade"]


def upgrade(stored: PyTree, strategy: Strategy, like: State) -> State:
    """Today's form of a state that any release stored with a library such as Orbax.

    Args:
        stored: The nested dicts of arrays that the library restores when it gets no target.
        strategy: The one that made the state.
        like: What its `init` gives now, for the same `x0` and options.
    """
    return restored(assembled(form_of(like), like.space.layout, named(stored)), strategy)
