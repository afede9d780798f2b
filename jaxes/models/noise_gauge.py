"""How strong the noise is beside the signal, from a few repeated evaluations in each generation.

A generation's rows are its offspring, then copies of the mean, then the first offspring again.
"""

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import Scalar, frozen
from jaxes.models.robust import deviation, masked_mean, roughness

_PAIRS = 8  # of evaluations of the mean, over which the noise is smoothed


def num_repeats(size: Scalar) -> tuple[Scalar, Scalar]:
    """Of the mean and of offspring, for `size` offspring: together about an eighth of them."""
    return 2 + size // 16, 1 + size // 32


@frozen
class NoiseGauge:
    noise: Array  # the roughness between evaluations of the mean; 0 until they differ
    signal: Array  # the roughness between the offspring and the mean
    curvature: Array  # how far the offspring lie above the mean, over σ²
    swell: Array  # from −1 to 1: how much more often an offspring is noisier than the mean

    @staticmethod
    def silent(dtype: jnp.dtype) -> "NoiseGauge":
        return NoiseGauge(*[jnp.zeros((), dtype)] * 4)

    @property
    def strength(self) -> Array:
        """The deviation of one evaluation of the mean."""
        return deviation(self.noise) / 2**0.5

    @property
    def log_ratio(self) -> Array:
        """Of the differences between offspring and mean, to those that noise alone makes."""
        return jnp.where(self.noise > 0, 4 * jnp.log(self.signal / self.noise), jnp.inf)

    def rise(self, sigma: Array) -> Array:
        """How far the offspring lie above the mean, but no less than can be measured."""
        return jnp.maximum(self.curvature * sigma**2, self.strength / 4)

    def add(
        self, values: Array, size: Array, total: Array, sigma: Array, patience: Array
    ) -> "NoiseGauge":
        """Read `total` values, of which `size` are offspring. `swell` spans `patience` repeats."""
        rows, finite = jnp.arange(len(values), dtype=jnp.int32), values < jnp.inf
        copies, _ = num_repeats(size)
        pairs = (size < rows) & (rows < size + copies) & finite & jnp.roll(finite, 1)
        gaps = abs(values - jnp.roll(values, 1))
        gaps = jnp.where(
            gaps > 8 * jnp.finfo(values.dtype).eps * abs(values), gaps, 0
        )  # not rounding
        share = 1 - _PAIRS / (_PAIRS + jnp.sum(pairs, dtype=values.dtype))
        noise = self.noise + jnp.where(self.noise > 0, share, 1) * (
            roughness(gaps, pairs) - self.noise
        )

        excess = values - values[size + rows % copies]
        matched = (rows < size) & (size < total) & jnp.isfinite(excess)
        signal = jnp.where(jnp.any(matched), roughness(excess, matched), self.signal)
        bound = 3 * deviation(signal)
        curvature = masked_mean(jnp.clip(excess, -bound, bound), matched) / sigma / sigma

        again, pair = size + copies + rows, size + 1 + rows % (copies - 1)
        louder = abs(values - values[again]) - gaps[pair]
        compared = (again < total) & pairs[pair] & jnp.isfinite(louder) & (noise > 0)
        return NoiseGauge(
            noise=noise,
            signal=signal,
            curvature=self.curvature + share / 2 * (jnp.nan_to_num(curvature) - self.curvature),
            swell=self.swell
            + jnp.sum(jnp.where(compared, jnp.sign(louder) - self.swell, 0)) / patience,
        )
