"""The colours, labels and layout that all figures share."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
# The axis labels of those metrics whose own names would say too little.
_LABELS = {"regret": "simple regret", "value": "observed value", "sigma": "step size σ"}
_MOST_COLUMNS = 6


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the Axes of a new figure if it is None."""
    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def panels(titles: list[str]) -> np.ndarray:
    """Return a vector of Axes with these titles, which are laid out as a grid in a new figure."""
    columns = min(math.ceil(len(titles) ** 0.5), _MOST_COLUMNS)
    rows = math.ceil(len(titles) / columns)
    size = max(3.2 * columns, 5.6), 2.6 * rows + 0.8
    grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1].ravel()
    for ax in grid[len(titles) :]:
        ax.remove()
    for ax, title in zip(grid, titles, strict=False):
        ax.set_title(as_text(title), fontsize="medium")
    return grid[: len(titles)]


def line_style(number: int) -> dict[str, Any]:
    """Return the colour and the dashes of the curve with this number."""
    turn, position = divmod(number, len(COLOURS))
    return {"color": COLOURS[position], "linestyle": _DASHES[turn % len(_DASHES)]}


def unused_colour(ax: Axes) -> str:
    """Return the first colour of the palette among those that the fewest lines have."""
    used = [line.get_color() for line in ax.lines]
    return min(COLOURS, key=used.count)


def as_text(name: str) -> str:
    """Return a name that Matplotlib shows as it is.

    It would read dollar signs as mathematics, and keep a name with a leading "_" out of a legend.
    """
    escaped = name.replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + escaped if name.startswith("_") else escaped


def metric_label(metric: str) -> str:
    """Return the axis label for an entry of the history."""
    return _LABELS.get(metric, metric.replace("_", " "))


def finish(ax: Axes, ylabel: str, yscale: str) -> Axes:
    """Add the scales, labels, grid and legend of a figure whose x-axis counts evaluations."""
    ax.set(xscale="log", yscale=yscale, xlabel="evaluations", ylabel=ylabel)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def median_and_band(
    ax: Axes,
    grid: np.ndarray,
    rows: np.ndarray,
    band: tuple[float, float],
    band_label: str | None = None,
    **line: Any,
) -> bool:
    """Draw the median of the runs' `rows`, and shade the `band` between two quantiles.

    NaN is left out, but an infinite value counts, so the curve has a gap where most runs have one.

    Returns:
        Whether a logarithmic axis suits the median.
    """
    known = ~np.isnan(rows).all(axis=0)
    method: Any = "nearest" if np.isinf(rows[:, np.isfinite(rows).any(axis=0)]).any() else "linear"
    with np.errstate(invalid="ignore"):
        ends = np.nanquantile(rows[:, known], [band[0], 0.5, band[1]], axis=0, method=method)
    shown = np.isfinite(ends.reshape(3, -1)[1])
    low, median, high = ends.reshape(3, -1)[:, shown]
    grid = grid[known][shown]
    ax.plot(grid, median, **line)
    if len(rows) > 1:
        shade = {"color": line["color"], "alpha": 0.2, "linewidth": 0, "label": band_label}
        ax.fill_between(grid, low, high, **shade)
    return bool(np.all(median >= 0) and np.any(median > 0))
