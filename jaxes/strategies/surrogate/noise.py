"""The noise that SurrogateCMA finds: its deviation at the centre, and its growth with the value."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS
from jaxes.core.linalg import dot
from jaxes.strategies.surrogate.taylor import Amplitudes, Process
from jaxes.utils.pytree import Scalar, frozen

_LEAST_GROWTH, _FIRST_GROWTH, _MOST_GROWTH = 1e-7, 0.01, 0.5
_MOST_FALL, _MOST_RISE = 0.3, 2.0  # of the deviation, when the centre's value changes
_OF_NEAREST = 0.1  # the deviation is at least this share of that at the fourth lowest point
_FREEDOM = 10.0  # of the t distribution that errors follow
_SINGLE = 0.2  # the weight of a point that was not repeated: its error may be misfit
_LONE = 1e-4  # the precision of a point that does nothing but set the level
_INERTIA = 0.2  # in degrees of freedom
# An outlier misses by so many deviations: where noise explains the misses, and anywhere.
_OUTLYING, _GROSS = 3.5, 15.0
_LEAST_RISE = 3.0  # of the values from the centre to the samples, over the noise
_WIDTHS = 1e-3, 8.0, 128  # that the samples may have, in units of the radius
_ROUGHNESS, _THIRD = 3.0, 0.5  # how much these count against a width; the third order is fitted


class Misses(NamedTuple):
    """How far each value is from what all the others predict for it."""

    gaps: Array
    surprises: Array  # their squares, over their variances; 0 where that cannot be said
    of_noise: Array  # the share of the noise in those variances

    @staticmethod
    def of(process: Process, weights: Array, usual: Array, doubts: Array) -> "Misses":
        """`usual` is the noise's deviation in each row."""
        share, precisions, total = process.shares[-1], process.precisions, jnp.hypot(usual, doubts)
        judged = (share > 0) & (precisions > _LONE)
        free = jnp.clip(share**2 * precisions, jnp.finfo(share.dtype).eps, 1)
        variance = jnp.maximum(1 / free - (doubts / total) ** 2, (usual / total) ** 2)
        gaps = share * weights / free
        parts = total * gaps, gaps**2 / variance, (usual / total) ** 2 / variance
        return Misses(*(jnp.where(judged, part, 0) for part in parts))

    @property
    def are_outlying(self) -> Array:
        return self.surprises * jnp.maximum(self.of_noise, (_OUTLYING / _GROSS) ** 2) > _OUTLYING**2

    @property
    def tamed(self) -> Array:
        """The surprises, as a t distribution weighs them."""
        return (_FREEDOM + 1) * (1 - _FREEDOM / (_FREEDOM + self.surprises))

    def log_rise(self, outliers: Array, freedom: Array) -> Array:
        """Outliers are left out of the process, but may show that its terms are too small."""
        votes = jnp.where(outliers, 1 - self.of_noise, 0)
        ratio = (freedom + dot(votes, self.tamed)) / (freedom + jnp.sum(votes))
        return jnp.nan_to_num(jnp.log(ratio) / 2, neginf=0)


@frozen
class NoiseLaw:
    """A value that lies `excess` above the centre's has the deviation `at(excess)`."""

    deviation: Array
    growth: Array
    seen: Array  # both are 0 until it is
    probe_due: Array  # whether the best point is to be evaluated again, to look for it

    @staticmethod
    def unseen(dtype: jnp.dtype) -> "NoiseLaw":
        zero = jnp.zeros((), dtype)
        return NoiseLaw(zero, zero, jnp.array(False), jnp.array(True))

    def probed(self, first: Array, again: Array, known: Scalar) -> "NoiseLaw":
        """`known` is by how much other repeats have differed."""
        gap = jnp.maximum(abs(again - first), known)
        differs = gap > ROUNDING_ULPS * jnp.finfo(first.dtype).eps * abs(first)
        seen = (differs | (known > 0)) & (again < jnp.inf)
        growth = jnp.where(seen, jnp.minimum(gap / abs(first), _FIRST_GROWTH), 0)
        return NoiseLaw(jnp.where(seen, gap, 0), growth, seen, again == jnp.inf)

    def at(self, excess: Array) -> Array:
        return self.deviation + self.growth * jnp.maximum(jnp.nan_to_num(excess, posinf=0), 0)

    def shifted(self, change: Array) -> "NoiseLaw":
        """For a centre whose value differs by this much."""
        moved = self.deviation + self.growth * jnp.nan_to_num(change, posinf=0, neginf=0)
        limits = _MOST_FALL * self.deviation, _MOST_RISE * self.deviation
        return replace(self, deviation=jnp.clip(moved, *limits))

    def adapted(self, misses: Misses, excess: Array, repeated: Array, gain: Array) -> "NoiseLaw":
        """Each of its parts grows as the misses for which it answers exceed their variances."""
        flat = self.deviation / self.at(excess)
        shares = (
            jnp.stack([flat, 1 - flat])
            * (misses.of_noise * jnp.where(repeated, jnp.ones_like(flat), _SINGLE))[None]
        )
        ratios = (dot(shares, misses.tamed) + _INERTIA) / (jnp.sum(shares, axis=1) + _INERTIA)
        deviation, growth = jnp.sqrt(jnp.nan_to_num(ratios, nan=1)) ** gain
        growth = jnp.clip(self.growth * growth, _LEAST_GROWTH, _MOST_GROWTH)
        least = _OF_NEAREST * growth * jnp.nan_to_num(jnp.sort(abs(excess))[3], posinf=0)
        return replace(
            self, deviation=jnp.maximum(self.deviation * deviation, least), growth=growth
        )

    def telling_width(
        self, amplitudes: Amplitudes, log_curvature: Array, averaging: Array
    ) -> Array:
        """The distance from the centre at which a sample says most about the slope.

        The least rise falls with the answer's `averaging`, since a skew does not average out. Noise
        that grows steeply looks like misfit, and keeps it up.
        """
        widths = jnp.geomspace(*_WIDTHS, dtype=log_curvature.dtype)
        logs = jnp.stack([log_curvature, amplitudes.log_quadratic]) - jnp.log(self.deviation)
        (curvature, quadratic), beyond = jnp.exp(logs), widths * jnp.exp(-amplitudes.log_length)
        misfit = (_ROUGHNESS * jnp.exp(amplitudes.log_roughness)) ** 2 + (_THIRD * beyond) ** 2
        misfit += (jnp.exp(amplitudes.log_tail) * beyond**3) ** 2
        noise = 1 + self.growth * curvature / 2 * widths**2
        variances = noise**2 + (quadratic * widths**2) ** 2 * misfit
        rise = _LEAST_RISE * jnp.maximum(1 / averaging, self.growth / _MOST_GROWTH)
        least = jnp.minimum(jnp.sqrt(2 * rise / curvature), widths[-1])
        return jnp.where(self.seen, jnp.fmax(widths[jnp.argmin(variances / widths**2)], least), 0)
