"""Keeps the user's `carry`, a pytree that the objective learns during a run, such as statistics."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.moving import revalued
from jaxes.core.rounds import Block, EvaluatedRound, Summaries
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.wrapper import NoiseEvidence, Wrapper
from jaxes.utils.pytree import PyTree, frozen, select, static
from jaxes.wrappers.memory import Memory


@frozen
class CarryState:
    """The carry's arrays and its structure. A file holds the arrays by their numbers."""

    leaves: tuple[Array, ...]
    treedef: Any = static()

    @staticmethod
    def of(carry: PyTree) -> "CarryState":
        """Take a pytree of arrays apart."""
        leaves, treedef = jax.tree.flatten(carry)
        return CarryState(tuple(leaves), treedef)


@frozen
class _Summary:
    """The sum of the flat aux of a round's successful evaluations, and their number."""

    total: Array
    count: Array

    def merge(self, later: "_Summary") -> "_Summary":
        return _Summary(self.total + later.total, self.count + later.count)


class Carry(Wrapper[CarryState]):
    """Updates the carry after each round, from the mean of that round's side results."""

    name = "carry"

    @classmethod
    def added_to(cls, state: State, carry: PyTree) -> State:
        """Return a new run with this carry. No value is reused, since the carry may change it."""
        return cls.with_own(Memory.removed_from(state), CarryState.of(carry))

    @classmethod
    def value(cls, state: State) -> PyTree:
        """Return the run's carry, or None if it has none."""
        if not cls.is_in(state):
            return None
        own = cls.own(state)
        return jax.tree.unflatten(own.treedef, own.leaves)

    @classmethod
    def appended_to(cls, own_args: tuple, state: State) -> tuple:
        """Return the run's own arguments for its objective and metrics, with the carry last."""
        return (*own_args, cls.value(state)) if cls.is_in(state) else own_args

    def noise(self, state: State) -> NoiseEvidence:
        """Repeats that agree within one round do not show that a value will hold in the next."""
        return self.inner.noise(state)._replace(sought=False)

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        losses, summaries = self.inner.read(state, block)
        aux = block.losses[:, None][:, :0] if block.outputs.aux is None else block.outputs.aux
        # One NaN would stay in a running mean for good.
        succeeded = (block.losses < jnp.inf) & jnp.all(jnp.isfinite(aux), axis=1)
        total = jnp.sum(jnp.where(succeeded[:, None], aux, 0), axis=0)
        return losses, summaries | {
            self.name: _Summary(total, jnp.sum(succeeded, dtype=total.dtype))
        }

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        new = self.inner.update(state, evaluated)
        if evaluated.update_carry is None:
            return new
        own = self.own(state)
        summary = evaluated.summaries[self.name]
        mean_aux = None if state.best.aux is None else summary.total / summary.count
        updated = replace(own, leaves=tuple(evaluated.update_carry(own.leaves, mean_aux)))
        new = self.with_own(new, select(summary.count > 0, updated, own))
        if self.algorithm._max_size(state.space.dimension, MAX_EVALS) <= 2:
            # Such an algorithm compares with a remembered loss, which a new carry makes stale.
            ends_generation = new.num_generations != state.num_generations
            new = replace(new, search=select(ends_generation, revalued(new.search), new.search))
        return new
