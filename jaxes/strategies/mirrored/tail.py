"""Decides whether the search should weigh its samples by their ranks or by their values.

Ranks ignore how large an outlier is. That makes them fast, and safe under Cauchy noise, but they
find the optimum of a typical evaluation. If a rare, large loss threatens there, the optimum of the
expected value lies elsewhere. So the search follows the values themselves when three things hold:

1. The noise has outliers on one side. Symmetric ones cancel in the expected value. To count as
   noise, and not as a steep wall, they must also strike the pair at the mean.
2. Those outliers depend on x. Otherwise they only add a constant to the expected value. Early in a
   run, moderate outliers are assumed to depend on x, since following them costs little.
3. The ranks do not lead away from them anyway, as they do under multiplicative noise.

Each generation calls `Tail.add`, which finds the outliers and tests the first condition. Once the
draws have been summed, it calls `Tail.decided`, which tests the other two. The tests are jaxes's
own, and use these terms:

- An *outlier* is a difference within a pair that exceeds a *threshold* of three times the usual gap
  between independent samples.
- An outlier's *excess* is the logarithm of its ratio to the threshold, up to a cap. The sum of
  the excesses of some outliers is their *evidence*.
- A *jump* is a pair whose average value lies far from that of the pair at the mean: over 50 times
  as far as the threshold. Its cause may be rare noise, or a cliff in an objective without noise.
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

_OUTLIER = math.log(3)  # The logarithm of the ratio of the threshold to the usual gap.
_HUGE = 2.0  # Outliers with more excess are huge: a mean over them takes long to become precise.
_RARE = 0.25  # Outliers are rare if they strike at most this share of the pairs.
_CONVINCING = 8.0  # The cap on an excess. One outlier that reaches it is enough evidence by itself.
# Noise strikes the pair at the mean as often as any other pair, whereas a steep wall spares it.
# The outliers count as noise once that pair has had this fraction of its fair share of them. If
# they are rare and huge, a quarter of that suffices from then on, as chance may spare it for long.
_AT_MEAN = 1 / 6
# After a jump, the run waits for the pair at the mean to meet one too. It gives up once that pair
# should have met this many, or after this many generations.
_MOST_EXPECTED = 24
_LONGEST_WAIT = 600
_DEPENDENT = 2.0  # The outliers depend on x if their slope has this many standard errors.
_PRIOR = 4.0  # Early in a run, outliers that are not huge get this many standard errors for free.
_CONFLICT = 0.2  # Each standard error of conflict with the ranks adds this much to that credit.
_SIZE_GAIN = 10  # An outlier that is a tenth larger than usual gets the whole weight for its size.
_BY_SIZE = 1.5  # The weight of an outlier's size in the slope, where its occurrence has weight 1.


@frozen
class Tail:
    """Running statistics of the outliers, in which old generations fade.

    Attributes:
        count: The number of generations so far in which a gap between samples could be measured.
        gap: The logarithm of the usual gap between independent samples. It falls slowly. So while
            the search makes progress and its differences shrink, none of them is an outlier.
        previous_mean_value: The mean of the previous generation's values.
        deviation: The root mean square length of a generation's vector of centred values.
        size: The logarithm of a usual outlier's size.
        excess: A usual outlier's excess, over the threshold at the time when it occurred.
        frequency: The share of the pairs that hold an outlier.
        evidence: The evidence of all outliers.
        upward: The evidence of the high outliers, less that of the low ones.
        at_mean: The evidence of the outliers in the pair at the mean, which no steep wall can
            explain.
        expected_jumps: How many jumps the pair at the mean should have met by now, if jumps are
            noise. After the first jump it also grows a little in every generation, so that the
            wait for more of them ends. The count begins anew whenever `needs_width` ends.
        slope: The direction in which the outliers lower the expected value, in the coordinates of z
            that `state.tested_coordinates` picks. It leads away from high outliers, and towards low
            ones.
        conflict: The number of standard errors by which the ranks lead against that direction.
        one_sided: Whether the outliers are noise, and lie mostly on one side. This is condition 1.
        follows_values: Whether all three conditions hold, so that the search follows the values.
    """

    count: Array
    gap: Array
    previous_mean_value: Array
    deviation: Array
    size: Array
    excess: Array
    frequency: Array
    evidence: Array
    upward: Array
    at_mean: Array
    expected_jumps: Array
    slope: Drift
    conflict: Array
    one_sided: Array
    follows_values: Array

    @staticmethod
    def empty(slope: Drift) -> "Tail":
        """Return the statistics before the first generation. `slope` must be an empty sum."""
        zero = slope.variance
        false = zero > 0
        numbers = (zero,) * 11  # These are the fields from `count` to `expected_jumps`.
        return Tail(*numbers, slope=slope, conflict=zero, one_sided=false, follows_values=false)

    @property
    def is_huge(self) -> Array:
        """Whether a usual outlier lies far beyond the threshold. Otherwise it is *moderate*."""
        return self.excess > _HUGE

    @property
    def is_widespread(self) -> Array:
        """Whether large outliers are common, as under noise that spans many powers of ten."""
        return (self.frequency > _RARE) & (self.excess > _HUGE / 2)

    @property
    def needs_width(self) -> Array:
        """Whether σ must stay wide, so that samples show how rare, huge outliers depend on x."""
        return self.one_sided & self.is_huge & ~self.is_widespread

    @property
    def has_unexplained_jump(self) -> Array:
        """Whether a value has jumped, and it is too early to say if that was a cliff or noise.

        The run must not end during this time, which lasts for at most `_LONGEST_WAIT` generations.
        """
        is_waiting = (self.expected_jumps > 0) & (self.expected_jumps < _MOST_EXPECTED)
        return is_waiting & ~self.one_sided

    @property
    def _kept(self) -> Array:
        """The share of the evidence and the slope that outlasts a generation.

        The memory grows with the run, so that ever rarer outliers are noticed.
        """
        return 1 - 1 / (LONG_MEMORY + self.count / 2)

    def add(
        self, pairs: Pairs, values: Array, noisy: Array, age: Array, is_narrow: Array
    ) -> tuple["Tail", Array, Array]:
        """Find and count the outliers of a generation.

        Args:
            pairs: The generation.
            values: The result of `pairs.comparable`.
            noisy: Whether the pair at the mean has ever shown noise.
            age: The search's `age`.
            is_narrow: Whether σ is still far below the width that `needs_width` asks for.

        Returns:
            The new statistics, a utility for each value that is linear in that value, and the
            weight of each pair's z in `slope`.
        """
        new = self._with_scales(pairs, values, age, is_narrow)
        utilities = _centred(values) / jnp.where(new.deviation > 0, new.deviation, 1)

        # Find the outliers. Entry 0 of these arrays belongs to the pair at the mean.
        noise, average_at_mean = pairs.noise_at_mean()
        differences = jnp.append(noise, values[:, 1] - values[:, 0])
        averages = jnp.append(average_at_mean, jnp.sum(pairs.values / 2, axis=1))
        excess = new._excess_of(differences)
        log_ratios = jnp.where(excess > 0, jnp.log(abs(differences)) - self.size, 0)

        # An outlier is high if its pair lies above the previous generation's mean value. One in
        # the pair at the mean only shows that the others are noise if it is not far smaller.
        has_side = (excess > 0) & (self.count > 0)
        sides = jnp.where(has_side, jnp.sign(averages - self.previous_mean_value), 0)
        is_noise = noisy & (noise > 0) & (log_ratios[0] > -_HUGE)
        num_pairs = jnp.sum(pairs.live, dtype=excess.dtype)
        new = new._with_outliers(excess, log_ratios, sides, is_noise, num_pairs)

        # If jumps are noise, the pair at the mean meets them as often as the other pairs do.
        has_jumped = new._excess_of(averages[1:] - average_at_mean) > _CONVINCING / 2
        share_jumped = jnp.sum(has_jumped, dtype=excess.dtype) / num_pairs
        waiting = jnp.sign(self.expected_jumps) * _MOST_EXPECTED / _LONGEST_WAIT
        earlier = jnp.where(self.needs_width, 0, self.expected_jumps)
        new = replace(new, expected_jumps=earlier + share_jumped + waiting)

        # Weigh the pairs for the slope. A few huge outliers tell most by where they occur, and by
        # where they are larger than usual. For moderate ones, it tells more to use all the values
        # that lie on their side of the mean value.
        # The factor 1/e only sets the scale of these weights beside those of moderate outliers.
        # `is_huge` is that of the earlier generations, so that no outlier chooses its own weight.
        by_size = 1 + _BY_SIZE * jnp.clip(_SIZE_GAIN * log_ratios, -1, 1)
        if_huge = jnp.where(excess > 0, jnp.sign(differences) * excess / math.e * by_size, 0)
        one_side = jnp.where(new.upward < 0, jnp.maximum(utilities, 0), jnp.minimum(utilities, 0))
        return new, utilities, jnp.where(self.is_huge, if_huge[1:], one_side[:, 0] - one_side[:, 1])

    def _excess_of(self, differences: Array) -> Array:
        """Return the excess of each difference. It is 0 for a failure, and below the threshold."""
        excess = jnp.log(abs(differences)) - self.gap - _OUTLIER
        is_outlier = (excess > 0) & (excess < jnp.inf) & (self.count > 0)
        return jnp.where(is_outlier, jnp.minimum(excess, _CONVINCING), 0)

    def _with_outliers(
        self, excess: Array, log_ratios: Array, sides: Array, is_noise: Array, num_pairs: Array
    ) -> "Tail":
        """Add a generation's outliers to the statistics, and test whether they are one-sided.

        Args:
            excess: The excess of each pair, beginning with the pair at the mean.
            log_ratios: The logarithm of each outlier's size, less that of a usual outlier.
            sides: +1 for a high outlier, −1 for a low one, and otherwise 0.
            is_noise: Whether an outlier in the pair at the mean counts towards `at_mean`.
            num_pairs: The number of pairs, without the one at the mean.
        """
        evidence = self._kept * self.evidence + jnp.sum(excess)
        upward = self._kept * self.upward + dot(sides, excess)
        at_mean = self._kept * self.at_mean + jnp.where(is_noise, excess[0], 0)
        # One side must hold three quarters of the evidence, and more while evidence is scarce.
        is_lopsided = abs(upward) > (evidence + _CONVINCING / 2) / 2
        share_struck = jnp.sum(excess > 0, dtype=excess.dtype) / (num_pairs + 1)
        least_at_mean = _AT_MEAN * evidence / num_pairs
        least_at_mean = jnp.where(self.needs_width, least_at_mean / 4, least_at_mean)
        frequency = self.frequency + (share_struck - self.frequency) / LONG_MEMORY

        # The usual outlier is an average over the last few, in which the large ones weigh most.
        recent_evidence = jnp.maximum(jnp.minimum(evidence, 2 * MEMORY), jnp.sum(excess))
        weights = excess / jnp.where(recent_evidence > 0, recent_evidence, 1)
        return replace(
            self,
            size=self.size + dot(weights, log_ratios),
            excess=self.excess + dot(weights, excess - self.excess),
            frequency=frequency,
            evidence=evidence,
            upward=upward,
            at_mean=at_mean,
            one_sided=is_lopsided & (at_mean > least_at_mean),
        )

    def _with_scales(self, pairs: Pairs, values: Array, age: Array, is_narrow: Array) -> "Tail":
        """Update the scales against which outliers are measured, and count the generation."""
        # The usual gap rises quickly and falls slowly. While a jump is unexplained, it cannot fall.
        # While σ widens, it rises at once, or else the growing differences would pass for outliers.
        log_gaps = jnp.log(gaps_between(values))
        known = jnp.isfinite(log_gaps)
        change = jnp.where(jnp.any(known), masked_mean(log_gaps, known) - self.gap, 0)
        fall = jnp.where(self.has_unexplained_jump, 0, jnp.minimum(change, 0) / LONG_MEMORY)
        rise = jnp.maximum(change, 0)
        rise = jnp.where(self.needs_width & is_narrow, rise, rise / MEMORY)
        gap = self.gap + jnp.where(self.count > 0, rise + fall, change)

        # The deviation averages over a window that grows with the age, and so holds ever more
        # outliers. In a short window each outlier would set its own scale, and lose its size.
        rate = 1 / jnp.minimum(self.count + 1, MEMORY * (1 + jnp.sqrt(age)))
        centred = _centred(values)
        # In this unit the squares cannot overflow.
        unit = jnp.maximum(jnp.max(abs(centred)), self.deviation) + jnp.finfo(gap.dtype).tiny
        squares = (1 - rate) * (self.deviation / unit) ** 2
        squares += rate * jnp.sum((centred / unit) ** 2)
        return replace(
            self,
            count=self.count + jnp.any(known),
            gap=gap,
            previous_mean_value=_finite_mean(jnp.append(pairs.at_mean, pairs.values)),
            deviation=unit * jnp.sqrt(squares),
        )

    def decided(self, slope: Drift, by_ranks: Array, shared: bool) -> "Tail":
        """Test conditions 2 and 3, and decide whether the next generation follows the values.

        Args:
            slope: The sum of this generation's draws, with the weights that `add` returned.
            by_ranks: The direction of descent that this generation's ranks give.
            shared: Whether keys are shared.
        """
        # Measure how far the ranks lead against the slope of the earlier generations. The two
        # weights keep the variance of `conflict` equal to that of one generation's term.
        length = jnp.linalg.norm(self.slope.total)
        against = -dot(by_ranks, self.slope.total) / jnp.where(length > 0, length, 1)
        kept = 1 - 1 / LONG_MEMORY
        conflict = kept * self.conflict + math.sqrt(1 - kept**2) * against
        slope = self.slope.add(slope, self._kept)

        # Condition 2 asks for a significant slope. `credit` is in standard errors, and eases it.
        # Following the values costs little while the outliers are moderate, so less proof will do.
        credit = _PRIOR / (1 + self.count / LONG_MEMORY) + _CONFLICT * jnp.maximum(conflict, 0)
        # Huge outliers get no credit, except under shared keys. Both members of a pair then meet
        # one scenario, so an outlier in their difference proves that it depends on x.
        credit = jnp.where(self.is_huge, jnp.inf if shared else 0, credit)
        # Widespread outliers need twice the proof. They soon give it if they depend on x, and
        # following them in vain is a random walk.
        credit = jnp.where(self.is_widespread, -_DEPENDENT, credit)
        # A search that follows the values already gets 1 more, so that the decision is stable.
        depends_on_x = slope.significance + credit + self.follows_values > _DEPENDENT

        # Condition 3 asks for ranks that lead against the slope. If the outliers are huge, or are
        # followed already, it is enough that the ranks do not clearly agree with the slope.
        ranks_mislead = (conflict > 1 / 2) | (
            (conflict > -1) & (self.is_huge | self.follows_values)
        )
        follows_values = self.one_sided & depends_on_x & ranks_mislead
        return replace(self, slope=slope, conflict=conflict, follows_values=follows_values)


def _finite_mean(values: Array) -> Array:
    """Return the mean of the finite values. Dividing before adding prevents an overflow."""
    finite = values < jnp.inf
    count = jnp.maximum(jnp.sum(finite, dtype=values.dtype), 1)
    return jnp.sum(jnp.where(finite, values / count, 0))


def _centred(values: Array) -> Array:
    """Return how far each value lies below their mean, and 0 for a failure.

    The entries are clipped, so that the length of the result stays finite.
    """
    largest = jnp.finfo(values.dtype).max / (2 * values.size)
    return jnp.where(
        values < jnp.inf, jnp.clip(_finite_mean(values) - values, -largest, largest), 0
    )
