"""A mean with its 95% interval, which also holds for skewed samples and for wins and losses.

The interval is Student's, corrected for skew by Hall's transformation. For a sample with only two
distinct values, it is Wilson's.

A sample whose values are all equal does not show whether they could have differed. The argument
`noisy` says so throughout this module: it is True or False if that is known, and None otherwise.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxes.utils.pytree import PyTree, Scalar

_LEVEL = 0.95  # The confidence level of every interval.
_MOSTLY_TIES = 0.5  # From this share of ties on, a sample of paired gains counts as mostly ties.
_MOST_SHOWN = 5  # The most constraints whose intervals are printed one by one.

# A mean, its standard error, and the lower and the upper end of its interval.
Summary = tuple[float, float, float, float]


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The expected value of the objective at a point, as `assess` and `best_of` estimate it.

    For a sweep, each field is an array over the runs, and `estimate[i]` is the estimate for run i.

    The interval is Student's, corrected for skew by Hall's transformation. For values of two kinds,
    such as wins and losses, it is Wilson's. If a noisy objective gives one value c throughout, it
    is taken for a game that pays 0 or c. All zeros tell nothing of what a win would pay, so 1 is
    assumed. A Python objective counts as noisy if it takes a key, or if c is a whole number. A gain
    with mostly ties counts one more win and one more loss in its interval.

    Attributes:
        mean: The mean of the evaluations that did not fail, or NaN if all of them did.
        stderr: The standard error of that mean.
        low: The lower end of its 95% confidence interval.
        high: The upper end of that interval.
        num_evals: The number of evaluations behind the estimate.
        num_failed: How many of them were NaN or infinite.
        gain: If `x0` was given, an estimate of how much better the point is than x0, from
            evaluations of both under the same keys.
        aux: With `has_aux`, a pytree like aux, with an estimate in place of each leaf.
        constraints: With `aux_constraints`, an estimate whose arrays have an entry for each
            constraint.

    Examples:
        >>> import jaxes
        >>> estimate = jaxes.assess(lambda x: x**2, 3.0, num_evals=10, jit=False)
        >>> estimate.mean, estimate.num_evals, estimate.num_failed
        (9.0, 10, 0)
    """

    mean: Scalar
    stderr: Scalar
    low: Scalar
    high: Scalar
    num_evals: Scalar
    num_failed: Scalar
    gain: "Estimate | None" = None
    aux: PyTree = None
    constraints: "Estimate | None" = None

    @staticmethod
    def of(
        values: np.ndarray, gain: "Estimate | None" = None, noisy: bool | None = None
    ) -> "Estimate":
        """Estimate the mean over the last axis of `values`.

        Args:
            values: The evaluations. Those that are not finite count as failures.
            gain: The estimate to store as `gain`.
            noisy: Whether evaluations at one point can differ, or None if that is unknown.
        """
        summaries = [_summary(row[np.isfinite(row)], noisy) for row in _rows(values)]
        return Estimate._of_rows(summaries, values, gain)

    @staticmethod
    def _of_rows(summaries: list, values: np.ndarray, gain: "Estimate | None") -> "Estimate":
        """Build an estimate from the `Summary` of each row of `values`."""
        failed = np.sum(~np.isfinite(_rows(values)), axis=1)
        columns = [
            *np.reshape(summaries, (-1, 4)).T,
            np.full(len(summaries), values.shape[-1]),
            failed,
        ]
        mean, stderr, low, high, count, failed = (
            column.item() if values.ndim == 1 else column.reshape(values.shape[:-1])
            for column in columns
        )
        return Estimate(
            mean=mean,
            stderr=stderr,
            low=low,
            high=high,
            num_evals=count,
            num_failed=failed,
            gain=gain,
        )

    def __getitem__(self, index: Any) -> "Estimate":
        if np.ndim(self.mean) == 0:
            raise TypeError("This estimate is of one point; only a sweep's can be indexed.")
        return Estimate(**jax.tree.map(lambda part: part[index], vars(self)))

    def __str__(self) -> str:
        failed = np.sum(self.num_failed)
        counts = f"{np.sum(self.num_evals):,} evaluations" + (f", {failed:,} failed" * bool(failed))
        gain = "" if self.gain is None else f"; gain over x0 {self.gain._intervals()}"
        constraints = (
            "" if self.constraints is None else f"; constraints {self.constraints._intervals()}"
        )
        return f"{self._intervals()} from {counts}{gain}{constraints}"

    def __repr__(self) -> str:
        return f"Estimate({self})"

    def _intervals(self) -> str:
        """Format the interval of each entry, or only the range of the means if there are many."""
        few = np.ndim(self.mean) == 1 and len(self.mean) <= _MOST_SHOWN
        if few:
            return ", ".join(self[i]._interval() for i in range(len(self.mean)))
        return self._interval()

    def _interval(self) -> str:
        """Format one mean with its interval, or the range and the median of an array of means."""
        if np.ndim(self.mean):
            least, middle, most = np.quantile(self.mean, [0, 0.5, 1])
            return f"{np.size(self.mean):,} means, {least:.4g} to {most:.4g} (median {middle:.4g})"
        # Print enough digits to tell the ends of the interval apart.
        width = (self.high - self.low) / abs(self.mean) if self.mean else 1
        style = f".{int(np.clip(2 - np.log10(width), 3, 12)) if 0 < width < np.inf else 6}g"
        return f"{self.mean:{style}} (95%: {self.low:{style}} to {self.high:{style}})"


def _rows(values: np.ndarray) -> np.ndarray:
    """Merge the leading axes of `values`, so that each row is one sample."""
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


def gain_of(before: np.ndarray, after: np.ndarray, noisy: bool | None) -> Estimate:
    """Estimate the mean of `before − after`, whose last axes pair values under the same keys."""
    with np.errstate(invalid="ignore"):
        gains = before - after
    samples = zip(*np.broadcast_arrays(*map(np.atleast_2d, (gains, before, after))), strict=True)
    summaries = [_paired(gain, np.append(a, b), noisy) for gain, a, b in samples]
    return Estimate._of_rows(summaries, gains, None)


def _paired(gains: np.ndarray, values: np.ndarray, noisy: bool | None) -> Summary:
    """Summarise paired `gains`, given also the `values` of both points that they come from.

    Where most pairs are ties, a sample may lack the rare losses or the rare wins. Its interval then
    counts one more of each, as Bonett and Price do for paired proportions.
    """
    gains = gains[np.isfinite(gains)]
    values = values[np.isfinite(values)]
    if len(gains) < 2 or noisy is False:
        return _summary(gains, noisy)
    if np.mean(gains == 0) < _MOSTLY_TIES:
        # If the values vary freely, then gains that are all equal show that the noise cancels.
        return _summary(gains, noisy if len(np.unique(values)) <= 2 else False)
    if not np.ptp(values) and not _may_vary(values[0], noisy):
        return _summary(gains, False)
    # The added win and loss have the typical size of a gain, or else a size taken from the values.
    size = np.mean(abs(gains[gains != 0])) if gains.any() else np.ptp(values) or abs(values[0]) or 1
    # They widen the interval only, and leave the mean and its standard error as they are.
    return *_summary(gains, False)[:2], *_summary(np.append(gains, [-size, size]), noisy)[2:]


def _may_vary(value: float, noisy: bool | None) -> bool:
    """Return whether a sample whose entries all equal `value` could have held another value.

    If nothing else is known, a whole number is taken for the score of a game, which can vary.
    """
    return float(value).is_integer() if noisy is None else noisy


def _summary(sample: np.ndarray, noisy: bool | None) -> Summary:
    """Return the mean, the standard error and the interval of a sample of finite values."""
    n = len(sample)
    if n < 2:
        return sample[0] if n else np.nan, np.nan, -np.inf, np.inf
    outcomes = np.unique(sample)
    if len(outcomes) == 1:
        mean = sample[0]
        stderr = 0.0
        if _may_vary(mean, noisy):
            # Every game was won, or every game lost. Take the unseen outcome to be 0, or else 1.
            outcomes = np.sort([0.0, mean or 1.0])
    else:
        mean = sample.mean()
        stderr = sample.std(ddof=1) / np.sqrt(n)
    if len(outcomes) == 2 and (n > 2 or stderr == 0):
        shares = _wilson(np.mean(sample == outcomes[1]), n)
        low, high = outcomes[0] * (1 - shares) + outcomes[1] * shares
    elif stderr == 0:
        low = high = mean
    else:
        skewness = np.mean(((sample - mean) / sample.std()) ** 3)
        low, high = mean - stderr * _hall(np.array([1, -1]) * _quantile(n), skewness, n)
    return mean, stderr, low, high


def _quantile(n: float) -> float:
    """Return the quantile of Student's t for the upper end of an interval from `n` values."""
    from scipy.special import stdtrit

    return stdtrit(n - 1, (1 + _LEVEL) / 2)


def _wilson(share: float, n: int) -> np.ndarray:
    """Return Wilson's interval for a probability, from the `share` of successes in `n` trials."""
    z = _quantile(np.inf)
    half_width = z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    ends = (share + z**2 / (2 * n) + np.array([-half_width, half_width])) / (1 + z**2 / n)
    # Rounding must not move an end off a share of 0 or 1.
    return np.clip(ends, [0, share], [share, 1])


def _hall(quantiles: np.ndarray, skewness: float, n: int) -> np.ndarray:
    """Move Student's quantiles to those of a skewed sample's t, by Hall's transformation."""
    a = skewness / (3 * np.sqrt(n))
    root = np.cbrt(1 + 3 * a * (quantiles - a / 2))
    return 3 * (quantiles - a / 2) / (root**2 + root + 1)
