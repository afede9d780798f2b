"""The direction of descent from mirrored pairs, and whether successive ones agree."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.pytree import frozen
from jaxes.models.robust import masked_mean

_CLIP = 2.5  # a difference counts up to this many of the usual ones
# With shared keys a generation holds few scenarios, and a large difference is a rare one's slope.
_SHARED_CLIP, _SHARED_MEMORY = 6.0, 8
_DEVIATIONS = 2.0  # of the agreement under chance
_NORMAL_RMS = 1.2  # of a normal variable that is scaled and clipped so


def differences(values: Array, usual: Array, pace: Array, shared: bool) -> tuple[Array, Array]:
    """Weights of length about 1 from the pairs' differences, and their new `usual` size.

    Ranks, or a scale from this generation alone, would lead to where the median slope vanishes,
    which under skewed noise is not the optimum of the mean. A failure counts as one usual
    difference. `usual` is 0 until one has been seen.
    """
    clip, rate = (_SHARED_CLIP, pace / _SHARED_MEMORY) if shared else (_CLIP, pace)
    gaps = values[:, 1] - values[:, 0]
    telling = jnp.isfinite(gaps) & (gaps != 0)
    limit = jnp.where(usual > 0, clip * usual, jnp.inf)
    fresh = masked_mean(jnp.minimum(abs(gaps), limit), telling)
    usual += jnp.where(jnp.any(telling), jnp.where(usual > 0, rate, 1) * (fresh - usual), 0)
    weights = jnp.where(telling, jnp.clip(gaps / usual, -clip, clip), jnp.sign(gaps))
    return jnp.nan_to_num(weights) / (_NORMAL_RMS * math.sqrt(len(gaps))), usual


@frozen
class Heading:
    """A fading sum of the directions, as CMA-ES keeps for its step size."""

    path: Array
    power: Array  # what |path|² would be if they were independent

    @staticmethod
    def none(like: Array) -> "Heading":
        return Heading(jnp.zeros_like(like), jnp.zeros((), like.dtype))

    def add(self, direction: Array, rate: Array) -> "Heading":
        share = rate * (2 - rate)
        path = (1 - rate) * self.path + jnp.sqrt(share) * direction
        return Heading(path, self.power + share * (dot(direction, direction) - self.power))

    @property
    def agreement(self) -> Array:
        """Above 0 while the directions agree, and down to −1 while they undo each other."""
        return jnp.where(self.power > 0, dot(self.path, self.path) / self.power - 1, 0)

    @property
    def is_significant(self) -> Array:
        return self.agreement > _DEVIATIONS * math.sqrt(2 / len(self.path))

    def standardised(self, direction: Array) -> Array:
        """At the length of a standard normal vector, on average."""
        return direction * jnp.where(self.power > 0, jnp.sqrt(len(direction) / self.power), 0)
