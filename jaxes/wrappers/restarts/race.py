"""A comparison of two answers on fresh evaluations, which ends as soon as it is clear."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import Scalar, frozen

_DECISIVE, _DOUBTFUL = 3.0, 2.0  # in standard deviations
_LEAST_LENGTH, _SHARE = 64, 6  # its evaluations: these, or one in so many of the challenger's


@frozen
class Race:
    """Even rows hold the challenger's answer, and odd rows the champion's.

    It keeps two sums of the challenger's gain in each pair: of the gains, which is what counts, and
    of their signs, which decide sooner under heavy tails. Both are scaled by their own squares.
    """

    left: Array  # evaluations; 0 if there is no race
    sums: Array
    squares: Array
    extremes: Array  # the champion's lowest value, and minus its highest

    @staticmethod
    def none(dtype: jnp.dtype) -> "Race":
        zeros = jnp.zeros(2, dtype)
        return Race(jnp.uint32(0), zeros, zeros, zeros + jnp.inf)

    @staticmethod
    def after(num_evals: Array, dtype: jnp.dtype) -> "Race":
        return replace(Race.none(dtype), left=jnp.maximum(num_evals // _SHARE, _LEAST_LENGTH))

    @property
    def is_on(self) -> Array:
        return self.left > 0

    def add(self, values: Array, size: Scalar) -> "Race":
        """A failure loses its pair, by no amount. Padding is a pair of failures."""
        mine, theirs = values[: len(values) // 2 * 2].reshape(-1, 2).T
        whole = 2 * jnp.arange(len(mine), dtype=jnp.int32) + 1 < size
        signs = (mine < theirs).astype(values.dtype) - (mine > theirs).astype(values.dtype)
        gains = jnp.stack([jnp.where(jnp.isfinite(theirs - mine), theirs - mine, 0), signs])
        gains = jnp.where(whole[None], gains, 0)
        found = jnp.where((whole & (theirs < jnp.inf))[None], jnp.stack([theirs, -theirs]), jnp.inf)
        new = Race(
            self.left - jnp.minimum(self.left, jnp.uint32(size)),
            self.sums + jnp.sum(gains, axis=1),
            self.squares + jnp.sum(gains**2, axis=1),
            jnp.minimum(self.extremes, jnp.min(found, axis=1)),
        )
        return replace(new, left=jnp.where(new.is_won | new.is_lost, 0, new.left))

    @property
    def shows_noise(self) -> Array:
        return self.extremes[0] < -self.extremes[1]

    @property
    def is_won(self) -> Array:
        return self._favours(self.sums)

    @property
    def is_lost(self) -> Array:
        return self._favours(-self.sums)

    def _favours(self, sums: Array) -> Array:
        scores = jnp.where(self.squares > 0, sums / jnp.sqrt(self.squares), 0)
        return (scores[0] > _DECISIVE) | ((scores[1] > _DECISIVE) & ~(scores[0] < -_DOUBTFUL))
