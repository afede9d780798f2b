"""How a round of mirrored pairs is laid out, sampled and summed."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.linalg import dot
from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.mirrored import update
from jaxes.strategies.mirrored.drift import Drift
from jaxes.strategies.mirrored.pairs import Pairs
from jaxes.strategies.mirrored.state import MirroredState, tested_coordinates
from jaxes.strategies.mirrored.update import Settings, Sums, Weights
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import Scalar


class Moments(NamedTuple):
    """What the update needs of the draws z of some pairs."""

    descent: Array  # Σ difference·z
    moment: Array  # Σ sum·z·zᵀ/square, in the form that the state's `reshaped` takes
    squares: Array  # ‖z‖²/N for each pair
    tested: Array  # the `tested_coordinates` of each z


class Mirrored(Strategy[MirroredState]):
    """A subclass gives the first state, and has the field `population_size`."""

    population_size: int | None

    @abc.abstractmethod
    def _group_size(self, n: int) -> int:
        """The number of pairs that meet one scenario under shared keys."""

    def _settings(self, search: MirroredState) -> Settings:
        pairs = jnp.asarray(self._size(search) // 2 - 1, search.mean.dtype)
        return Settings(len(search.mean), pairs)

    def _check(self, n: int) -> None:
        check_size("population_size", self.population_size, 6)
        if self.population_size is not None and self.population_size % 2:
            raise ValueError(
                f"population_size must be even, since {type(self).__name__} samples pairs, but is "
                f"{self.population_size}."
            )

    def _fixed_size(self, n: int) -> int:
        return int(self.population_size or 2 * update.default_pairs(n) + 2)

    def _update(self, search: MirroredState, trial: Trial) -> tuple[MirroredState, Outcome]:
        pairs = self._pairs(search, trial)
        search, weights = update.weigh(search, pairs)
        sums = self._sums(search, trial, weights)
        new = update.adapt(search, pairs, sums, self._settings(search))
        may_be_noisy = search.noise.seen | search.tail.in_doubt
        flat = (trial.tied & ~may_be_noisy) | (trial.tally.num_finite == 0)
        return new, Outcome(trial.mean_value, flat, widening=update.WIDENING)

    def _pairs(self, search: MirroredState, trial: Trial) -> Pairs:
        size = self._size(search)
        width = min(size, len(trial.values)) if isinstance(size, int) else len(trial.values)
        values = trial.values[: width // 2 * 2].reshape(-1, 2)
        live = 2 * np.arange(1, len(values), dtype=np.int32) < size
        group_size = self._group_size(len(search.mean)) if trial.shared else None
        return Pairs(values[0], values[1:], live, group_size)

    def _sums(self, search: MirroredState, trial: Trial, weights: Weights) -> Sums:
        weights = jax.tree.map(lambda w: jnp.pad(w, (1, 0)), weights)  # The first pair has none.

        def of_pairs(pairs: Array, own: Weights) -> Sums:
            found = self._moments(search, trial, pairs, own.differences, own.sums)
            # On a quadratic the slope's estimate is unrelated to this polynomial of ‖z‖.
            cubic = own.differences * (found.squares - 1 - 2 / len(search.mean))
            by_ranks, tail, asymmetry = dot(jnp.stack([own.ranks, own.tail, cubic]), found.tested)
            return Sums(
                descent=found.descent,
                chance=dot(own.differences, own.differences),
                moment=found.moment,
                radius=dot(own.sums, found.squares),
                by_ranks=by_ranks,
                tail=Drift(tail, dot(own.tail, own.tail)),
                asymmetry=Drift(asymmetry, dot(cubic**2, found.squares)),
            )

        def of_block(rows: Array, _: Array) -> Sums:
            pairs = _pairs_of(rows)
            own = jax.tree.map(lambda w: w.at[pairs].get(mode="fill", fill_value=0), weights)
            return of_pairs(pairs, own)

        count = len(weights.sums)
        if trial.block is None and len(trial.values) == 2 * count:  # No row is padding.
            return of_pairs(jnp.arange(count, dtype=jnp.int32), weights)
        return trial.sum_over_rows(of_block)

    def _moments(
        self, search: Any, trial: Trial, pairs: Array, differences: Array, sums: Array
    ) -> Moments:
        z = trial.stored
        if z is None or len(z) != len(pairs):
            z = search.draw(trial.stream, pairs)
        squares = jnp.mean(z**2, axis=1)
        tested = z[:, tested_coordinates(len(search.mean))]
        return Moments(dot(differences, z), search.moment(sums / squares, z), squares, tested)

    def _sample(self, search: MirroredState, stream: Stream, rows: Array) -> tuple[Array, None]:
        steps = _steps(search, search.draw(stream, rows // 2), rows // 2)
        return search.mean[None] + jnp.where(rows[:, None] % 2 == 0, steps, -steps), None

    def _sample_block(
        self, search: MirroredState, stream: Stream, rows: Array
    ) -> tuple[Array, Any]:
        """One draw serves both rows of a pair."""
        if len(rows) % 2:
            return self._sample(search, stream, rows)
        pairs = _pairs_of(rows)
        z = search.draw(stream, pairs)
        steps = jnp.array([1, -1], z.dtype)[None, :, None] * _steps(search, z, pairs)[:, None]
        return (search.mean[None, None] + steps).reshape(len(rows), -1), z

    def _key_groups(self, search: MirroredState, rows: Array) -> Array:
        """The first pair looks for noise with two keys. Then it measures what sharing leaves.

        If the first generation shows none, each pair gets a key, so that a rare scenario is met.
        """
        is_quiet = ~search.noise.seen & (search.tail.count > 0)
        size = jnp.where(is_quiet, 1, self._group_size(len(search.mean)))
        groups = 2 + (rows // 2 - 1) // size
        return jnp.where(rows < 2, jnp.where(search.noise.seen, 0, rows), groups)

    def _recommend(self, search: MirroredState) -> Array:
        return search.average

    def _rate(self, search: MirroredState) -> Scalar:
        """The learning rate that the history shows, without the damping for shared keys."""
        return update.learning_rate(search, self._settings(search), shared=False)


def _pairs_of(rows: Array) -> Array:
    """The numbers of the pairs in a block of consecutive rows that begins at an even one."""
    return rows[0] // 2 + jnp.arange((len(rows) + 1) // 2, dtype=jnp.int32)


def _steps(search: MirroredState, z: Array, pairs: Array) -> Array:
    return search.reach(pairs)[:, None] * search.colour(z)
