"""The statistics of an experiment's tables: medians, expected running times and rank-sum tests."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy

_RESAMPLES = 2000
_MOST_RESAMPLED = 2**24  # A batch of bootstrap samples holds about this many numbers at most.


def _with_interval(
    statistic: Callable[..., np.ndarray], samples: tuple[np.ndarray, ...], confidence: float
) -> np.ndarray:
    """Return a statistic of the runs, which are on the last axis, and its bootstrap interval.

    The interval is the percentile one. A single run gives none, and its ends are then NaN.
    """
    value = statistic(*samples, axis=-1)
    if samples[0].shape[-1] < 2:
        return np.stack([value, value * np.nan, value * np.nan])
    with warnings.catch_warnings():  # SciPy warns of infinite values, which are welcome here.
        warnings.simplefilter("ignore")
        resampled = scipy.stats.bootstrap(
            samples,
            statistic,
            paired=True,
            axis=-1,
            n_resamples=_RESAMPLES,
            batch=max(_MOST_RESAMPLED // samples[0].size, 1),
            method="percentile",
            rng=np.random.default_rng(0),
        ).bootstrap_distribution
    # SciPy's own ends are interpolated, which gives NaN beside an infinite value.
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    return np.stack([value, *np.quantile(resampled, tails, axis=-1, method="nearest")])


def median(scores: np.ndarray, confidence: float) -> np.ndarray:
    """Return the median of the runs' scores, and the two ends of its interval."""
    return _with_interval(np.median, (scores,), confidence)


def expected_running_time(times: np.ndarray, spent: np.ndarray, confidence: float) -> np.ndarray:
    """Return the ERT for each target, and the two ends of its interval, along the first axis.

    The ERT is the sum of all runs' evaluations until they reach the target or end, divided by the
    number of runs that reach it. It is infinite if none does.

    Args:
        times: The running time by run and target, which is +inf for a target that was missed.
        spent: The evaluations that each run has made in all.
        confidence: The level of the interval.
    """

    def ert(costs: np.ndarray, successes: np.ndarray, axis: int) -> np.ndarray:
        count = successes.sum(axis)
        return np.where(count > 0, costs.sum(axis) / np.maximum(count, 1), np.inf)

    is_reached = np.isfinite(times.T)
    costs = np.where(is_reached, times.T, spent)
    return _with_interval(ert, (costs, is_reached.astype(float)), confidence)


def rank_sum(losses: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Return the chance that a run beats one of the others, and the two-sided test's p-value.

    A tie counts as half a win. The test is Wilcoxon's rank-sum test, or Mann and Whitney's U test.
    """
    if np.all(np.append(losses, others) == losses[0]):
        return 0.5, 1.0
    test = scipy.stats.mannwhitneyu(others, losses)
    return test.statistic / (len(losses) * len(others)), test.pvalue


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return the p-values adjusted for their number, by Holm's step-down method (1979)."""
    order = np.argsort(p_values)
    num_left = np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(num_left * p_values[order])
    return np.minimum(adjusted, 1)
