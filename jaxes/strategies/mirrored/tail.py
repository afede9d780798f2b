"""Decides whether rare, large values change where the mean of an objective is least.

Ranks ignore how large an outlier is. That makes them fast and safe under Cauchy noise, but they
find the optimum of a typical evaluation. So a search follows the values themselves when

1. the noise has outliers on one side, since symmetric ones cancel, and
2. those outliers depend on x, since otherwise they only add a constant to the mean, and
3. the ranks do not lead away from them anyway, as they do under multiplicative noise.

The fields `gap`, `size` and `excess`, and the thresholds for them, are natural logarithms.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.strategies.common.robust import masked_mean
from jaxes.strategies.mirrored.drift import Drift
from jaxes.strategies.mirrored.pairs import LONG_MEMORY, MEMORY, Pairs, gaps_between
from jaxes.utils.pytree import frozen

_OUTLIER = math.log(3)  # a difference this far above the usual gap between samples is an outlier
_HUGE = 2.0  # outliers this much further out are huge: a mean of them takes long to be precise
_RARE = 0.25  # the share of the pairs up to which outliers count as rare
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
    frequency: Array  # the share of the pairs that hold an outlier
    evidence: Array  # of all outliers
    upward: Array  # that of the high outliers, less that of the low ones
    at_mean: Array  # that of the pair at the mean, which no steep wall can explain
    chances: Array  # that this pair has had to meet a jump in the values, since the first one
    slope: Drift  # the direction that leads away from the outliers
    conflict: Array  # the standard errors by which the ranks lead against that direction
    one_sided: Array  # whether the outliers are noise, and lie mostly on one side
    matters: Array  # whether the search follows the values

    @staticmethod
    def empty(slope: Drift) -> "Tail":
        zero = slope.variance
        no = zero > 0
        return Tail(*(zero,) * 11, slope=slope, conflict=zero, one_sided=no, matters=no)

    @property
    def is_huge(self) -> Array:
        return self.excess > _HUGE

    @property
    def is_widespread(self) -> Array:
        """Whether large outliers are common, as under noise that spans many powers of ten."""
        return (self.frequency > _RARE) & (self.excess > _HUGE / 2)

    @property
    def needs_width(self) -> Array:
        """Whether σ must stay wide, so that it can show how rare, huge outliers depend on x."""
        return self.one_sided & self.is_huge & ~self.is_widespread

    @property
    def in_doubt(self) -> Array:
        """Whether a value has jumped, and it is too early to say if that was a cliff or noise."""
        return (self.chances > 0) & (self.chances < 1 / _AT_MEAN) & ~self.one_sided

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
        differences = jnp.append(noise, values[:, 1] - values[:, 0])
        levels = jnp.append(level, jnp.sum(pairs.values / 2, axis=1))
        excess = new._excess_of(differences)
        larger = jnp.where(excess > 0, jnp.log(abs(differences)) - self.size, 0)

        is_known = (excess > 0) & (self.count > 0)
        sides = jnp.where(is_known, jnp.sign(levels - self.last_mean), 0)
        is_noise = noisy & (noise > 0) & (larger[0] > -_HUGE)
        count = jnp.sum(pairs.live, dtype=excess.dtype)
        new = new._with_outliers(excess, larger, sides, is_noise, count)

        has_jumped = new._excess_of(levels[1:] - level) > _CONVINCING / 2
        chances = jnp.sum(has_jumped, dtype=excess.dtype) / count
        new = replace(new, chances=self.chances + chances + jnp.sign(self.chances) / LONG_MEMORY)

        # A few huge outliers tell most by where they occur, and where they are larger than usual.
        # Of moderate ones, the whole half of the values on their side tells more.
        by_size = 1 + _BY_SIZE * jnp.clip(MEMORY * larger, -1, 1)
        few = jnp.where(excess > 0, jnp.sign(differences) * excess / math.e * by_size, 0)
        half = jnp.where(new.upward < 0, jnp.maximum(utilities, 0), jnp.minimum(utilities, 0))
        return new, utilities, jnp.where(self.is_huge, few[1:], half[:, 0] - half[:, 1])

    def _excess_of(self, differences: Array) -> Array:
        """How far each lies above the threshold for an outlier, and 0 if it is none."""
        excess = jnp.log(abs(differences)) - self.gap - _OUTLIER
        is_outlier = (excess > 0) & (excess < jnp.inf) & (self.count > 0)
        return jnp.where(is_outlier, jnp.minimum(excess, _CONVINCING), 0)

    def _with_outliers(
        self, excess: Array, larger: Array, sides: Array, is_noise: Array, num_pairs: Array
    ) -> "Tail":
        """Count the outliers. `larger` is each one's size less the usual one; `sides` is ±1."""
        evidence = self._kept * self.evidence + jnp.sum(excess)
        upward = self._kept * self.upward + dot(sides, excess)
        at_mean = self._kept * self.at_mean + jnp.where(is_noise, excess[0], 0)
        leans = abs(upward) > (evidence + _CONVINCING / 2) / 2
        share = jnp.sum(excess > 0, dtype=excess.dtype) / (num_pairs + 1)
        frequency = self.frequency + (share - self.frequency) / LONG_MEMORY

        # The usual outlier is an average over the last few, in which the large ones weigh most.
        recent = jnp.maximum(jnp.minimum(evidence, 2 * MEMORY), jnp.sum(excess))
        shares = excess / jnp.where(recent > 0, recent, 1)
        return replace(
            self,
            size=self.size + dot(shares, larger),
            excess=self.excess + dot(shares, excess - self.excess),
            frequency=frequency,
            evidence=evidence,
            upward=upward,
            at_mean=at_mean,
            one_sided=leans & (at_mean > _AT_MEAN * evidence / num_pairs),
        )

    def _with_scales(self, pairs: Pairs, values: Array, age: Array) -> "Tail":
        """Update the usual gap, the deviation and the last mean."""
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
        # Common outliers soon give clear proof, and following them in vain is a random walk.
        credit = jnp.where(self.is_widespread, -_DEPENDENT, credit)
        dependent = slope.significance + credit + self.matters > _DEPENDENT
        opposed = (conflict > 1 / 2) | ((conflict > -1) & (self.is_huge | self.matters))
        matters = self.one_sided & dependent & opposed
        return replace(self, slope=slope, conflict=conflict, matters=matters)


def _finite_mean(values: Array) -> Array:
    """The mean of the finite values. Dividing before adding keeps the sum from overflowing."""
    finite = values < jnp.inf
    count = jnp.maximum(jnp.sum(finite, dtype=values.dtype), 1)
    return jnp.sum(jnp.where(finite, values / count, 0))


def _centred(values: Array) -> Array:
    """How far each value lies below their mean, and 0 for a failure. The length stays finite."""
    largest = jnp.finfo(values.dtype).max / (2 * values.size)
    return jnp.where(
        values < jnp.inf, jnp.clip(_finite_mean(values) - values, -largest, largest), 0
    )
