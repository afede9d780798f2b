"""Compares two answers on fresh evaluations, and stops as soon as the outcome is clear."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import Scalar, frozen

_DECISIVE = 3.0  # A lead of this many standard deviations decides a race.
_DOUBTFUL = 2.0  # The signs cannot decide if the gains are this many deviations against them.
_SHARE = 6  # A race may take one evaluation for each so many that the challenger has made.
_LEAST_LENGTH = 64  # A race may always take this many evaluations.


@frozen
class Race:
    """A paired comparison of the challenger's answer with the champion's. The rule is jaxes's own.

    In a round of a race, even rows hold the challenger's answer, and odd rows the champion's. The
    challenger's *gain* in a pair of rows is the champion's loss minus its own.

    A race keeps two sums. That of the gains is what counts in the end, and that of their signs
    decides sooner under heavy tails. Each sum is divided by the root of the sum of its squares,
    which gives a lead in standard deviations.

    Attributes:
        left: The evaluations that the race may still take, or 0 if no race is on.
        sums: The sum of the gains, and the sum of their signs.
        squares: The sums of the squares of both.
        extremes: The champion's lowest loss in the race, and minus its highest.
    """

    left: Array
    sums: Array
    squares: Array
    extremes: Array

    @staticmethod
    def none(dtype: jnp.dtype) -> "Race":
        """Return the placeholder for the times when no race is on."""
        zeros = jnp.zeros(2, dtype)
        return Race(left=jnp.uint32(0), sums=zeros, squares=zeros, extremes=zeros + jnp.inf)

    @staticmethod
    def after(num_evals: Array, dtype: jnp.dtype) -> "Race":
        """Return a new race for a challenger that has made `num_evals` evaluations."""
        return replace(Race.none(dtype), left=jnp.maximum(num_evals // _SHARE, _LEAST_LENGTH))

    @property
    def is_on(self) -> Array:
        """Whether the next round belongs to the race."""
        return self.left > 0

    def add(self, values: Array, size: Scalar) -> "Race":
        """Add the losses `values` of a round of `size` rows, and end the race if they decide it.

        An answer that fails loses its pair, but by no amount, so only the sign counts. A pair that
        holds padding counts for nothing.
        """
        challenger, champion = values[: len(values) // 2 * 2].reshape(-1, 2).T
        live = 2 * jnp.arange(len(challenger), dtype=jnp.int32) + 1 < size
        wins = (challenger < champion).astype(values.dtype)
        signs = wins - (challenger > champion).astype(values.dtype)
        gains = jnp.where(jnp.isfinite(champion - challenger), champion - challenger, 0)
        terms = jnp.where(live[None], jnp.stack([gains, signs]), 0)
        has_loss = live & (champion < jnp.inf)
        candidates = jnp.where(has_loss[None], jnp.stack([champion, -champion]), jnp.inf)
        new = Race(
            left=self.left - jnp.minimum(self.left, jnp.uint32(size)),
            sums=self.sums + jnp.sum(terms, axis=1),
            squares=self.squares + jnp.sum(terms**2, axis=1),
            extremes=jnp.minimum(self.extremes, jnp.min(candidates, axis=1)),
        )
        return replace(new, left=jnp.where(new.is_won | new.is_lost, 0, new.left))

    @property
    def shows_noise(self) -> Array:
        """Whether the champion's answer has given different losses."""
        return self.extremes[0] < -self.extremes[1]

    @property
    def is_won(self) -> Array:
        """Whether the challenger is clearly better."""
        return self._favours(self.sums)

    @property
    def is_lost(self) -> Array:
        """Whether the champion is clearly better."""
        return self._favours(-self.sums)

    def _favours(self, sums: Array) -> Array:
        """Return whether these sums of one side's gains and signs decide the race for that side."""
        scores = jnp.where(self.squares > 0, sums / jnp.sqrt(self.squares), 0)
        return (scores[0] > _DECISIVE) | ((scores[1] > _DECISIVE) & ~(scores[0] < -_DOUBTFUL))
