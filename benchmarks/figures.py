"""Draws the manual's figures of the benchmarks from the tables in benchmarks/results/."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter
from numpy.typing import ArrayLike
from scipy.stats import gmean

from benchmarks.tables import read

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
# Okabe and Ito's colours. Shapes tell the series apart as well.
STYLES = (("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "^"), ("#CC79A7", "D"))


def number(cell: str) -> float:
    """The one that a cell begins with."""
    found = re.match(r"-?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)", cell)
    return float(found[0].replace(",", "")) if found else np.nan


def panels(count: int, height: float, **options: bool) -> Sequence[Axes]:
    size = 9 if count > 1 else 7.5, height
    return plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False, **options)[1][
        0
    ]


def dots(
    ax: Axes, labels: Sequence[str], series: Mapping[str, ArrayLike], **settings: object
) -> None:
    """A row for each label, with a dot for each series."""
    offsets = 0.14 * (np.arange(len(series)) - (len(series) - 1) / 2)
    for (name, values), (colour, marker), offset in zip(
        series.items(), STYLES, offsets, strict=False
    ):
        ax.plot(values, np.arange(len(labels)) + offset, marker, color=colour, label=name, ms=5)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(ylim=(len(labels) - 0.5, -0.5), **settings)
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.25)


def legend_above(ax: Axes, title: str | None = None) -> None:
    handles, names = ax.get_legend_handles_labels()
    options = {"loc": "outside upper center", "ncols": len(names), "frameon": False}
    ax.figure.legend(handles, names, title=title, **options)


def learning_curves() -> None:
    _, *rows = read("learning_curves")
    tasks = {
        "Pendulum": ("A win: swinging a pendulum up", "episodes", "cost on fresh episodes"),
        "digits, small": ("A loss: classifying digits", "minibatches", "loss on all the data"),
    }
    for ax, (task, (title, unit, score)) in zip(panels(2, 2.9), tasks.items(), strict=True):
        methods = dict.fromkeys(row[1] for row in rows if row[0] == task)
        for method, (colour, _) in zip(methods, STYLES, strict=False):
            spent, low, median, high = np.float64(
                [r[2:] for r in rows if r[:2] == [task, method]]
            ).T
            label = "jaxes, the default" if method == "jaxes" else f"evosax, its best: {method}"
            ax.plot(spent, median, color=colour, label=label)
            ax.fill_between(spent, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.set(title=title, xlabel=unit, ylabel=score, ylim=(0, None), xlim=(0, spent[-1]))
        ax.locator_params(axis="x", nbins=4)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.legend(frameon=False)


def throughput() -> None:
    header, *rows = read("throughput")
    rows = sorted((row for row in rows if row[-2]), key=lambda row: -number(row[-2]))
    series = {name: [number(row[i]) for row in rows] for i, name in enumerate(header[1:-2], 1)}
    (ax,), label = panels(1, 4.6), "evaluations a second, over those of evosax's CMA-ES"
    dots(ax, [row[0] for row in rows], series, xscale="log", xlabel=label)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color="black", linewidth=0.8)
    legend_above(ax, "(runs, N, λ)")


def _shares_of_gain(labels: Sequence[str], series: Mapping[str, ArrayLike]) -> None:
    (ax,) = panels(1, 1.2 + 0.27 * len(labels))
    dots(ax, labels, series, xlabel="gain over x0, as a share of the best peer's")
    ax.xaxis.set_major_formatter(PercentFormatter())
    ax.axvline(100, color="black", linewidth=0.8)
    legend_above(ax)


def networks() -> None:
    tables = {f"{kind} keys": read(f"networks_{kind}_keys")[1:] for kind in ("shared", "own")}
    series = {name: [number(row[6]) for row in rows] for name, rows in tables.items()}
    _shares_of_gain([f"{row[0]} (N = {row[1]})" for row in tables["own keys"]], series)


def simulators() -> None:
    header, *rows = read("simulators")
    start, peer, *ours = np.transpose([[number(cell) for cell in row[1:5]] for row in rows])
    shares = 100 * (start - ours) / (start - peer)
    _shares_of_gain([row[0] for row in rows], dict(zip(header[3:5], shares, strict=True)))


def noisy_formulas() -> None:
    header, *rows = read("noise_development")
    methods, least = ("NoisyCMA", "LRA-CMA-ES", "pycma UH", "TBPSA"), "regret, down to 1e-8"
    rows = [row for row in rows if row[1] == rows[0][1]]
    series = {name: [number(row[header.index(name)]) for row in rows] for name in methods}
    (ax,) = panels(1, 6.5)
    dots(
        ax, [row[0] for row in rows], series, xscale="log", xlabel=least, title=f"d = {rows[0][1]}"
    )
    legend_above(ax)


def expensive_noise() -> None:
    header, *rows = read("expensive_noise")
    problems = list(dict.fromkeys(row[2] for row in rows if row[2]))
    axes = panels(3, 3.8, sharex=True, sharey=True)
    for ax, n in zip(axes, ("2", "6", "12"), strict=True):
        series = {}
        for method in ("SurrogateCMA", "PyBADS", "NoisyCMA"):
            regrets = [number(row[header.index(method)]) for row in rows if row[0] == n]
            series[method] = gmean(np.reshape(regrets, (-1, len(problems))))
        dots(ax, problems, series, xscale="log", xlabel="regret", title=f"N = {n}")
    legend_above(axes[0])


def surrogate_smooth() -> None:
    header, *rows = read("surrogate_smooth")
    sizes = header[0].removeprefix("N = ").split(" / ")
    counts = np.float64([[cell.split(" / ") for cell in row[1:]] for row in rows]).T
    axes = panels(len(sizes), 3.8, sharex=True, sharey=True)
    for ax, n, own in zip(axes, sizes, counts, strict=True):
        labels, series = [row[0] for row in rows], dict(zip(header[1:], own, strict=True))
        dots(ax, labels, series, xscale="log", xlabel="evaluations to 1e-8", title=f"N = {n}")
    legend_above(axes[0])


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for draw in (
        learning_curves,
        throughput,
        networks,
        simulators,
        noisy_formulas,
        expensive_noise,
        surrogate_smooth,
    ):
        draw()
        plt.savefig(FOLDER / f"{draw.__name__}.png", dpi=110)
        print(FOLDER / f"{draw.__name__}.png")
