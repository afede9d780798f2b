"""The log-log slope of a sweep's convergence, with its confidence interval."""

from typing import NamedTuple

import numpy as np

from jaxes.storage.result import Result

_RESAMPLES = 1000
_BOOTSTRAP_RUNS = 2000


class Slope(NamedTuple):
    """log(y) = value·log(evaluations) + intercept over `span`; `low` and `high` bracket value."""

    value: float
    low: float
    high: float
    intercept: float
    span: tuple[int, int]

    def __str__(self) -> str:
        interval = "" if np.isnan(self.low) else f" [{self.low:.2f}, {self.high:.2f}]"
        return f"{self.value:.2f}{interval}"


def curves(result: Result, metric: str | None) -> tuple[str, np.ndarray, np.ndarray]:
    """The metric's name, the grid, and one row for each run."""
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
    """Fit a line to the median (or "mean") of a metric over the runs, on log-log axes.

    `metric` defaults to the regret, or else the observed value, and `span` to the last decade of
    evaluations. The interval is a bootstrap over runs, because the points of one curve are not
    independent; it is NaN for a single run.
    """
    if statistic not in ("median", "mean"):
        raise ValueError(f"statistic must be 'median' or 'mean', not {statistic!r}.")
    metric, grid, rows = curves(result, metric)
    end = float(np.max(result.num_evals))
    low, high = span or (end / 10, grid[min(int(np.searchsorted(grid, end)), len(grid) - 1)])
    inside = (low <= grid) & (grid <= high)
    if inside.sum() < 3:
        raise ValueError(f"Fewer than 3 history points lie in {low:g} to {high:g}. Widen the span.")
    average = getattr(np, statistic)
    x, rows = np.log(grid[inside]), rows[:, inside]
    centre = average(rows, axis=0)
    if not np.all((centre > 0) & np.isfinite(centre)):
        raise ValueError(
            f"The {statistic} of {metric!r} is not positive from {low:g} to "
            f"{high:g} evaluations, so "
            "it has no log-log slope. Record the distance to the least value as a metric."
        )
    value, intercept = np.polyfit(x, np.log(centre), 1)
    ends = np.full(2, np.nan)
    if len(rows) > 1:
        # A large sweep is resampled at a smaller size, and the spread is scaled back by √size.
        size, rng = min(len(rows), _BOOTSTRAP_RUNS), np.random.default_rng(0)
        centres = [
            average(rows[rng.integers(len(rows), size=size)], axis=0) for _ in range(_RESAMPLES)
        ]
        logs = np.log(np.maximum(centres, np.finfo(float).tiny))
        spread = np.quantile(
            np.polyfit(x, logs.T, 1)[0], [(1 - confidence) / 2, (1 + confidence) / 2]
        )
        ends = value + (spread - value) * np.sqrt(size / len(rows))
    first, last = grid[inside][[0, -1]]
    return Slope(
        float(value), float(ends[0]), float(ends[1]), float(intercept), (int(first), int(last))
    )
