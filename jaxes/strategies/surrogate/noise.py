"""SurrogateCMA's estimate of the noise: its size at the centre, and its growth with the value.

The estimate rests on the *misses*, which are the errors of predicting each value in the archive
from all the others. A "deviation" is a standard deviation throughout.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS
from jaxes.core.linalg import dot
from jaxes.strategies.surrogate.taylor import Amplitudes, Process
from jaxes.utils.pytree import Scalar, frozen

_LEAST_GROWTH = 1e-7  # The lower bound on `NoiseLaw.growth`.
_FIRST_GROWTH = 0.01  # The upper bound on its first estimate.
_MOST_GROWTH = 0.5  # The upper bound on its later estimates.
_MOST_FALL = 0.3  # A change of the level multiplies the deviation by at least this.
_MOST_RISE = 2.0  # A change of the level multiplies the deviation by at most this.
# The deviation at the centre is at least this share of what the growth adds at the point whose
# value is fourth nearest to the level.
_OF_NEAREST = 0.1
_FREEDOM = 10.0  # The misses are taken to follow a t distribution with these degrees of freedom.
_SINGLE = 0.2  # The weight of a point that was not repeated, whose miss may be the model's fault.
_LONE = 1e-4  # A point with at most this precision only sets the level, and has no miss.
_INERTIA = 0.2  # The weight of the old estimate of the noise, in degrees of freedom.
_OUTLYING = 3.5  # An outlier misses by this many deviations, where the misses are due to noise.
_GROSS = 15.0  # A miss by this many deviations is an outlier even where the model is unsure.
_LEAST_RISE = 3.0  # At first the samples lie at least this many deviations above the level.
_WIDTHS = 1e-3, 8.0, 128  # The least and the greatest width to try, in radii, and how many to try.
_ROUGHNESS = 3.0  # How much the model's roughness counts against a width.
_THIRD = 0.5  # How much its third order counts. That counts less, because it is fitted.


class Misses(NamedTuple):
    """How far each value is from what all the others predict for it.

    All fields are 0 for a row that has no noise, or that the others cannot predict.

    Attributes:
        gaps: Each value less its prediction.
        surprises: The squares of the gaps, divided by their variances.
        of_noise: The share of those variances that is due to noise.
    """

    gaps: Array
    surprises: Array
    of_noise: Array

    @staticmethod
    def of(process: Process, weights: Array, deviations: Array, doubts: Array) -> "Misses":
        """Return the leave-one-out errors of a fit.

        Args:
            process: The Gaussian process.
            weights: The result of `process.weights` for the values.
            deviations: The deviation of the noise in each row.
            doubts: The further deviation of each old outlier. The process includes it, but the
                variances of the misses do not, so that an outlier is judged like any other row.
        """
        noise_share = process.shares[-1]
        precisions = process.precisions
        total = jnp.hypot(deviations, doubts)
        judged = (noise_share > 0) & (precisions > _LONE)

        # The next three values measure each row in units of its `total` deviation.
        precision = jnp.clip(noise_share**2 * precisions, jnp.finfo(noise_share.dtype).eps, 1)
        variance = jnp.maximum(1 / precision - (doubts / total) ** 2, (deviations / total) ** 2)
        gaps = noise_share * weights / precision
        return Misses(
            gaps=jnp.where(judged, total * gaps, 0),
            surprises=jnp.where(judged, gaps**2 / variance, 0),
            of_noise=jnp.where(judged, (deviations / total) ** 2 / variance, 0),
        )

    @property
    def are_outlying(self) -> Array:
        """Which rows miss like outliers. The bar is higher where the model itself is unsure."""
        return self.surprises * jnp.maximum(self.of_noise, (_OUTLYING / _GROSS) ** 2) > _OUTLYING**2

    @property
    def tamed(self) -> Array:
        """The surprises as a t distribution weighs them, which bounds the effect of each."""
        return (_FREEDOM + 1) * (1 - _FREEDOM / (_FREEDOM + self.surprises))

    def log_rise(self, outliers: Array, freedom: Array) -> Array:
        """Return how much the `outliers` add to the logarithm of the model's terms.

        Outliers are left out of the process, but may show that its terms are too small. They are
        weighed against the `freedom`, the degrees of freedom that the other rows give those terms.
        """
        votes = jnp.where(outliers, 1 - self.of_noise, 0)
        ratio = (freedom + dot(votes, self.tamed)) / (freedom + jnp.sum(votes))
        return jnp.nan_to_num(jnp.log(ratio) / 2, neginf=0)


@frozen
class NoiseLaw:
    """The noise of a value, whose deviation is taken to be `deviation + growth·excess`.

    Attributes:
        deviation: The deviation at the centre.
        growth: How much the deviation rises for each unit of excess over the level.
        seen: Whether a probe has shown noise. Until then, both numbers are 0.
        probe_due: Whether the best point is to be evaluated again, to test for noise.
    """

    deviation: Array
    growth: Array
    seen: Array
    probe_due: Array

    @staticmethod
    def unseen(dtype: jnp.dtype) -> "NoiseLaw":
        """Return the law at the start of a run, which has no noise and asks for a probe."""
        zero = jnp.zeros((), dtype)
        return NoiseLaw(zero, zero, seen=jnp.array(False), probe_due=jnp.array(True))

    def probed(self, first: Array, again: Array, known_gap: Scalar) -> "NoiseLaw":
        """Return the law that a probe suggests. If the probe has failed, another one is due.

        Args:
            first: The earlier value of the best point.
            again: Its value in the probe.
            known_gap: The most by which repeats of other points have differed.
        """
        gap = jnp.maximum(abs(again - first), known_gap)
        differs = gap > ROUNDING_ULPS * jnp.finfo(first.dtype).eps * abs(first)
        seen = (differs | (known_gap > 0)) & (again < jnp.inf)
        growth = jnp.where(seen, jnp.minimum(gap / abs(first), _FIRST_GROWTH), 0)
        return NoiseLaw(jnp.where(seen, gap, 0), growth, seen, probe_due=again == jnp.inf)

    def at(self, excess: Array) -> Array:
        """Return the deviation of values with this excess. Below the level it is the centre's."""
        return self.deviation + self.growth * jnp.maximum(jnp.nan_to_num(excess, posinf=0), 0)

    def shifted(self, change: Array) -> "NoiseLaw":
        """Return the law for a centre whose value is higher by `change`."""
        moved = self.deviation + self.growth * jnp.nan_to_num(change, posinf=0, neginf=0)
        deviation = jnp.clip(moved, _MOST_FALL * self.deviation, _MOST_RISE * self.deviation)
        return replace(self, deviation=deviation)

    def adapted(self, misses: Misses, excess: Array, repeated: Array, rate: Array) -> "NoiseLaw":
        """Move `deviation` and `growth` towards the values that explain the misses.

        Each of the two answers for its share of each row's noise. It rises if the misses of those
        rows exceed their variances, and falls otherwise.

        Args:
            misses: The misses of the last fit.
            excess: The excess of each row, with the noise taken out.
            repeated: Which rows share their point with another row.
            rate: The learning rate, from 0 to 1.
        """
        constant_share = self.deviation / self.at(excess)
        weights = misses.of_noise * jnp.where(repeated, jnp.ones_like(constant_share), _SINGLE)
        shares = jnp.stack([constant_share, 1 - constant_share]) * weights[None]
        ratios = (dot(shares, misses.tamed) + _INERTIA) / (jnp.sum(shares, axis=1) + _INERTIA)
        deviation_factor, growth_factor = jnp.sqrt(jnp.nan_to_num(ratios, nan=1)) ** rate
        growth = jnp.clip(self.growth * growth_factor, _LEAST_GROWTH, _MOST_GROWTH)
        least = _OF_NEAREST * growth * jnp.nan_to_num(jnp.sort(abs(excess))[3], posinf=0)
        return replace(
            self, deviation=jnp.maximum(self.deviation * deviation_factor, least), growth=growth
        )

    def telling_width(
        self, amplitudes: Amplitudes, log_curvature: Array, averaging: Array
    ) -> Array:
        """Return the distance, in radii, at which a sample says most about the slope.

        A wider sample shows more of the slope, but has more noise and fits the model less. The
        result is 0 if there is no noise.

        Args:
            amplitudes: The model's hyperparameters.
            log_curvature: The logarithm of the model's mean curvature, in the units of the values.
            averaging: The answer's `averaging`.
        """
        # Find the variance of a sample at each width, in units of that of the noise at the centre.
        widths = jnp.geomspace(*_WIDTHS, dtype=log_curvature.dtype)
        logs = jnp.stack([log_curvature, amplitudes.log_quadratic]) - jnp.log(self.deviation)
        curvature, quadratic = jnp.exp(logs)
        per_order = widths * jnp.exp(-amplitudes.log_length)
        misfit = (_ROUGHNESS * jnp.exp(amplitudes.log_roughness)) ** 2 + (_THIRD * per_order) ** 2
        misfit += (jnp.exp(amplitudes.log_tail) * per_order**3) ** 2
        noise = 1 + self.growth * curvature / 2 * widths**2
        variances = noise**2 + (quadratic * widths**2) ** 2 * misfit

        # The samples must rise above the noise. The least rise falls as the answer averages, since
        # the bias of wide samples at an asymmetric minimum does not average out. It stays high
        # under noise that grows steeply, because that noise looks like misfit.
        rise = _LEAST_RISE * jnp.maximum(1 / averaging, self.growth / _MOST_GROWTH)
        least = jnp.minimum(jnp.sqrt(2 * rise / curvature), widths[-1])
        return jnp.where(self.seen, jnp.fmax(widths[jnp.argmin(variances / widths**2)], least), 0)
