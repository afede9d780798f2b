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


def panels(count: int, height: float, **options: object) -> Sequence[Axes]:
    options |= {"figsize": (9 if count > 1 else 7.5, height), "layout": "constrained"}
    return plt.subplots(1, count, squeeze=False, **options)[1][0]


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


def legend_above(ax: Axes, title: str | None = None, **options: object) -> None:
    handles, names = ax.get_legend_handles_labels()
    options |= {"loc": "outside upper center", "ncols": len(names), "frameon": False}
    ax.figure.legend(handles, names, title=title, **options)


def scoreboard() -> None:
    header, *rows = read("scoreboard_development_problems")
    rows += read("scoreboard_held-out_problems")[1:]
    first, groups = header.index("jaxes"), {}
    for row in rows:
        groups.setdefault(row[1], []).append(np.float64(row[first:]))
    ratios = {family: gmean(own) for family, own in groups.items()}
    families = sorted(ratios, key=lambda family: ratios[family][0])
    ours, *peers = np.transpose([ratios[family] for family in families])
    (ax,), places = panels(1, 6.2), np.arange(len(families))
    for name, own, marker in zip(header[first + 1 :], peers, "s^vDP*o", strict=True):
        ax.plot(np.minimum(own, 100), places, marker, color="0.2", mfc="none", label=name)
    colours = np.where(ours < 1, STYLES[0][0], STYLES[1][0])
    ax.barh(places, ours - 1, 0.6, 1, color=colours, alpha=0.55)
    label = "distance from the best known score, over that of each problem's best peer"
    dots(ax, families, {}, xscale="log", xlabel=label, xlim=(0.03, 150))
    ax.set_xticks([0.1, 0.3, 1, 3, 10, 30, 100], ["0.1", "0.3", "1", "3", "10", "30", "≥ 100"])
    ax.set_title("◀ better answers", loc="left", color=STYLES[0][0], weight="bold")
    ax.set_title("worse answers ▶", loc="right", color=STYLES[1][0], weight="bold")
    ax.axvline(1, color="black", linewidth=0.8)
    legend_above(
        ax, "Bars end at jaxes's default. Marks are its peers", handletextpad=0, columnspacing=0.5
    )


def throughput() -> None:
    header, *rows = read("throughput")
    rows = sorted((row for row in rows if row[-2]), key=lambda row: -number(row[-2]))
    series = {name: [number(row[i]) for row in rows] for i, name in enumerate(header[1:-2], 1)}
    (ax,), label = panels(1, 4.6), "evaluations a second, over those of evosax's CMA-ES"
    dots(ax, [row[0] for row in rows], series, xscale="log", xlabel=label)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color="black", linewidth=0.8)
    legend_above(ax, "(runs, N, λ)")


def simulators() -> None:
    header, *rows = read("simulators")
    start, peer, *ours = np.transpose([[number(cell) for cell in row[1:5]] for row in rows])
    shares = dict(zip(header[3:5], 100 * (start - ours) / (start - peer), strict=True))
    (ax,) = panels(1, 1.2 + 0.27 * len(rows))
    dots(ax, [row[0] for row in rows], shares, xlabel="gain over x0, as a share of the best peer's")
    ax.xaxis.set_major_formatter(PercentFormatter())
    ax.axvline(100, color="black", linewidth=0.8)
    legend_above(ax)


def expensive_noise() -> None:
    header, *rows = read("expensive_noise")
    problems = list(dict.fromkeys(row[2] for row in rows if row[2]))
    axes = panels(3, 3.8, sharex=True, sharey=True)
    for ax, n in zip(axes, ("2", "6", "12"), strict=True):
        series = {}
        for method in ("SurrogateCMA", "PyBADS"):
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
    for draw in (scoreboard, throughput, simulators, expensive_noise, surrogate_smooth):
        draw()
        plt.savefig(FOLDER / f"{draw.__name__}.png", dpi=110)
        print(FOLDER / f"{draw.__name__}.png")
