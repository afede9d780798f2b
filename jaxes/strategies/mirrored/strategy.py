"""The base class that samples a round of mirrored pairs, and sums their draws for the update.

Pair i consists of the rows 2i and 2i + 1, which lie at m + σ·A·z and m − σ·A·z. Pair 0 is the pair
at the mean.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.linalg import dot
from jaxes.core.random import Stream
from jaxes.core.search import Search
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.mirrored import update
from jaxes.strategies.mirrored.drift import Drift
from jaxes.strategies.mirrored.faces import narrowed_near_faces
from jaxes.strategies.mirrored.pairs import Pairs
from jaxes.strategies.mirrored.state import MirroredState, tested_coordinates
from jaxes.strategies.mirrored.update import Settings, Sums, Weights
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import PyTree, Scalar


class Moments(NamedTuple):
    """What the update needs to know of the draws z of some pairs.

    Below, d and s are the difference and the sum of a pair's two utilities.

    Attributes:
        descent: Σ d·z.
        moment: Σ s·z·zᵀ/(‖z‖²/N), in the form that the search's `reshaped` takes.
        squares: ‖z‖²/N for each pair.
        tested: The `tested_coordinates` of each z.
    """

    descent: Array
    moment: Array
    squares: Array
    tested: Array


class Mirrored(Strategy[MirroredState]):
    """A strategy that samples mirrored pairs.

    A subclass declares the field `population_size`, and defines `_start` and `_group_size`.
    """

    population_size: int | None

    @abc.abstractmethod
    def _group_size(self, n: int) -> int:
        """Return the number of pairs that get the same key under `share_keys`."""

    def _settings(self, search: MirroredState) -> Settings:
        """Return the sizes and options that the update depends on."""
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
        new = narrowed_near_faces(new, trial.run.space)

        # Under noise the values may all tie by chance, so that is no sign of a plateau.
        may_be_noisy = search.noise.seen | search.tail.has_unexplained_jump
        flat = (trial.tied & ~may_be_noisy) | (trial.tally.num_finite == 0)
        return new, Outcome(trial.mean_value, flat, widening=update.WIDENING)

    def _pairs(self, search: MirroredState, trial: Trial) -> Pairs:
        """Arrange the round's values in pairs. Padding is cut off, unless the size is traced."""
        size = self._size(search)
        width = min(size, len(trial.values)) if isinstance(size, int) else len(trial.values)
        values = trial.values[: width // 2 * 2].reshape(-1, 2)
        live = 2 * np.arange(1, len(values), dtype=np.int32) < size
        group_size = self._group_size(len(search.mean)) if trial.shared else None
        return Pairs(at_mean=values[0], values=values[1:], live=live, group_size=group_size)

    def _sums(self, search: MirroredState, trial: Trial, weights: Weights) -> Sums:
        """Return the weighted sums over the round's draws, block by block if need be."""
        weights = jax.tree.map(lambda w: jnp.pad(w, (1, 0)), weights)  # Pair 0 gets the weight 0.

        def of_pairs(pairs: Array, w: Weights) -> Sums:
            moments = self._moments(search, trial, pairs, w.differences, w.sums)
            # On a quadratic, Σ d·z·(‖z‖² − N − 2) has the mean 0. Any other mean shows asymmetry.
            cubic = w.differences * (moments.squares - 1 - 2 / len(search.mean))
            by_ranks, tail, asymmetry = dot(jnp.stack([w.ranks, w.tail, cubic]), moments.tested)
            return Sums(
                descent=moments.descent,
                chance=dot(w.differences, w.differences),
                moment=moments.moment,
                radius=dot(w.sums, moments.squares),
                by_ranks=by_ranks,
                tail=Drift(tail, dot(w.tail, w.tail)),
                asymmetry=Drift(asymmetry, dot(cubic**2, moments.squares)),
            )

        def of_block(rows: Array, _: Array) -> Sums:
            pairs = _pairs_of(rows)
            in_block = jax.tree.map(lambda w: w.at[pairs].get(mode="fill", fill_value=0), weights)
            return of_pairs(pairs, in_block)

        count = len(weights.sums)
        if trial.block is None and len(trial.values) == 2 * count:  # The weights cover every row.
            return of_pairs(jnp.arange(count, dtype=jnp.int32), weights)
        return trial.sum_over_rows(of_block)

    def _moments(
        self, search: Search, trial: Trial, pairs: Array, differences: Array, sums: Array
    ) -> Moments:
        """Return the moments of the pairs with these numbers, drawing their z again if need be."""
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
    ) -> tuple[Array, PyTree]:
        """Sample a block with one draw for both rows of a pair, if the block holds whole pairs."""
        if len(rows) % 2:
            return self._sample(search, stream, rows)
        pairs = _pairs_of(rows)
        z = search.draw(stream, pairs)
        steps = jnp.array([1, -1], z.dtype)[None, :, None] * _steps(search, z, pairs)[:, None]
        return (search.mean[None, None] + steps).reshape(len(rows), -1), z

    def _key_groups(self, search: MirroredState, rows: Array) -> Array:
        """Give each group of pairs one key, and the pair at the mean keys of its own.

        Until noise is seen, the pair at the mean has two keys, in order to find noise. From then on
        it has one, and so measures the noise that sharing leaves.

        If the first generation shows no noise, each other pair gets its own key until some is seen.
        A rare scenario is then met sooner.
        """
        is_quiet = ~search.noise.seen & (search.tail.count > 0)
        size = jnp.where(is_quiet, 1, self._group_size(len(search.mean)))
        groups = 2 + (rows // 2 - 1) // size
        return jnp.where(rows < 2, jnp.where(search.noise.seen, 0, rows), groups)

    def _recommend(self, search: MirroredState) -> Array:
        return search.average

    def _noise(self, search: MirroredState) -> tuple[Scalar, Scalar]:
        return search.noise.seen, search.tail.count > 0

    def _rate(self, search: MirroredState) -> Scalar:
        """Return the learning rate for the history, which omits the damping for shared keys."""
        return update.learning_rate(search, self._settings(search), shared=False)


def _pairs_of(rows: Array) -> Array:
    """Return the numbers of the pairs in a block of consecutive rows that begins at an even row."""
    return rows[0] // 2 + jnp.arange((len(rows) + 1) // 2, dtype=jnp.int32)


def _steps(search: MirroredState, z: Array, pairs: Array) -> Array:
    """Return σ·A·z for the pairs with these numbers."""
    return search.reach(pairs)[:, None] * search.colour(z)
