"""Decides whether rare, large values change where the mean of an objective is least.

Ranks ignore how large an outlier is. That makes them fast and safe under Cauchy noise, but they
find the optimum of a typical evaluation. So a search follows the values themselves when

1. the noise has outliers on one side, since symmetric ones cancel, and
2. those outliers depend on x, since otherwise they only add a constant to the mean, and
3. the ranks do not lead away from them anyway, as they do under multiplicative noise.

Sizes are handled as natural logarithms throughout.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.pytree import frozen
from jaxes.models.drift import Drift
from jaxes.models.pairs import LONG_MEMORY, MEMORY, Pairs, gaps_between
from jaxes.models.robust import masked_mean

_OUTLIER = math.log(3)  # a difference this far above the usual gap between samples is an outlier
_HUGE = 2.0  # outliers this much further out are huge: a mean of them takes long to be precise
_CONVINCING = 8.0  # the most evidence that one outlier gives, which is enough by itself
_AT_MEAN = 1 / 6  # of its fair share of the outliers, that the pair at the mean must have had
_DEPENDENT = 2.0  # standard errors from which the outliers count as depending on x
_PRIOR = 4.0  # standard errors that outliers which are not huge are credited with at first
_CONFLICT = 0.2  # the weight of a conflict with the ranks, in that same test
_BY_SIZE = 1.5  # the weight of an outlier's size, beside that of its mere occurrence


@frozen
class Tail:
    """Fading statistics of the outliers. An outlier's evidence is its excess over the threshold."""

    count: Array  # of the generations so far
    gap: Array  # the usual one between samples. It falls slowly, so progress ends all outliers.
    last_mean: Array  # of the values of the last generation
    deviation: Array  # the root mean square length of a generation's centred values
    size: Array  # of a usual outlier
    excess: Array  # of a usual outlier over the threshold of its time
    evidence: Array  # of all outliers
    upward: Array  # that of the high outliers, less that of the low ones
    at_mean: Array  # that of the pair at the mean, which no steep wall can explain
    trial: Array  # grows from the first jump on, with the chances that the pair had to meet one
    slope: Drift  # the direction that leads away from the outliers
    conflict: Array  # the standard errors by which the ranks lead against that direction
    one_sided: Array
    matters: Array  # whether the search follows the values

    @staticmethod
    def empty(slope: Drift) -> "Tail":
        zero = slope.variance
        no = zero > 0
        return Tail(zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, slope, zero, no, no)

    @property
    def is_huge(self) -> Array:
        return self.excess > _HUGE

    @property
    def needs_width(self) -> Array:
        """Whether σ must stay wide, so that it can show how huge outliers depend on x."""
        return self.one_sided & self.is_huge

    @property
    def in_doubt(self) -> Array:
        """Whether a value has jumped, and it is too early to say if that was a cliff or noise."""
        return (self.trial > 0) & (self.trial < 1 / _AT_MEAN) & ~self.one_sided

    @property
    def _kept(self) -> Array:
        """The memory grows with the run, so that ever rarer outliers are noticed."""
        return 1 - 1 / (LONG_MEMORY + self.count / 2)

    def add(
        self, pairs: Pairs, values: Array, noisy: Array, age: Array
    ) -> tuple["Tail", Array, Array]:
        """Take in a generation, whose `values` are the pairs' comparable ones.

        Also returns a utility for each value, and for each pair its weight in `slope`.
        """
        new = self._with_scales(pairs, values, age)
        utilities = _centred(values) / jnp.where(new.deviation > 0, new.deviation, 1)

        # The first entry of these arrays is that of the pair at the mean.
        noise, level = pairs.noise_at_mean()
        differences = values[:, 1] - values[:, 0]
        sizes = jnp.log(abs(jnp.append(noise, differences)))
        excess = jnp.minimum(sizes - new.gap - _OUTLIER, _CONVINCING)
        is_outlier = (excess > 0) & (sizes < jnp.inf) & (new.count > 0)
        excess = jnp.where(is_outlier, excess, 0)
        larger = jnp.where(is_outlier, sizes - self.size, 0)
        levels = jnp.append(level, jnp.sum(pairs.values / 2, axis=1))
        sides = jnp.where(is_outlier & (self.count > 0), jnp.sign(levels - self.last_mean), 0)

        kept = self._kept
        evidence = kept * self.evidence + jnp.sum(excess)
        upward = kept * self.upward + dot(sides, excess)
        is_noise = noisy & (noise > 0) & (larger[0] > -_HUGE)
        at_mean = kept * self.at_mean + jnp.where(is_noise, excess[0], 0)
        fair_share = evidence / jnp.sum(pairs.live, dtype=evidence.dtype)
        leans = abs(upward) > (evidence + _CONVINCING / 2) / 2
        one_sided = leans & (at_mean > _AT_MEAN * fair_share)
        recent = jnp.maximum(jnp.minimum(evidence, 2 * MEMORY), jnp.sum(excess))
        shares = excess / jnp.where(recent > 0, recent, 1)
        size = self.size + dot(shares, larger)
        new = replace(new, excess=self.excess + dot(shares, excess - self.excess))
        new = replace(new, evidence=evidence, upward=upward, at_mean=at_mean)
        jumps = jnp.log(abs(levels[1:] - level)) - new.gap - _OUTLIER
        jumps = jnp.sum((jumps > _CONVINCING / 2) & (jumps < jnp.inf), dtype=excess.dtype)
        jumps /= jnp.sum(pairs.live, dtype=excess.dtype)
        trial = self.trial + jumps + jnp.sign(self.trial) / LONG_MEMORY
        new = replace(new, size=size, one_sided=one_sided, trial=trial)

        # A few huge outliers tell most by where they occur, and where they are larger than usual.
        # Of moderate ones, the whole half of the values on their side tells more.
        by_size = 1 + _BY_SIZE * jnp.clip(MEMORY * larger[1:], -1, 1)
        few = jnp.where(is_outlier[1:], jnp.sign(differences) * excess[1:] / math.e * by_size, 0)
        half = jnp.where(upward < 0, jnp.maximum(utilities, 0), jnp.minimum(utilities, 0))
        return new, utilities, jnp.where(self.is_huge, few, half[:, 0] - half[:, 1])

    def _with_scales(self, pairs: Pairs, values: Array, age: Array) -> "Tail":
        gaps = jnp.log(gaps_between(values))
        known = jnp.isfinite(gaps)
        rise = jnp.where(jnp.any(known), masked_mean(gaps, known) - self.gap, 0)
        fall = jnp.where(self.in_doubt, 0, jnp.minimum(rise, 0) / LONG_MEMORY)
        gap = self.gap + jnp.where(self.count > 0, jnp.maximum(rise, 0) / MEMORY + fall, rise)

        # The window must hold ever more outliers, or the search would weigh each by itself.
        share = 1 / jnp.minimum(self.count + 1, MEMORY * (1 + jnp.sqrt(age)))
        centred = _centred(values)
        unit = jnp.maximum(jnp.max(abs(centred)), self.deviation) + jnp.finfo(gap.dtype).tiny
        squares = (1 - share) * (self.deviation / unit) ** 2
        squares += share * jnp.sum((centred / unit) ** 2)
        return replace(
            self,
            count=self.count + jnp.any(known),
            gap=gap,
            last_mean=_finite_mean(jnp.append(pairs.at_mean, pairs.values)),
            deviation=unit * jnp.sqrt(squares),
        )

    def tested(self, slope: Drift, by_ranks: Array, shared: bool) -> "Tail":
        """Add a generation's `slope`, compare it with the descent `by_ranks`, and decide anew."""
        length = jnp.linalg.norm(self.slope.total)
        against = -dot(by_ranks, self.slope.total) / jnp.where(length > 0, length, 1)
        kept = 1 - 1 / LONG_MEMORY
        conflict = kept * self.conflict + math.sqrt(1 - kept**2) * against
        slope = self.slope.add(slope, self._kept)

        # Following the values costs little while the outliers are moderate, so less proof will do.
        # Under shared keys, an outlier in a pair's difference is itself proof.
        credit = _PRIOR / (1 + self.count / LONG_MEMORY) + _CONFLICT * jnp.maximum(conflict, 0)
        credit = jnp.where(self.is_huge, jnp.inf if shared else 0, credit)
        dependent = slope.significance + credit + self.matters > _DEPENDENT
        opposed = (conflict > 1 / 2) | ((conflict > -1) & (self.is_huge | self.matters))
        matters = self.one_sided & dependent & opposed
        return replace(self, slope=slope, conflict=conflict, matters=matters)


def _finite_mean(values: Array) -> Array:
    """It divides before it adds, so that the largest finite values do not overflow."""
    finite = values < jnp.inf
    count = jnp.maximum(jnp.sum(finite, dtype=values.dtype), 1)
    return jnp.sum(jnp.where(finite, values / count, 0))


def _centred(values: Array) -> Array:
    """How far each value lies below their mean, and 0 for a failure. The length stays finite."""
    largest = jnp.finfo(values.dtype).max / (2 * values.size)
    return jnp.where(
        values < jnp.inf, jnp.clip(_finite_mean(values) - values, -largest, largest), 0
    )
