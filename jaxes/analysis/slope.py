"""The log-log slope of a sweep's convergence, with its confidence interval."""

from typing import NamedTuple

import numpy as np

from jaxes.storage.result import Result

_RESAMPLES = 1000  # The number of bootstrap samples.
_BOOTSTRAP_RUNS = 2000  # The most runs in one bootstrap sample.


class Slope(NamedTuple):
    """The line log(metric) = value·log(evaluations) + intercept, as `fit_slope` returns it.

    Attributes:
        value: The slope of the line.
        low: The lower end of the slope's confidence interval, or NaN for a single run.
        high: The upper end of that interval.
        intercept: The line's intercept, in natural logarithms.
        span: The first and the last number of evaluations to which the line was fitted.

    Examples:
        >>> from jaxes.plot import Slope
        >>> print(Slope(value=-1.0, low=-1.1, high=-0.9, intercept=2.0, span=(100, 1000)))
        -1.00 [-1.10, -0.90]
    """

    value: float
    low: float
    high: float
    intercept: float
    span: tuple[int, int]

    def __str__(self) -> str:
        interval = "" if np.isnan(self.low) else f" [{self.low:.2f}, {self.high:.2f}]"
        return f"{self.value:.2f}{interval}"


def curves(result: Result, metric: str | None) -> tuple[str, np.ndarray, np.ndarray]:
    """Return a metric's name, the history's evaluation counts, and a row of values for each run.

    `metric` defaults to "regret" if the history has it, and otherwise to "value".
    """
    metric = metric or ("regret" if "regret" in result.history else "value")
    if metric not in result.history:
        raise KeyError(
            f"The history has no {metric!r}, only {', '.join(result.history)}. "
            "Record it with metrics={name: function}."
        )
    grid, rows = (np.asarray(result.history[name], float) for name in ("num_evals", metric))
    if rows.shape != grid.shape:
        raise ValueError(
            f"The metric {metric!r} must be one number, but has shape {rows.shape[grid.ndim :]}."
        )
    length = grid.shape[-1]
    return metric, grid.reshape(-1, length)[0], rows.reshape(-1, length)


def fit_slope(
    result: Result,
    metric: str | None = None,
    *,
    span: tuple[float, float] | None = None,
    statistic: str = "median",
    confidence: float = 0.95,
) -> Slope:
    """Fit a line to the median or the mean of a metric over the runs, on log-log axes.

    The confidence interval is a bootstrap over the runs, because the points of one curve are not
    independent. It is NaN for a single run.

    Args:
        result: The result of a sweep or of a single run.
        metric: The name of an entry of the history. The default is the regret if it was recorded,
            and otherwise the observed value.
        span: The lowest and the highest number of evaluations to fit. The default is the last
            decade of evaluations.
        statistic: How to combine the runs: "median" or "mean".
        confidence: The level of the confidence interval.

    Examples:
        >>> import jaxes
        >>> from jaxes.plot import fit_slope
        >>> result = jaxes.minimize(lambda x: x**2, 3.0, jaxes.OnePlusOne(), max_evals=60)
        >>> fit_slope(result, "best_value").value < 0
        True
    """
    if statistic not in ("median", "mean"):
        raise ValueError(f"statistic must be 'median' or 'mean', not {statistic!r}.")
    metric, grid, rows = curves(result, metric)
    most_evals = float(np.max(result.num_evals))
    low, high = span or (
        most_evals / 10,
        grid[min(int(np.searchsorted(grid, most_evals)), len(grid) - 1)],
    )
    inside = (low <= grid) & (grid <= high)
    if inside.sum() < 3:
        raise ValueError(f"Fewer than 3 history points lie in {low:g} to {high:g}. Widen the span.")
    average = getattr(np, statistic)
    log_evals = np.log(grid[inside])
    rows = rows[:, inside]
    centre = average(rows, axis=0)
    if not np.all((centre > 0) & np.isfinite(centre)):
        raise ValueError(
            f"The {statistic} of {metric!r} is not positive from {low:g} to "
            f"{high:g} evaluations, so "
            "it has no log-log slope. Record the distance to the least value as a metric."
        )
    value, intercept = np.polyfit(log_evals, np.log(centre), 1)
    interval = np.full(2, np.nan)
    if len(rows) > 1:
        # A large sweep is resampled at a smaller size, and the spread is scaled back by √size.
        size = min(len(rows), _BOOTSTRAP_RUNS)
        rng = np.random.default_rng(0)
        centres = [
            average(rows[rng.integers(len(rows), size=size)], axis=0) for _ in range(_RESAMPLES)
        ]
        logs = np.log(np.maximum(centres, np.finfo(float).tiny))
        quantiles = np.quantile(
            np.polyfit(log_evals, logs.T, 1)[0], [(1 - confidence) / 2, (1 + confidence) / 2]
        )
        interval = value + (quantiles - value) * np.sqrt(size / len(rows))
    first, last = grid[inside][[0, -1]]
    return Slope(
        value=float(value),
        low=float(interval[0]),
        high=float(interval[1]),
        intercept=float(intercept),
        span=(int(first), int(last)),
    )
