"""From scores to gaps, their geometric means, and a verdict.

A case is a problem's name, and whether keys are shared. A gap is a score less the best known one.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from benchmarks.scoreboard.families import FAMILIES, FAMILY_OF

Gaps = Mapping[tuple[str, bool], np.ndarray]  # for each case, by factor on sigma0, run and stop
TOLERATED = 1.2  # the factor by which a family's gap may exceed that of the stored runs
# Standard errors. At this many, chance makes any of the families look changed once in 20 times.
CLEARLY = float(norm.isf(0.025 / len(FAMILIES)))
_FLOOR, _CAP = 1e-4, 10.0  # of x0's gap: nobody asks for less, and more is equally useless
_FAR = 10  # floors, from which a claim of convergence is false


class Scale(NamedTuple):
    start: float  # the score of x0
    best: float
    floor: float

    @staticmethod
    def of(start: float, best: float, floor: float | None) -> "Scale":
        return Scale(start, best, floor or _FLOOR * (start - best))

    def gaps(self, scores: list) -> np.ndarray:
        return np.clip(np.array(scores) - self.best, self.floor, _CAP * (self.start - self.best))

    def faults(self, record: dict) -> list[float]:
        """The share of runs that end worse than x0, and of those whose status is wrong.

        A status is wrong if it claims convergence far from the best score, or if it passes an
        answer as feasible that has no score.
        """
        ends = np.array(record["scores"])[..., -1].ravel()
        numbers = np.arange(len(ends))
        wrong = np.isin(numbers, record["converged"]) & (ends > self.best + _FAR * self.floor)
        wrong |= ~np.isin(numbers, record.get("infeasible", [])) & (ends == np.inf)
        return [np.mean(ends > self.start + self.floor), np.mean(wrong)]


class Mean(NamedTuple):
    """A geometric mean, as its logarithm and the variance that the choice of seeds gives that."""

    log: float
    variance: float

    @staticmethod
    def pooled(parts: Iterable["Mean"]) -> "Mean":
        logs, variances = np.transpose(list(parts))
        return Mean(logs.mean(), variances.mean() / len(logs))

    def over(self, other: "Mean") -> "Mean":
        return Mean(self.log - other.log, self.variance + other.variance)

    def interval(self, errors: float = norm.isf(0.025)) -> np.ndarray:
        return np.exp(self.log + errors * self.variance**0.5 * np.array([-1, 1]))

    def __str__(self) -> str:
        return "{:.3g} ({:.3g} to {:.3g})".format(np.exp(self.log), *self.interval())


def mean_gap(gaps: Gaps, names: Iterable[str], stops: Iterable[int] = (0, 1)) -> Mean:
    """Families weigh the same; so do a family's problems, and a problem's cases and factors."""

    def of_problem(name: str) -> Mean:
        logs = [np.log(gaps[case][..., stops]).mean(axis=-1) for case in gaps if case[0] == name]
        return Mean.pooled(Mean(r.mean(), r.var(ddof=1) / len(r)) for own in logs for r in own)

    return Mean.pooled(Mean.pooled(map(of_problem, own)) for own in by_family(names).values())


def by_family(names: Iterable[str]) -> dict[str, list[str]]:
    groups = {family: [name for name in names if FAMILY_OF[name] == family] for family in FAMILIES}
    return {family: own for family, own in groups.items() if own}


def verdict_on_shares(new: np.ndarray, old: np.ndarray, counts: list[int], errors: float) -> str:
    """Whether any share of faulty runs is clearly above its earlier one, given the runs of each."""
    pooled = np.average([new, old], axis=0, weights=counts)
    error = np.sqrt(pooled * (1 - pooled) * np.sum(1 / np.array(counts)))
    return "FAILS" if np.any(new - old > errors * error) else "holds"


def verdict(change: Mean, errors: float = CLEARLY, tolerated: float = TOLERATED) -> str:
    """On the new gap over an earlier one."""
    low, high = change.interval(errors)
    return (
        "FAILS" if low > tolerated else "worse" if low > 1 else "better" if high < 1 else "unclear"
    )
