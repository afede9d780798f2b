"""Figures of runs and sweeps.

Each drawing function takes Matplotlib Axes as `ax`, or else makes a new figure. It returns the
Axes, so that you can change or save the figure.
"""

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
# The axis labels of those metrics whose own names would say too little.
_LABELS = {"regret": "simple regret", "value": "observed value", "sigma": "step size σ"}


def _axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the Axes of a new figure if it is None."""
    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def _unused_colour(ax: Axes) -> str:
    """Return the first colour of the palette among those that the fewest lines have."""
    used = [line.get_color() for line in ax.lines]
    return min(_COLOURS, key=used.count)


def _metric_label(metric: str) -> str:
    return _LABELS.get(metric, metric.replace("_", " "))


def _finish(ax: Axes, ylabel: str, yscale: str) -> Axes:
    """Add the scales, labels, grid and legend of a figure whose x-axis counts evaluations."""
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
    """Draw the median of a metric over the runs against the evaluations, on log-log axes.

    A metric whose median is negative somewhere, or never positive, gets a linear y-axis.

    Args:
        result: A run or a sweep.
        metric: An entry of the history. The default is the regret, or else the observed value.
        ax: The Axes to draw on. By default a new figure is made.
        label: The curve's name in the legend.
        band: The two quantiles of the runs between which the area is shaded.
        slope: Whether to add the line that `fit_slope` finds, with its 95% interval in the legend.
            The line is left out if none can be fitted, as for a metric that is not positive. A pair
            gives the span of evaluations to fit, and a fit that fails is then an error.
        color: A Matplotlib colour. The default is one that the Axes have used least.

    Examples:
        >>> import jaxes
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = convergence(result)
        >>> ax.get_ylabel()
        'simple regret'
        >>> plt.close(ax.figure)
    """
    metric, grid, rows = curves(result, metric)
    ax = _axes(ax)
    color = _unused_colour(ax) if color is None else color
    shown = np.isfinite(rows).any(axis=0)
    finite = np.where(np.isfinite(rows), rows, np.nan)[:, shown]
    low, median, high = np.nanquantile(finite, [band[0], 0.5, band[1]], axis=0).reshape(3, -1)
    several_runs = len(rows) > 1
    ax.plot(
        grid[shown],
        median,
        color=color,
        label=label or (f"median of {len(rows):,} runs" if several_runs else None),
    )
    if several_runs:
        band_label = None if label else f"{band[0]:.0%} to {band[1]:.0%} of runs"
        ax.fill_between(
            grid[shown], low, high, color=color, alpha=0.2, linewidth=0, label=band_label
        )
    if slope:
        # A fit that fails is an error only if the caller has named the span.
        with contextlib.suppress(*([ValueError] if slope is True else [])):
            fit = fit_slope(result, metric, span=None if slope is True else slope)
            ends = np.array(fit.span, float)
            line = np.exp(fit.intercept) * ends**fit.value
            ax.plot(ends, line, "--", color=color if label else "black", label=f"slope {fit}")
    positive = np.all(median >= 0) and np.any(median > 0)
    return _finish(ax, _metric_label(metric), "log" if positive else "linear")


def compare(
    results: Mapping[str, Result],
    metric: str | None = None,
    *,
    ax: Axes | None = None,
    band: tuple[float, float] = (0.25, 0.75),
    slope: bool | tuple[float, float] = False,
) -> Axes:
    """Draw the `convergence` of several results in one figure.

    Args:
        results: The runs or sweeps, by the names that the legend is to show.
        metric, ax, band, slope: As in `convergence`.

    Examples:
        >>> import jaxes
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = compare({"CMSA": result})
        >>> ax.lines[0].get_label()
        'CMSA'
        >>> plt.close(ax.figure)
    """
    ax = _axes(ax)
    for name, result in results.items():
        convergence(result, metric, ax=ax, label=name, band=band, slope=slope)
    return ax


def dynamics(result: Result, run: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw one run's regret, step size and population size, on log-log axes.

    If the history has no regret, the observed value is drawn in its place.

    Args:
        result: A run or a sweep.
        run: The index of the run within a sweep.
        ax: The Axes to draw on. By default a new figure is made.

    Examples:
        >>> import jaxes
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = dynamics(result)
        >>> len(ax.lines)
        3
        >>> plt.close(ax.figure)
    """
    ax = _axes(ax)
    names = []
    for wanted in (None, "sigma", "population_size"):  # None stands for the default metric.
        metric, grid, rows = curves(result, wanted)
        names.append(_metric_label(metric))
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
    """Draw the share of (run, target) pairs in which the run reaches the target within a budget.

    This is the empirical cumulative distribution function (ECDF) of the runtimes. A runtime is
    known only to the spacing of the history's grid, which is about 12%.

    Args:
        results: A run or a sweep, or several by the names that the legend is to show.
        targets: The values of the metric that count as reached.
        metric: An entry of the history. The default is the regret, or else the best value. In a
            maximising run the best value reaches a target from below.
        ax: The Axes to draw on. By default a new figure is made.

    Examples:
        >>> import jaxes
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = ecdf(result, targets=[1, 0.1, 0.01])
        >>> ax.get_ylabel()
        'share of runs and targets reached'
        >>> plt.close(ax.figure)
    """
    ax = _axes(ax)
    for name, result in ({"": results} if isinstance(results, Result) else results).items():
        chosen, grid, rows = curves(
            result, metric or ("regret" if "regret" in result.history else "best_value")
        )
        # The best value starts at the worst one possible, so it rises only in a maximising run.
        # Infinities become the largest floats, and halving keeps their difference from overflowing.
        maximises = chosen == "best_value" and np.any(
            np.diff(np.nan_to_num(rows)[:, [0, -1]] / 2) > 0
        )
        sign = -1 if maximises else 1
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
    """Draw the recorded evaluations as coloured dots, over two of the parameters.

    Failed evaluations are crosses, and `result.x` is a star. The colour scale spans the middle 90%
    of the values.

    Args:
        result: A run or a sweep that was made with `record=True`.
        x, y: The columns of `result.to_dataframe("evaluations")` to put on the axes. A name may
            leave out its prefix "x." or "aux.". A number is the index of a parameter.
        color: The column by which the dots are coloured.
        ax: The Axes to draw on. By default a new figure is made.

    Examples:
        >>> import jaxes
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90, record=True)
        >>> ax = evaluations(result)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('x[0]', 'x[1]')
        >>> plt.close(ax.figure)
    """
    table = evaluation_table(result)
    answers = run_table(result)
    x_column, y_column, color_column = (_column(table, name) for name in (x, y, color))
    ax = _axes(ax)
    failed = np.isnan(table["value"])
    shades = table[color_column][~failed].astype(float)
    finite = shades[np.isfinite(shades)]
    low, high = np.quantile(finite, [0.05, 0.95]) if len(finite) else (0, 0)
    color_range: dict[str, Any] = {"vmin": low, "vmax": high} if low < high else {}
    xs = table[x_column]
    ys = table[y_column]
    dots = ax.scatter(xs[~failed], ys[~failed], s=12, c=shades, linewidths=0, **color_range)
    extend = "both" if color_range else "neither"
    ax.figure.colorbar(dots, ax=ax, label=_column_label(color_column), extend=extend)
    if failed.any():
        ax.plot(xs[failed], ys[failed], "x", color="grey", label="failed")
    if x_column in answers and y_column in answers:
        answer = answers[x_column], answers[y_column]
        ax.plot(*answer, "*", ms=14, c=_COLOURS[1], mec="white", label="answer")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    ax.set(xlabel=_column_label(x_column), ylabel=_column_label(y_column))
    return ax


def _column(table: dict[str, Any], name: str | int) -> str:
    """Return the full name of the column that the user means by a name or a parameter's index."""
    parameters = [column for column in table if column.startswith(("x.", "x["))] or ["x"]
    spellings = (
        [name, f"x.{name}", f"aux.{name}"] if isinstance(name, str) else parameters[name:][:1]
    )
    if not (matches := [column for column in spellings if column in table]):
        raise ValueError(
            f"The evaluations have no column {name!r}. Choose from {list(table)[:20]}."
        )
    return matches[0]


def _column_label(column: str) -> str:
    """Drop the column's prefix, and escape the dollar signs that Matplotlib would read as maths."""
    return column.removeprefix("x.").removeprefix("aux.").replace("$", r"\$")
