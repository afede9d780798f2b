"""A mean with its 95% interval, which also holds for skewed samples and for wins and losses."""

import dataclasses
from typing import Any

import numpy as np

_LEVEL = 0.95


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
    """

    mean: Any
    stderr: Any
    low: Any
    high: Any
    num_evals: Any
    num_failed: Any
    gain: "Estimate | None" = None

    @staticmethod
    def of(values: np.ndarray, gain: "Estimate | None" = None) -> "Estimate":
        """From the last axis of `values`."""
        rows = [_summary(row[np.isfinite(row)]) for row in np.atleast_2d(values)]
        failed = np.sum(~np.isfinite(np.atleast_2d(values)), axis=1)
        columns = [*np.transpose(rows), np.full(len(rows), values.shape[-1]), failed]
        mean, stderr, low, high, count, failed = (
            column.item() if values.ndim == 1 else column for column in columns
        )
        return Estimate(mean, stderr, low, high, count, failed, gain)

    def __getitem__(self, index: Any) -> "Estimate":
        if np.ndim(self.mean) == 0:
            raise TypeError("This estimate is of one point; only a sweep's can be indexed.")
        return Estimate(**{k: v if v is None else v[index] for k, v in vars(self).items()})

    def __str__(self) -> str:
        failed = np.sum(self.num_failed)
        counts = f"{np.sum(self.num_evals):,} evaluations" + (f", {failed:,} failed" * bool(failed))
        gain = "" if self.gain is None else f"; gain over x0 {self.gain._interval()}"
        return f"{self._interval()} from {counts}{gain}"

    def __repr__(self) -> str:
        return f"Estimate({self})"

    def _interval(self) -> str:
        if np.ndim(self.mean):
            least, middle, most = np.quantile(self.mean, [0, 0.5, 1])
            return f"{len(self.mean):,} means, {least:.4g} to {most:.4g} (median {middle:.4g})"
        # Enough digits to tell the ends apart.
        width = (self.high - self.low) / abs(self.mean) if self.mean else 1
        style = f".{int(np.clip(2 - np.log10(width), 3, 12)) if 0 < width < np.inf else 6}g"
        return f"{self.mean:{style}} (95%: {self.low:{style}} to {self.high:{style}})"


def _summary(sample: np.ndarray) -> tuple[float, float, float, float]:
    from scipy.special import ndtri, stdtrit

    n, tail = len(sample), (1 + _LEVEL) / 2
    if n < 2:
        return sample[0] if n else np.nan, np.nan, -np.inf, np.inf
    if sample.min() == sample.max():
        mean, stderr = sample[0], 0.0
    else:
        mean, stderr = sample.mean(), sample.std(ddof=1) / np.sqrt(n)
    ends = np.unique(sample)
    if len(ends) == 1 and ends[0] in (-1, 0, 1):  # every game was won, or every game lost
        ends = np.array([-1.0, 0.0] if ends[0] < 0 else [0.0, 1.0])
    if len(ends) == 2 and (n > 2 or stderr == 0):
        shares = _wilson(np.mean(sample == ends[1]), n, ndtri(tail))
        low, high = ends[0] + (ends[1] - ends[0]) * shares
    elif stderr == 0:
        low = high = mean
    else:
        skewness = np.mean(((sample - mean) / sample.std()) ** 3)
        low, high = mean - stderr * _hall(np.array([1, -1]) * stdtrit(n - 1, tail), skewness, n)
    return mean, stderr, low, high


def _wilson(share: float, n: int, z: float) -> np.ndarray:
    """Wilson's interval for a chance."""
    reach = z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    return np.clip((share + z**2 / (2 * n) + np.array([-reach, reach])) / (1 + z**2 / n), 0, 1)


def _hall(quantiles: np.ndarray, skewness: float, n: int) -> np.ndarray:
    """Student's quantiles, moved to those of a skewed sample's t by Hall's transformation."""
    a = skewness / (3 * np.sqrt(n))
    root = np.cbrt(1 + 3 * a * (quantiles - a / 2))
    return 3 * (quantiles - a / 2) / (root**2 + root + 1)
