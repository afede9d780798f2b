"""κ-fold averaging around any strategy."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import AlgorithmAdapter, Outcome, SamplesWholeRounds, innermost
from jaxes.core.random import Stream
from jaxes.core.trial import Tally, Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.cmsa import CMSA
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import PyTree, Scalar, frozen, static


@frozen
class Averaged(AlgorithmAdapter, Strategy[Any]):
    """Evaluates each point of `strategy` `repeats` times, and tells it the mean.

    Every repeat counts in the budget, and failed ones are left out of the mean. On quadratics a
    larger population is the better use of evaluations; averaging helps against skewed noise.

    Examples:
        >>> import jaxes
        >>> es = jaxes.Averaged(jaxes.CMSA(population_size=8), repeats=3)
        >>> es.ask(es.init(0, [1.0, 2.0])).x.shape
        (24, 2)

    Beyer and Sendhoff, on noise-induced multi-modality, Eq. 5.
    """

    strategy: Strategy = dataclasses.field(default_factory=CMSA)
    repeats: int = static(4)

    def _check(self, n: int) -> None:
        if not isinstance(self.strategy, Strategy):
            raise TypeError(
                f"Averaged wraps a strategy, such as jaxes.CMSA(), not {self.strategy!r}."
            )
        check_size("repeats", self.repeats)
        super()._check(n)

    def _fixed_size(self, n: int) -> int | None:
        size = self.strategy._fixed_size(n)
        return size and size * self.repeats

    def _size(self, search: Any) -> Scalar:
        return self.strategy._size(search) * self.repeats

    def _max_size(self, n: int, budget: int) -> int:
        return self.strategy._max_size(n, budget // self.repeats + 1) * self.repeats

    def _sample(self, search: Any, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        return self.strategy._sample(search, stream, rows // self.repeats)

    def _key_groups(self, search: Any, rows: Array) -> Array:
        inner = self.strategy._key_groups(search, rows // self.repeats)
        return inner * self.repeats + rows % self.repeats

    def _update(self, search: Any, trial: Trial) -> tuple[Any, Outcome]:
        kappa, size = self.repeats, trial.size // self.repeats
        width = max(1, len(trial.values) // kappa)
        groups = jnp.resize(trial.values, (width, kappa))
        finite, lowest = groups < jnp.inf, jnp.min(groups, axis=1)
        excess = jnp.sum(jnp.where(finite, groups - lowest[:, None], 0), axis=1)
        means = lowest + excess / jnp.maximum(jnp.sum(finite, axis=1, dtype=excess.dtype), 1)
        if trial.block is not None:
            means = jnp.pad(means, (0, -width % trial.block), constant_values=jnp.inf)
        stored = trial.stored
        if not isinstance(innermost(self), SamplesWholeRounds):
            stored = jax.tree.map(lambda draws: draws[::kappa][:width], stored)
        averaged = dataclasses.replace(
            trial,
            values=means,
            size=size,
            tally=Tally.of(means, jnp.arange(len(means)) < size, means[:, None]),
            redraw=lambda rows: trial.redraw(rows * kappa),
            stored=stored,
        )
        return self.strategy._update(search, averaged)
