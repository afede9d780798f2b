"""Figures of runs and sweeps. Each function draws on the Axes it is given, and returns them."""

import contextlib
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxes.engine.result import Result
from jaxes.slope import Slope, curves, fit_slope

__all__ = ["Slope", "convergence", "fit_slope"]

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LABELS = {"regret": "simple regret", "value": "observed value", "sigma": "step size σ"}


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def _unused_colour(ax: Axes) -> str:
    used = [line.get_color() for line in ax.lines]
    return min(_COLOURS, key=used.count)


def convergence(
    result: Result,
    metric: str | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    band: tuple[float, float] = (0.1, 0.9),
    slope: bool | tuple[float, float] = True,
    color: Any = None,
) -> Axes:
    """The median of a metric over the runs, with the `band` of quantiles, on log-log axes.

    `slope` adds the line that `fit_slope` finds, with its 95% interval; a pair gives the span of
    evaluations to fit. A metric that is not positive gets a linear axis and no slope.
    """
    metric, grid, rows = curves(result, metric)
    ax = _axes(ax)
    color = _unused_colour(ax) if color is None else color
    shown = np.isfinite(rows).any(axis=0)
    finite = np.where(np.isfinite(rows), rows, np.nan)[:, shown]
    low, middle, high = np.nanquantile(finite, [band[0], 0.5, band[1]], axis=0).reshape(3, -1)
    many = len(rows) > 1
    ax.plot(
        grid[shown],
        middle,
        color=color,
        label=label or (f"median of {len(rows):,} runs" if many else None),
    )
    if many:
        share = None if label else f"{band[0]:.0%} to {band[1]:.0%} of runs"
        ax.fill_between(grid[shown], low, high, color=color, alpha=0.2, linewidth=0, label=share)
    if slope:
        with contextlib.suppress(*([ValueError] if slope is True else [])):
            fit = fit_slope(result, metric, span=None if slope is True else slope)
            ends = np.array(fit.span, float)
            line = np.exp(fit.intercept) * ends**fit.value
            ax.plot(ends, line, "--", color=color if label else "black", label=f"slope {fit}")
    positive = np.all(middle >= 0) and np.any(middle > 0)
    ax.set(xscale="log", yscale="log" if positive else "linear", xlabel="evaluations")
    ax.set_ylabel(_LABELS.get(metric, metric.replace("_", " ")))
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
