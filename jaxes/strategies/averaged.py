"""An adapter that reduces the noise for any strategy, by averaging κ evaluations of each point."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import AlgorithmAdapter, Outcome, SamplesWholeRounds, innermost
from jaxes.core.random import Stream
from jaxes.core.search import Search
from jaxes.core.trial import Tally, Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.cmsa import CMSA
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import PyTree, Scalar, frozen, static


@frozen
class Averaged(AlgorithmAdapter, Strategy[Search]):
    """Evaluates each point of another strategy several times, and tells that strategy the mean.

    Every repeat counts in the budget, and failed repeats are left out of the mean. Averaging helps
    against skewed noise. On quadratics, a larger population is the better use of the evaluations.

    Attributes:
        strategy: The strategy whose points are evaluated. Defaults to `CMSA()`.
        repeats: The number κ of evaluations of each point.

    Examples:
        >>> import jaxes
        >>> es = jaxes.Averaged(jaxes.CMSA(population_size=8), repeats=3)
        >>> es.ask(es.init(0, [1.0, 2.0])).x.shape
        (24, 2)

    The average is Eq. 5 of Beyer and Sendhoff's paper on noise-induced multi-modality.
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

    def _size(self, search: Search) -> Scalar:
        return self.strategy._size(search) * self.repeats

    def _max_size(self, n: int, budget: int) -> int:
        return self.strategy._max_size(n, budget // self.repeats + 1) * self.repeats

    def _sample(self, search: Search, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        """Give each of the inner strategy's points to κ consecutive rows."""
        return self.strategy._sample(search, stream, rows // self.repeats)

    def _key_groups(self, search: Search, rows: Array) -> Array:
        """Split each of the inner strategy's groups in κ, so that a point's repeats differ."""
        inner_groups = self.strategy._key_groups(search, rows // self.repeats)
        return inner_groups * self.repeats + rows % self.repeats

    def _update(self, search: Search, trial: Trial) -> tuple[Search, Outcome]:
        """Update the inner strategy on a trial that has one row, the mean, for each point."""
        kappa = self.repeats
        num_points = trial.size // self.repeats
        capacity = max(1, len(trial.values) // kappa)
        by_point = jnp.resize(trial.values, (capacity, kappa))
        finite = by_point < jnp.inf
        # Each loss is measured from its point's lowest. Equal repeats then give exactly their own
        # value, and a point whose repeats have all failed gets +inf.
        lowest = jnp.min(by_point, axis=1)
        excess = jnp.sum(jnp.where(finite, by_point - lowest[:, None], 0), axis=1)
        means = lowest + excess / jnp.maximum(jnp.sum(finite, axis=1, dtype=excess.dtype), 1)
        if trial.block is not None:  # The losses must still fill whole blocks.
            means = jnp.pad(means, (0, -capacity % trial.block), constant_values=jnp.inf)
        stored = trial.stored
        # Draws that are stored by row repeat κ times. Those of a whole round do not.
        if not isinstance(innermost(self), SamplesWholeRounds):
            stored = jax.tree.map(lambda draws: draws[::kappa][:capacity], stored)
        averaged = dataclasses.replace(
            trial,
            values=means,
            size=num_points,
            tally=Tally.of(means, jnp.arange(len(means)) < num_points, means[:, None]),
            redraw=lambda rows: trial.redraw(rows * kappa),
            stored=stored,
        )
        return self.strategy._update(search, averaged)
