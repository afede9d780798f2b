"""Figures of runs and sweeps."""

import collections
import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxes.analysis.slope import curves, fit_slope
from jaxes.plot import style
from jaxes.storage.result import Result
from jaxes.storage.tables import evaluation_table, run_table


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

    A metric whose median is negative somewhere, or never positive, gets a linear y-axis. A
    sweep with a `grid` gets a labelled curve for each combination of its values.

    Args:
        result: A run or a sweep.
        metric: An entry of the history. The default is the regret, or else the observed value.
        ax: The Axes to draw on. By default a new figure is made.
        label: The curve's name in the legend.
        band: The two quantiles of the runs between which the area is shaded.
        slope: Whether to add the line that `fit_slope` finds, with its 95% interval in the legend.
            The line is left out if none can be fitted, as for a metric that is not positive. A pair
            gives the span of evaluations to fit, and a fit that fails is then an error.
        color: A Matplotlib colour. The default is one that the Axes have used least. The cells of
            a grid always get colours of their own.

    Examples:
        >>> import jaxes, matplotlib.pyplot as plt
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = convergence(result)
        >>> ax.get_ylabel()
        'simple regret'
        >>> plt.close(ax.figure)
    """
    metric, grid, rows = curves(result, metric)
    ax = style.axes(ax)
    if len(cells := _cells(result)) > 1:
        for name, runs in cells.items():
            own_label = name if label is None else f"{label}, {name}"
            convergence(result[runs], metric, ax=ax, label=own_label, band=band, slope=slope)
        return ax
    color = style.unused_colour(ax) if color is None else color
    band_label = None if label else f"{band[0]:.0%} to {band[1]:.0%} of runs"
    line_label = label or (f"median of {len(rows):,} runs" if len(rows) > 1 else None)
    positive = style.median_and_band(
        ax, grid, rows, band, band_label, color=color, label=line_label
    )
    if slope:
        # A fit that fails is an error only if the caller has named the span.
        with contextlib.suppress(*([ValueError] if slope is True else [])):
            fit = fit_slope(result, metric, span=None if slope is True else slope)
            ends = np.array(fit.span, float)
            line = np.exp(fit.intercept) * ends**fit.value
            ax.plot(ends, line, "--", color=color if label else "black", label=f"slope {fit}")
    return style.finish(ax, style.metric_label(metric), "log" if positive else "linear")


def _cells(result: Result) -> dict[str, np.ndarray]:
    """Return the runs of each cell of a sweep's grid, by a name such as "sigma0=0.1"."""
    names = [name for name in result.labels if not re.fullmatch(r"seed|arg\d+", name)]
    if not names or np.ndim(result.status) == 0:
        return {}
    cells = collections.defaultdict(list)
    for run, values in enumerate(
        zip(*(result.labels[name].tolist() for name in names), strict=True)
    ):
        cells[values].append(run)
    return {
        ", ".join(f"{k}={v:.10g}" for k, v in zip(names, values, strict=True)): np.array(runs)
        for values, runs in cells.items()
    }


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
        >>> import jaxes, matplotlib.pyplot as plt
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = compare({"CMSA": result})
        >>> ax.lines[0].get_label()
        'CMSA'
        >>> plt.close(ax.figure)
    """
    ax = style.axes(ax)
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
        >>> import jaxes, matplotlib.pyplot as plt
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = dynamics(result)
        >>> len(ax.lines)
        3
        >>> plt.close(ax.figure)
    """
    ax = style.axes(ax)
    names = []
    for wanted in (None, "sigma", "population_size"):  # None stands for the default metric.
        metric, grid, rows = curves(result, wanted)
        names.append(style.metric_label(metric))
        drawstyle = "steps-post" if metric == "population_size" else "default"
        shown = np.where(rows[run] > 0, rows[run], np.nan)
        ax.plot(grid, shown, color=style.unused_colour(ax), drawstyle=drawstyle, label=names[-1])
    return style.finish(ax, ", ".join(names), "log")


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
        >>> import jaxes, matplotlib.pyplot as plt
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
    ax = style.axes(ax)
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
        ax.plot(*answer, "*", ms=14, c=style.COLOURS[1], mec="white", label="answer")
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
    """Return the column's name without its prefix."""
    return style.as_text(column.removeprefix("x.").removeprefix("aux."))
