"""One paper's figures and its table of claims."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np

T = TypeVar("T")
Estimate = tuple[float, float, float]  # a value, and the ends of its 95% interval

plt.switch_backend("Agg")
plt.style.use("tableau-colorblind10")


def bootstrap(samples: Any, statistic: Callable = np.mean) -> Estimate:
    """Resamples the first axis, which holds independent runs."""
    samples, rng = np.asarray(samples, float), np.random.default_rng(0)
    draws = [statistic(samples[rng.integers(len(samples), size=len(samples))]) for _ in range(500)]
    return float(statistic(samples)), *np.quantile(draws, [0.025, 0.975])


def near(value: float, share: float) -> tuple[float, float]:
    return value - share * abs(value), value + share * abs(value)


class Report:
    def __init__(self, paper: str, folder: Path, full: bool) -> None:
        self.paper, self.folder, self.full = paper, folder, full
        self.rows: list[tuple[str, ...]] = []
        self.figures: dict[str, Any] = {}
        self.num_failed = 0

    def scale(self, default: T, full: T) -> T:
        return full if self.full else default

    def figure(self, name: str, *panels: str, **common: Any) -> list:
        """Axes for panels given as "title | x label | y label". A label may end in " (log)"."""
        columns = len(panels) if len(panels) < 4 else -(-len(panels) // 2)
        rows = -(-len(panels) // columns)
        figure = plt.figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
        self.figures[name] = figure
        for i, panel in enumerate(panels, 1):
            title, *labels = panel.split(" | ")
            ax = figure.add_subplot(rows, columns, i, title=title, **common)
            for axis, label in zip("xy", labels, strict=False):
                scale = "log" if label.endswith(" (log)") else "linear"
                ax.set(**{f"{axis}label": label.removesuffix(" (log)"), f"{axis}scale": scale})
        return figure.axes

    def claim(
        self,
        text: str,
        paper: Any,
        ours: Any,
        accept: tuple[float, float],
        *,
        reproduced: bool = True,
    ) -> None:
        """`ours` is an estimate or a number. Only a claim listed as `reproduced` can fail."""
        exact = not isinstance(ours, tuple)
        value = float(ours if exact else ours[0])
        shown = f"{value:.4g}" if exact else f"{value:.4g} [{ours[1]:.4g}, {ours[2]:.4g}]"
        holds = accept[0] <= value <= accept[1]
        self.num_failed += reproduced and not holds
        verdict = "reproduced" if holds else "FAILED" if reproduced else "not reproduced"
        paper = paper if isinstance(paper, str) else f"{float(paper):.4g}"
        self.rows.append((text, paper, shown, f"{accept[0]:.3g} to {accept[1]:.3g}", verdict))

    def finish(self) -> str:
        self.folder.mkdir(parents=True, exist_ok=True)
        for name, figure in self.figures.items():
            for ax in figure.axes:
                if ax.get_legend_handles_labels()[0]:
                    ax.legend(frameon=False, fontsize=8)
            figure.savefig(self.folder / f"{self.paper}-{name}.png", dpi=100)
            plt.close(figure)
        header = "claim", "paper", "ours [95% interval]", "accepted", "verdict"
        rows = [header, ("---",) * 5, *self.rows]
        table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        (self.folder / f"{self.paper}.md").write_text(table, encoding="utf-8")
        return table
