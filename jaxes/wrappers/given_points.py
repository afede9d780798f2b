"""A stored search gets its class back. One of a retired algorithm is handed over to today's.

The points of its open round may have been handed out, so that round is still the old algorithm's.
Its values are counted, and the new algorithm begins with the next.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core import algorithm
from jaxes.core.modelling import with_room_for_constraints
from jaxes.core.random import Stream
from jaxes.core.state import Outcome, State
from jaxes.core.trial import Trial
from jaxes.core.wrapper import Layer
from jaxes.lowrank.factors import with_shapes
from jaxes.space.space import Space
from jaxes.storage.migrations import version_2 as retired
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import Fields, PyTree, Scalar, filled, frozen, named, select


class Stored(Fields):
    """A search as a file holds it: arrays by name."""


@frozen
class Handover(Layer):
    search: retired.Arrays
    round: Array  # the number of the open one

    def wrap(self, strategy: algorithm.Algorithm, state: State) -> algorithm.Algorithm:
        inner, growth = algorithm.innermost(strategy), 1
        if state.restarts is not None:
            growth = state.restarts.current.growth
        old = retired.algorithm_of(self.search)(self.search, inner, growth)
        return algorithm.with_innermost(
            strategy, _Finishing(inner, old, state.num_rounds == self.round)
        )


@dataclasses.dataclass(frozen=True)
class _Finishing(algorithm.AlgorithmAdapter):
    strategy: algorithm.Algorithm
    old: Any
    is_open: Array

    def _fixed_size(self, n: int) -> None:
        return None

    def _max_size(self, n: int, budget: int) -> int:
        return max(self.strategy._max_size(n, budget), self.old.most(n))

    def _size(self, search: Any) -> Scalar:
        return jnp.where(self.is_open, self.old.size(), self.strategy._size(search))

    def _placed(self, search: Any, stream: Stream, rows: Array, points: Array) -> Array:
        return jnp.where(self.is_open, self.old.points(stream, rows), points)

    def _key_groups(self, search: Any, rows: Array) -> Array:
        own = self.strategy._key_groups(search, rows)
        return jnp.where(self.is_open, self.old.key_groups(rows), own)

    def _update(self, search: Any, trial: Trial) -> tuple[Any, Outcome]:
        new, outcome = self.strategy._update(search, trial)
        return select(self.is_open, search, new), outcome


def restored(state: State, strategy: algorithm.Algorithm) -> State:
    """With searches of the strategy's own class. A leading run axis is kept."""
    if not isinstance(state.search, Stored):
        return state
    dtype, stored = state.sign.dtype, named(state.search)
    count = stored["prices/levels"].shape[-1] if "prices/levels" in stored else 0
    for_runs: Any = jax.vmap if state.sign.ndim else lambda fn: fn

    def start(mean: Array, sigma0: Array) -> PyTree:
        search = algorithm.cast(strategy, dtype)._start(mean, sigma0)
        return with_room_for_constraints(with_shapes(search, state.space.shapes), count)

    def migrated(old: retired.Arrays, space: Space) -> retired.Arrays:
        kept = retired.carried_over(old, space)
        return named(start(old["mean"], space.sigma0)) | kept if kept else old

    def typed(stored: PyTree) -> PyTree:
        old = named(stored)
        is_current = named(like).keys() == old.keys()
        return filled(like, old if is_current else for_runs(migrated)(old, state.space))

    def is_stored(node: Any) -> bool:
        return isinstance(node, Stored)

    with enable_x64(dtype == jnp.float64 or jax.config.read("jax_enable_x64")):
        like = jax.eval_shape(for_runs(start), state.recommendation, state.space.sigma0)
        new = jax.tree.map(lambda n: typed(n) if is_stored(n) else n, state, is_leaf=is_stored)
    if named(like).keys() != stored.keys() and retired.algorithm_of(stored):
        return replace(new, handover=Handover(stored, state.num_rounds))
    return new
