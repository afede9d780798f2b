"""A mean with its 95% interval, which also holds for skewed samples and for wins and losses."""

import dataclasses
from typing import Any

import jax
import numpy as np

_LEVEL = 0.95
_MOSTLY = 0.5
_MOST_SHOWN = 5  # of the constraints

Summary = tuple[float, float, float, float]  # the mean, its standard error, and the interval


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The expected value at a point. For a sweep, each field is an array over the runs.

    Attributes:
        mean: Of the evaluations that did not fail; NaN if all did.
        stderr: The standard error of that mean.
        low: The lower end of its 95% confidence interval.
        high: The upper end.
        num_evals: The evaluations behind it.
        num_failed: How many of them were NaN or infinite.
        gain: If `x0` was given, how much better the point is than x0 under the same keys.
        aux: With `has_aux`, a pytree like aux, with an estimate in the place of each leaf.
        constraints: With `aux_constraints`, an estimate whose arrays have an entry for each.
    """

    mean: Any
    stderr: Any
    low: Any
    high: Any
    num_evals: Any
    num_failed: Any
    gain: "Estimate | None" = None
    aux: Any = None
    constraints: "Estimate | None" = None

    @staticmethod
    def of(
        values: np.ndarray, gain: "Estimate | None" = None, noisy: bool | None = None
    ) -> "Estimate":
        """From the last axis of `values`. `noisy` says whether they can differ, if known."""
        rows = [_summary(row[np.isfinite(row)], noisy) for row in _rows(values)]
        return Estimate._of_rows(rows, values, gain)

    @staticmethod
    def _of_rows(rows: list, values: np.ndarray, gain: "Estimate | None") -> "Estimate":
        failed = np.sum(~np.isfinite(_rows(values)), axis=1)
        columns = [*np.reshape(rows, (-1, 4)).T, np.full(len(rows), values.shape[-1]), failed]
        mean, stderr, low, high, count, failed = (
            column.item() if values.ndim == 1 else column.reshape(values.shape[:-1])
            for column in columns
        )
        return Estimate(mean, stderr, low, high, count, failed, gain)

    def __getitem__(self, index: Any) -> "Estimate":
        if np.ndim(self.mean) == 0:
            raise TypeError("This estimate is of one point; only a sweep's can be indexed.")
        return Estimate(**jax.tree.map(lambda part: part[index], vars(self)))

    def __str__(self) -> str:
        failed = np.sum(self.num_failed)
        counts = f"{np.sum(self.num_evals):,} evaluations" + (f", {failed:,} failed" * bool(failed))
        gain = "" if self.gain is None else f"; gain over x0 {self.gain._interval()}"
        limits = "" if self.constraints is None else f"; constraints {self.constraints._each()}"
        return f"{self._interval()} from {counts}{gain}{limits}"

    def __repr__(self) -> str:
        return f"Estimate({self})"

    def _each(self) -> str:
        few = np.ndim(self.mean) == 1 and len(self.mean) <= _MOST_SHOWN
        return (
            ", ".join(self[i]._interval() for i in range(len(self.mean)))
            if few
            else self._interval()
        )

    def _interval(self) -> str:
        if np.ndim(self.mean):
            least, middle, most = np.quantile(self.mean, [0, 0.5, 1])
            return f"{np.size(self.mean):,} means, {least:.4g} to {most:.4g} (median {middle:.4g})"
        # Enough digits to tell the ends apart.
        width = (self.high - self.low) / abs(self.mean) if self.mean else 1
        style = f".{int(np.clip(2 - np.log10(width), 3, 12)) if 0 < width < np.inf else 6}g"
        return f"{self.mean:{style}} (95%: {self.low:{style}} to {self.high:{style}})"


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def gain_of(before: np.ndarray, after: np.ndarray, noisy: bool | None) -> Estimate:
    """Of `before − after`, whose last axes pair values under the same keys."""
    with np.errstate(invalid="ignore"):
        gains = before - after
    samples = zip(*np.broadcast_arrays(*map(np.atleast_2d, (gains, before, after))), strict=True)
    rows = [_paired(gain, np.append(a, b), noisy) for gain, a, b in samples]
    return Estimate._of_rows(rows, gains, None)


def _paired(gains: np.ndarray, values: np.ndarray, noisy: bool | None) -> Summary:
    """Where most are ties, a sample may lack the rare losses or the rare wins.

    So its interval counts one more of each, as Bonett and Price do for paired proportions.
    """
    gains, values = gains[np.isfinite(gains)], values[np.isfinite(values)]
    if len(gains) < 2 or noisy is False:
        return _summary(gains, noisy)
    if np.mean(gains == 0) < _MOSTLY:  # equal gains of values that vary show that the noise cancels
        return _summary(gains, noisy if len(np.unique(values)) <= 2 else False)
    if not np.ptp(values) and not _may_vary(values[0], noisy):
        return _summary(gains, False)
    size = np.mean(abs(gains[gains != 0])) if gains.any() else np.ptp(values) or abs(values[0]) or 1
    return *_summary(gains, False)[:2], *_summary(np.append(gains, [-size, size]), noisy)[2:]


def _may_vary(value: float, noisy: bool | None) -> bool:
    """Of a sample of equal values. If nothing else is known, a whole number is a game's score."""
    return float(value).is_integer() if noisy is None else noisy


def _summary(sample: np.ndarray, noisy: bool | None) -> Summary:
    n = len(sample)
    if n < 2:
        return sample[0] if n else np.nan, np.nan, -np.inf, np.inf
    ends = np.unique(sample)
    if len(ends) == 1:
        mean, stderr = sample[0], 0.0
        if _may_vary(mean, noisy):  # every game was won, or every game lost
            ends = np.sort([0.0, mean or 1.0])
    else:
        mean, stderr = sample.mean(), sample.std(ddof=1) / np.sqrt(n)
    if len(ends) == 2 and (n > 2 or stderr == 0):
        shares = _wilson(np.mean(sample == ends[1]), n)
        low, high = ends[0] * (1 - shares) + ends[1] * shares
    elif stderr == 0:
        low = high = mean
    else:
        skewness = np.mean(((sample - mean) / sample.std()) ** 3)
        low, high = mean - stderr * _hall(np.array([1, -1]) * _quantile(n), skewness, n)
    return mean, stderr, low, high


def _quantile(n: float) -> float:
    """Student's, for the ends of an interval from `n` values."""
    from scipy.special import stdtrit

    return stdtrit(n - 1, (1 + _LEVEL) / 2)


def _wilson(share: float, n: int) -> np.ndarray:
    """Wilson's interval for a chance. Rounding must not move an end off a share of 0 or 1."""
    z = _quantile(np.inf)
    reach = z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    ends = (share + z**2 / (2 * n) + np.array([-reach, reach])) / (1 + z**2 / n)
    return np.clip(ends, [0, share], [share, 1])


def _hall(quantiles: np.ndarray, skewness: float, n: int) -> np.ndarray:
    """Student's quantiles, moved to those of a skewed sample's t by Hall's transformation."""
    a = skewness / (3 * np.sqrt(n))
    root = np.cbrt(1 + 3 * a * (quantiles - a / 2))
    return 3 * (quantiles - a / 2) / (root**2 + root + 1)
