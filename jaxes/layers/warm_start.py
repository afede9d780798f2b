"""`warm_start=`: evaluations that were made before the run."""

import abc
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxes.core import hooks, rounds
from jaxes.core.state import State
from jaxes.core.trial import Tally


class Archiving(abc.ABC):
    """A strategy that can use them."""

    @abc.abstractmethod
    def _absorb(self, search: Any, points: Array, values: Array) -> Any: ...


def warmed(strategy: hooks.Hooks, state: State, x: Array, values: Array) -> State:
    if not isinstance(inner := hooks.innermost(strategy), Archiving):
        raise TypeError(
            f"{type(inner).__name__} keeps no archive, so it cannot use warm_start. Pass the best "
            "point as x0, or use a surrogate strategy."
        )
    points, losses = jax.vmap(state.space.encode)(x), rounds.losses_of(state, values)
    state = replace(state, search=inner._absorb(state.search, points, losses))
    if state.limits is not None:  # which of them are feasible is not known
        return state
    best = Tally.of(losses, True, points)
    mean = state.search.mean
    return replace(state, recommendation=mean, best_point=best.best_point, best_loss=best.lowest)
