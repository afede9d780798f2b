"""How strong the noise is beside the signal, from a few repeated evaluations in each generation.

A generation's rows are its offspring, then copies of the mean, then the first offspring again.
"""

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import Scalar, frozen
from jaxes.models.robust import deviation, masked_mean, roughness

_PAIRS = 8  # of evaluations of the mean, over which the noise is smoothed
_OUTLIER = 4  # differences count up to this many of the offspring's interquartile ranges


def num_repeats(size: Scalar) -> tuple[Scalar, Scalar]:
    """Of the mean and of offspring, for `size` offspring: together about an eighth of them."""
    return 2 + size // 16, 1 + size // 32


@frozen
class NoiseGauge:
    noise: Array  # the roughness between evaluations of the mean; 0 until they differ
    signal: Array  # the roughness between the offspring and the mean
    spread: Array  # the roughness between offspring
    blur: Array  # the roughness between two evaluations of one offspring, over `spread`
    curvature: Array  # how far the offspring lie above the mean, over σ²

    @staticmethod
    def silent(dtype: jnp.dtype) -> "NoiseGauge":
        """Once noise shows, it is taken to drown the offspring until repeats say otherwise."""
        zero = jnp.zeros((), dtype)
        return NoiseGauge(noise=zero, signal=zero, spread=zero, blur=zero + 1, curvature=zero)

    @property
    def strength(self) -> Array:
        """The deviation of one evaluation of the mean."""
        return deviation(self.noise) / 2**0.5

    @property
    def log_ratio(self) -> Array:
        """Of the differences between offspring and mean, to those that noise alone makes."""
        return jnp.where(self.noise > 0, 4 * jnp.log(self.signal / self.noise), jnp.inf)

    @property
    def log_swell(self) -> Array:
        """Of the offspring's noise to the mean's. It is 0 if the noise does not grow with f."""
        return jnp.where(self.noise > 0, 4 * jnp.log(self.blur * self.spread / self.noise), 0)

    @property
    def deaf(self) -> Array:
        """Whether noise makes over half of the differences between offspring."""
        return (self.noise > 0) & (self.blur**4 > 0.5)

    def rise(self, sigma: Array) -> Array:
        """How far the offspring lie above the mean, but no less than can be measured."""
        return jnp.maximum(self.curvature * sigma**2, self.strength / 4)

    def add(
        self,
        values: Array,
        size: Array,
        total: Array,
        sigma: Array,
        quartile_range: Array,
        patience: Array,
    ) -> "NoiseGauge":
        """Read `total` values, of which `size` are offspring. `blur` spans `patience` repeats.

        An outlier that spares most offspring barely upsets their ranks, so it is cut down to size.
        """
        rows, finite = jnp.arange(len(values), dtype=jnp.int32), values < jnp.inf
        limit = jnp.where(quartile_range > 0, _OUTLIER * quartile_range, jnp.inf)

        def gaps_to(others: Array) -> Array:
            gaps = abs(values - others)
            rounding = 8 * jnp.finfo(values.dtype).eps * abs(values)
            return jnp.where(gaps > rounding, jnp.minimum(gaps, limit), 0)

        copies, _ = num_repeats(size)
        gaps, both = gaps_to(jnp.roll(values, 1)), finite & jnp.roll(finite, 1)
        pairs = (size < rows) & (rows < size + copies) & both
        share = 1 - _PAIRS / (_PAIRS + jnp.sum(pairs, dtype=values.dtype))
        noise = jnp.minimum(self.noise, limit**0.25)
        noise += jnp.where(noise > 0, share, 1) * (roughness(gaps, pairs) - noise)

        excess = values - values[size + rows % copies]
        matched = (rows < size) & (size < total) & jnp.isfinite(excess)
        signal = jnp.where(jnp.any(matched), roughness(excess, matched), self.signal)
        bound = 3 * deviation(signal)
        curvature = masked_mean(jnp.clip(excess, -bound, bound), matched) / sigma / sigma

        spread, again = roughness(gaps, (rows > 0) & (rows < size) & both), size + copies + rows
        repeated = (again < total) & finite & finite[again] & (noise > 0) & (spread > 0)
        blurs = gaps_to(values[again]) ** 0.25 / spread
        return NoiseGauge(
            noise=noise,
            signal=signal,
            spread=spread,
            blur=self.blur + jnp.sum(jnp.where(repeated, blurs - self.blur, 0)) / patience,
            curvature=self.curvature + share / 2 * (jnp.nan_to_num(curvature) - self.curvature),
        )
