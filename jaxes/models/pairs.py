"""What the values of mirrored pairs m ± δ say, read through ranks so that no outlier counts more.

A pair's difference is free of curvature, and its sum is free of slope. `values` has a row of two
for each pair, with +inf for a failed evaluation.
"""

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import frozen
from jaxes.core.selection import ranks
from jaxes.models.robust import deviation

GROUP = 4  # pairs that share a key: enough to compare sums, and few enough to average over keys
_MEMORY = 20  # generations


def midranks(values: Array) -> Array:
    """Places that are centred on 0, and equal for equal values."""
    return (ranks(values) - ranks(-values)).astype(values.dtype) / 2


def unit(weights: Array) -> Array:
    """At length 1, weights that are pure chance sum standard normals to a standard normal."""
    length = jnp.linalg.norm(weights)
    return weights / jnp.where(length > 0, length, 1)


def slope_weights(values: Array) -> Array:
    """Signed ranks of the differences, positive where m + δ is the better.

    A failure may be a wall or mere chance, so its pair gets the middle rank.
    """
    plus, minus = values.T
    whole = jnp.maximum(plus, minus) < jnp.inf
    signs = (plus < minus).astype(values.dtype) - (minus < plus).astype(values.dtype)
    size = midranks(jnp.where(whole, abs(plus / 2 - minus / 2), jnp.inf))
    count = jnp.sum(whole, dtype=values.dtype)
    return unit(signs * jnp.where(whole, size + (len(values) + 1) / 2, (count + 1) / 2))


def width_weights(values: Array, shared: bool) -> Array:
    """Ranks of the sums, positive for the low ones. `shared` keys are compared within a group."""
    sums = jnp.sum(values / 2, axis=1)
    if not shared:
        return unit(-midranks(sums))
    groups = jnp.pad(sums, (0, -len(sums) % GROUP), constant_values=jnp.nan).reshape(-1, GROUP, 1)
    others = groups.swapaxes(1, 2)
    wins = (groups < others).astype(sums.dtype) - (groups > others).astype(sums.dtype)
    return unit(jnp.sum(wins, axis=2).ravel()[: len(sums)])


@frozen
class Blur:
    """How much noise blurs comparisons, from one pair a generation that is evaluated twice.

    The gap between that pair's two differences is pure noise. It is set against the gaps between
    neighbouring pairs, which hold as much noise, and the signal too.
    """

    above: Array  # the smoothed share of those gaps that the noise exceeded
    below: Array  # and that it fell short of; a tie counts for neither
    roughness: Array  # the smoothed |noise|^¼
    count: Array

    @staticmethod
    def unknown(dtype: jnp.dtype) -> "Blur":
        zero = jnp.zeros((), dtype)
        return Blur(zero, zero, zero, zero)

    @property
    def level(self) -> Array:
        """0 without noise, and about 1 if there is nothing else."""
        return jnp.where(self.above > 0, 2 * self.above / (self.above + self.below), 0)

    @property
    def strength(self) -> Array:
        """The deviation of one evaluation, without what shared keys cancel."""
        return deviation(self.roughness) / 2

    def add(self, values: Array, again: Array) -> "Blur":
        """`again` holds the second values of the first pair."""
        change = values[0] - again
        noise = abs(change[0] - change[1])
        even = len(values) // 2 * 2
        apart = values[:even:2] - values[1:even:2]
        gaps = abs(jnp.concatenate([apart[:, 0] - apart[:, 1], apart[:, 0] + apart[:, 1]]))
        seen = jnp.isfinite(noise)
        count = jnp.minimum(self.count + seen.astype(noise.dtype), _MEMORY)

        def smooth(old: Array, new: Array) -> Array:
            return jnp.where(seen, old + (new - old) / count, old)

        return Blur(
            above=smooth(self.above, jnp.mean(noise > gaps, dtype=noise.dtype)),
            below=smooth(
                self.below, jnp.mean((noise < gaps) & (gaps < jnp.inf), dtype=noise.dtype)
            ),
            roughness=smooth(self.roughness, noise**0.25),
            count=count,
        )
