"""Figures of runs and sweeps. Each function draws on the Axes it is given, and returns them."""

import contextlib
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxes.analysis.slope import Slope, curves, fit_slope
from jaxes.storage.result import Result
from jaxes.storage.tables import evaluation_table, run_table

__all__ = ["Slope", "compare", "convergence", "dynamics", "ecdf", "evaluations", "fit_slope"]

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LABELS = {"regret": "simple regret", "value": "observed value", "sigma": "step size σ"}


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def _unused_colour(ax: Axes) -> str:
    used = [line.get_color() for line in ax.lines]
    return min(_COLOURS, key=used.count)


def _name(metric: str) -> str:
    return _LABELS.get(metric, metric.replace("_", " "))


def _finish(ax: Axes, ylabel: str, yscale: str) -> Axes:
    ax.set(xscale="log", yscale=yscale, xlabel="evaluations", ylabel=ylabel)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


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
    return _finish(ax, _name(metric), "log" if positive else "linear")


def compare(
    results: Mapping[str, Result],
    metric: str | None = None,
    *,
    ax: Axes | None = None,
    band: tuple[float, float] = (0.25, 0.75),
    slope: bool | tuple[float, float] = False,
) -> Axes:
    """`convergence` for several results, each under its name."""
    ax = _axes(ax)
    for name, result in results.items():
        convergence(result, metric, ax=ax, label=name, band=band, slope=slope)
    return ax


def dynamics(result: Result, run: int = 0, *, ax: Axes | None = None) -> Axes:
    """One run's regret (or observed value), step size and population size, on log-log axes."""
    ax, names = _axes(ax), []
    for wanted in (None, "sigma", "population_size"):
        metric, grid, rows = curves(result, wanted)
        names.append(_name(metric))
        style = "steps-post" if metric == "population_size" else "default"
        shown = np.where(rows[run] > 0, rows[run], np.nan)
        ax.plot(grid, shown, color=_unused_colour(ax), drawstyle=style, label=names[-1])
    return _finish(ax, ", ".join(names), "log")


def ecdf(
    results: Result | Mapping[str, Result],
    targets: ArrayLike,
    metric: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The share of (run, target) pairs reached within each budget: the ECDF of the runtimes.

    `metric` defaults to the regret, or else the best value, which in a maximising run reaches a
    target from below. Runtimes are known to the history's grid, about 12%.
    """
    ax = _axes(ax)
    for name, result in ({"": results} if isinstance(results, Result) else results).items():
        chosen, grid, rows = curves(
            result, metric or ("regret" if "regret" in result.history else "best_value")
        )
        # The best value starts at the worst one possible, which shows the direction.
        sign = (
            -1
            if chosen == "best_value" and np.any(np.diff(np.nan_to_num(rows)[:, [0, -1]] / 2) > 0)
            else 1
        )
        reached = np.fmin.accumulate(sign * rows, axis=1)[..., None] <= sign * np.ravel(targets)
        ax.step(grid, reached.mean(axis=(0, 2)), where="post", color=_unused_colour(ax), label=name)
    ax.set_ylim(-0.02, 1.02)
    return _finish(ax, "share of runs and targets reached", "linear")


def evaluations(
    result: Result,
    x: str | int = 0,
    y: str | int = 1,
    *,
    color: str = "value",
    ax: Axes | None = None,
) -> Axes:
    """The recorded evaluations over two parameters. Failures are crosses, and `result.x` is a star.

    `x`, `y` and `color` name columns of `result.to_dataframe("evaluations")`, with or without their
    "x." or "aux."; a number counts through the parameters. The colours span 90% of the values.
    """
    table, answers = evaluation_table(result), run_table(result)
    across, up, shade = (_column(table, name) for name in (x, y, color))
    ax, failed = _axes(ax), np.isnan(table["value"])
    shades = table[shade][~failed].astype(float)
    low, high = (
        np.quantile(known, [0.05, 0.95]) if len(known := shades[np.isfinite(shades)]) else (0, 0)
    )
    limits: dict[str, Any] = {"vmin": low, "vmax": high} if low < high else {}
    dots = ax.scatter(
        table[across][~failed], table[up][~failed], 12, shades, linewidths=0, **limits
    )
    ax.figure.colorbar(dots, ax=ax, label=_plain(shade), extend="both" if limits else "neither")
    if failed.any():
        ax.plot(table[across][failed], table[up][failed], "x", color="grey", label="failed")
    if across in answers and up in answers:
        ax.plot(
            answers[across], answers[up], "*", ms=14, c=_COLOURS[1], mec="white", label="answer"
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    ax.set(xlabel=_plain(across), ylabel=_plain(up))
    return ax


def _column(table: dict[str, Any], name: str | int) -> str:
    parameters = [column for column in table if column.startswith(("x.", "x["))] or ["x"]
    spellings = (
        [name, f"x.{name}", f"aux.{name}"] if isinstance(name, str) else parameters[name:][:1]
    )
    if not (found := [column for column in spellings if column in table]):
        raise ValueError(
            f"The evaluations have no column {name!r}. Choose from {list(table)[:20]}."
        )
    return found[0]


def _plain(column: str) -> str:
    return column.removeprefix("x.").removeprefix("aux.").replace("$", r"\$")
