"""Finishes a round whose points were handed out by another algorithm than the run has now.

The user may be evaluating those points, so the next round consists of them. Their values count,
but the search learns nothing from them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.rounds import EvaluatedRound, Sizes
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.wrapper import Wrapper
from jaxes.utils.pytree import AnyArray, PyTree, frozen, select
from jaxes.wrappers.side_rounds import counted_only


@frozen
class GivenRound:
    """The points of one round, their groups under `share_keys`, its size and its number."""

    points: Array
    key_groups: Array
    size: Array
    number: Array


class GivenPoints(Wrapper[GivenRound]):
    """Replaces the points of one round, and has no effect once the run is past it."""

    name = "given_points"

    @classmethod
    def is_open(cls, state: State) -> Array:
        """Return whether the given round is the next one."""
        return state.num_rounds == cls.own(state).number

    @classmethod
    def padded_like(cls, state: State, others: list[State]) -> State:
        """Pad a sweep's given rounds to the widest of the `others`, so that they can be joined."""
        own = cls.own(state)
        missing = max(cls.own(other).points.shape[1] for other in others) - own.points.shape[1]
        points: AnyArray = np.pad(own.points, [(0, 0), (0, missing), (0, 0)])
        key_groups: AnyArray = np.pad(own.key_groups, [(0, 0), (0, missing)])
        return cls.with_own(state, GivenRound(points, key_groups, own.size, own.number))

    def sizes(self, state: State, budget: int = MAX_EVALS + 1) -> Sizes:
        sizes = self.inner.sizes(state, budget)
        return sizes._replace(fixed=None, most=max(sizes.most, self.own(state).points.shape[-2]))

    def round_size(self, state: State) -> Array:
        return jnp.where(self.is_open(state), self.own(state).size, self.inner.round_size(state))

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        points, draws = self.inner.sample(state, rows)
        given = jnp.take(self.own(state).points, rows, axis=0, mode="clip")
        return jnp.where(self.is_open(state), given, points), draws

    def key_groups(self, state: State, rows: Array) -> Array:
        given = jnp.take(self.own(state).key_groups, rows, mode="clip")
        return jnp.where(self.is_open(state), given, self.inner.key_groups(state, rows))

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        new = self.inner.update(state, evaluated)
        return select(self.is_open(state), counted_only(state, new), new)
