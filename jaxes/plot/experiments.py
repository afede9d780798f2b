"""Figures that compare the strategies of an experiment. Each strategy has one colour in all."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxes.analysis.slope import curves
from jaxes.experiments.experiment import Experiment
from jaxes.plot import style
from jaxes.storage.result import Result
from jaxes.utils.checks import check_choice

_SHARE = "share of runs and targets reached"


def ecdf(
    results: Experiment | Result | Mapping[str, Result],
    targets: ArrayLike | None = None,
    metric: str | None = None,
    *,
    problems: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of (run, target) pairs in which the run reaches the target within a budget.

    This is the empirical cumulative distribution function (ECDF) of the running times. Those of an
    experiment are exact, and are divided by the dimension. Its problems with a known optimum are
    pooled, and a pair that has failed reaches no target. Other results know their running times
    only to the spacing of the history's grid, which is about 12%.

    Args:
        results: An experiment, or a run or a sweep, or several of those two by name.
        targets: The values that count as reached. An experiment's default is all of its own.
        metric: For runs and sweeps, an entry of the history. The default is the regret, or else the
            best value. In a maximising run the best value reaches a target from below.
        problems: For an experiment, the names of the problems to pool. The default is all.
        ax: The Axes to draw on. By default a new figure is made.

    Examples:
        >>> import jaxes, matplotlib.pyplot as plt
        >>> problem = jaxes.problems.sphere(2)
        >>> result = jaxes.minimize(problem, np.ones(2), jaxes.CMSA(), max_evals=90)
        >>> ax = ecdf(result, targets=[1, 0.1, 0.01])
        >>> ax.get_ylabel()
        'share of runs and targets reached'
        >>> plt.close(ax.figure)
    """
    if isinstance(results, Experiment):
        if metric is not None:
            raise TypeError("An experiment's running times are those of the regret: omit metric.")
        return _ecdf_of_experiment(results, targets, problems, ax)
    if targets is None or problems is not None:
        raise TypeError("The ECDF of runs or sweeps needs targets, and takes no problems.")
    ax = style.axes(ax)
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
        colour = style.unused_colour(ax)
        ax.step(grid, reached.mean(axis=(0, 2)), where="post", color=colour, label=name)
    ax.set_ylim(-0.02, 1.02)
    return style.finish(ax, _SHARE, "linear")


def _ecdf_of_experiment(
    found: Experiment, targets: ArrayLike | None, problems: Sequence[str] | None, ax: Axes | None
) -> Axes:
    times = found.running_times(targets)
    pooled = [name for name in _chosen(found, problems) if found.facts[name].has_regret]
    times = {names: own for names, own in times.items() if names[0] in pooled}
    if not times:
        raise ValueError("No finished pair on these problems has running times.")
    total = len(pooled) * next(iter(times.values())).size
    end = max(
        np.max(found[names].num_evals, initial=1) / found.facts[names[0]].dimension
        for names in times
    )
    ax = style.axes(ax)
    for number, strategy in enumerate(found.strategies):
        scaled = [
            np.ravel(own) / found.facts[problem].dimension
            for (problem, name), own in times.items()
            if name == strategy
        ]
        all_times = np.concatenate([[], *scaled])
        steps, counts = np.unique(all_times[all_times < np.inf], return_counts=True)
        shares = np.cumsum(np.append(counts, 0)) / total
        line = style.line_style(number)
        ax.step(np.append(steps, end), shares, where="post", label=style.as_text(strategy), **line)
    ax.set_ylim(-0.02, 1.02)
    style.finish(ax, _SHARE, "linear").set_xlabel("evaluations / dimension")
    return ax


def ert(found: Experiment, target: float | None = None) -> np.ndarray:
    """Draw the expected running time against the dimension, with a panel for each function.

    The bars are 95% bootstrap intervals, and one that leaves the panel has no upper end. A cross at
    the upper edge means that no run has reached the target.

    Args:
        found: An experiment. Its problems are one function if they have the same "family".
        target: One of its targets. The default is the hardest.

    Returns:
        A vector with the Axes of each panel, in a new figure.

    Examples:
        >>> import jaxes, matplotlib.pyplot as plt
        >>> problems = {"sphere 2": jaxes.problems.sphere(2)}
        >>> found = jaxes.experiment(problems, {"CMA": jaxes.CMA()}, num_runs=4, max_evals=900)
        >>> (ax,) = ert(found, 1e-3)
        >>> ax.get_title()
        'sphere'
        >>> plt.close(ax.figure)
    """
    target = found.targets[-1] if target is None else target
    table = found.ert([target]).sort_values("dimension")
    families = found.families()
    table["family"] = table["problem"].map(families)
    titles = list(dict.fromkeys(families.values()))
    panels = style.panels(titles)
    for ax, family in zip(panels, titles, strict=True):
        of_family = table[table["family"] == family]
        ends = of_family[["low", "ert", "high"]].to_numpy(float) / of_family[["dimension"]].values
        finite = ends[np.isfinite(ends)]
        bottom, top = (finite.min() / 2, finite.max() * 2) if finite.size else (1, 10)
        for number, strategy in enumerate(found.strategies):
            is_own = (of_family["strategy"] == strategy).to_numpy()
            dimensions = of_family["dimension"].to_numpy(float)[is_own]
            low, middle, high = ends[is_own].T
            line = style.line_style(number)
            ax.plot(dimensions, middle, marker="o", markersize=4, **line)
            ax.vlines(dimensions, np.minimum(low, top), np.minimum(high, top), color=line["color"])
            # The crosses of different strategies stand side by side.
            missed = dimensions[middle == np.inf] * 1.04 ** (
                number - (len(found.strategies) - 1) / 2
            )
            ax.scatter(
                missed, np.full(len(missed), top), marker="x", c=line["color"], clip_on=False
            )
        ax.set(xscale="log", yscale="log", ylim=(bottom, top))
        ticks = of_family["dimension"].unique().tolist()
        ax.set_xticks(ticks, labels=map(str, ticks))
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.25)
    return _with_legend(panels, found, "dimension", f"ERT / dimension, to a regret of {target:.3g}")


def convergence_grid(
    found: Experiment,
    *,
    problems: Sequence[str] | None = None,
    band: tuple[float, float] = (0.25, 0.75),
) -> np.ndarray:
    """Draw each strategy's median regret against the evaluations, with a panel for each problem.

    A regret below the last target is drawn at that target. Where the optimum is unknown, the panel
    shows the best value so far, or under noise the observed value.

    Args:
        found: An experiment.
        problems: The names of the problems to draw. The default is all.
        band: The two quantiles of the runs between which the area is shaded.

    Returns:
        A vector with the Axes of each panel, in a new figure.

    Examples:
        >>> import jaxes, matplotlib.pyplot as plt
        >>> problems = {"sphere": jaxes.problems.sphere(2)}
        >>> found = jaxes.experiment(problems, {"CMA": jaxes.CMA()}, num_runs=4, max_evals=900)
        >>> (ax,) = convergence_grid(found)
        >>> ax.get_ylabel()
        'regret'
        >>> plt.close(ax.figure)
    """
    chosen = _chosen(found, problems)
    panels = style.panels(chosen)
    for ax, problem in zip(panels, chosen, strict=True):
        has_regret = found.facts[problem].has_regret
        suits_log = []
        for number, strategy in enumerate(found.strategies):
            if outcome := found.outcomes.get((problem, strategy)):
                grid = outcome.result.history["num_evals"][0]
                rows = np.maximum(outcome.curves, found.targets[-1] if has_regret else -np.inf)
                line = style.line_style(number)
                suits_log.append(style.median_and_band(ax, grid, rows, band, **line))
        is_log = bool(suits_log) and all(suits_log)
        style.finish(ax, "regret" if has_regret else "value", "log" if is_log else "linear")
        ax.set_xlabel("")
    return _with_legend(panels, found, "evaluations", "")


def _chosen(found: Experiment, problems: Sequence[str] | None) -> list[str]:
    chosen = [problems] if isinstance(problems, str) else list(problems or found.problems)
    for name in chosen:
        check_choice("A problem", name, found.problems)
    return chosen


def _with_legend(panels: np.ndarray, found: Experiment, xlabel: str, ylabel: str) -> np.ndarray:
    """Give the panels' figure its axis labels, and one legend of the strategies."""
    figure: Any = panels[0].figure
    lines = [
        Line2D([], [], label=style.as_text(name), **style.line_style(number))
        for number, name in enumerate(found.strategies)
    ]
    figure.legend(
        handles=lines, loc="outside upper center", ncols=min(len(lines), 4), frameon=False
    )
    figure.supxlabel(xlabel, fontsize="medium")
    figure.supylabel(ylabel, fontsize="medium")
    return panels
