"""`Experiment`, which holds the results of `experiment` and turns them into tables."""

import collections
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxes.core.status import Status
from jaxes.experiments import ioh, statistics
from jaxes.experiments.pairs import Outcome
from jaxes.experiments.problems import Facts
from jaxes.storage.result import Result
from jaxes.storage.tables import DataFrame, data_frame
from jaxes.utils.checks import check_choice, check_range

# Two targets are the same if they agree to this relative precision.
_SAME_TARGET = 1e-6


class Experiment:
    """The runs of every strategy on every problem, as `experiment` returns them.

    `experiment[problem, strategy]` is the `Result` of one pair. The tables are pandas data frames
    with the columns "problem", "strategy" and "dimension".

    A run's *score* is the regret of its answer, or its value if the problem's optimum is unknown.
    Without noise, the best evaluation counts as the answer. Under noise, the value is the mean of
    100 fresh evaluations. A run without a feasible answer has the worst score, an infinite one.

    Attributes:
        problems: The names of the problems, in the order in which they were given.
        strategies: The names of the strategies, likewise.
        targets: The regrets for which the running times were kept, from the easiest on.
        errors: The exception of each pair that has failed, by `(problem, strategy)`. The attributes
            that are not listed here may change between releases.

    Examples:
        >>> import jaxes
        >>> problems = {"sphere": jaxes.problems.sphere(2)}
        >>> found = jaxes.experiment(problems, {"CMA": jaxes.CMA()}, num_runs=4, max_evals=900)
        >>> found.ert([1e-3])[["problem", "strategy", "target", "successes"]]
          problem strategy  target  successes
        0  sphere      CMA   0.001          4
    """

    def __init__(
        self,
        facts: dict[str, Facts],
        strategies: tuple[str, ...],
        targets: np.ndarray,
        outcomes: dict[tuple[str, str], Outcome],
        errors: dict[tuple[str, str], BaseException],
    ) -> None:
        self.problems = tuple(facts)
        self.strategies = strategies
        self.targets = targets
        self.errors = errors
        self.facts = facts
        self.outcomes = outcomes

    def __getitem__(self, names: tuple[str, str]) -> Result:
        if names in self.outcomes:
            return self.outcomes[names].result
        if names in self.errors:
            raise KeyError(f"The pair {names} has failed.") from self.errors[names]
        raise KeyError(
            f"There is no pair {names!r}. Write experiment[problem, strategy], with one of "
            f"{self.problems} and one of {self.strategies}."
        )

    def __repr__(self) -> str:
        failed = f", {len(self.errors)} pairs failed" if self.errors else ""
        return f"Experiment(problems={self.problems}, strategies={self.strategies}{failed})"

    def to_dataframe(self, table: str = "runs") -> DataFrame:
        """Return the runs of all finished pairs.

        Args:
            table: "runs" gives a row for each run, with its "seed", "status", "num_evals",
                "num_failed", and its score as "regret" or as "value". "running_times" gives a row
                for each run and "target", with "num_evals" +inf where the target was missed.
        """
        check_choice("table", table, ("runs", "running_times"))
        if table == "running_times":
            return self._table(self._running_times_rows(), "seed", "target", "num_evals")
        columns = "seed", "status", "num_evals", "num_failed", "regret", "value"
        return self._table(self._run_rows(), *columns)

    def summary(self, confidence: float = 0.95) -> DataFrame:
        """Return a row for each pair, with the median of its runs' scores.

        "measure" says whether the score is a "regret" or a "value". "low" and "high" are the ends
        of the bootstrap interval of the "median", and "num_evals" is the median cost of a run. A
        pair that has failed has its "error" as text, and no figures.

        Args:
            confidence: The level of the intervals.
        """
        check_range("confidence", confidence, 0, 1, ends="()")

        def rows() -> Iterator[dict]:
            for names in itertools.product(self.problems, self.strategies):
                if names in self.errors:
                    error = self.errors[names]
                    yield self._labels(names) | {"error": [f"{type(error).__name__}: {error}"]}
                    continue
                outcome = self.outcomes[names]
                median, low, high = statistics.median(outcome.scores, confidence)
                yield self._labels(names) | {
                    "measure": [outcome.measure],
                    "median": median,
                    "low": low,
                    "high": high,
                    "num_evals": np.median(outcome.result.num_evals),
                    "error": "",
                }

        return self._table(rows(), "measure", "median", "low", "high", "num_evals", "error")

    def ert(self, targets: ArrayLike | None = None, confidence: float = 0.95) -> DataFrame:
        """Return the expected running time (ERT) of each finished pair to each target.

        The "ert" is the sum of all runs' evaluations until they reach the "target" or end, divided
        by the number that reach it, the "successes". It is infinite if none does. "low" and "high"
        are the ends of its bootstrap interval. Problems without a known optimum are left out.

        Args:
            targets: Regrets, which must be among the experiment's `targets`. The default is all.
            confidence: The level of the intervals.
        """
        check_range("confidence", confidence, 0, 1, ends="()")
        chosen = self._chosen(targets)

        def rows() -> Iterator[dict]:
            for names, times in self.running_times(targets).items():
                spent = self[names].num_evals
                ert, low, high = statistics.expected_running_time(times, spent, confidence)
                yield self._labels(names) | {
                    "target": self.targets[chosen],
                    "ert": ert,
                    "low": low,
                    "high": high,
                    "successes": np.sum(times < np.inf, axis=0),
                    "runs": len(times),
                }

        return self._table(rows(), "target", "ert", "low", "high", "successes", "runs")

    def rank_tests(self) -> DataFrame:
        """Compare each "strategy" with each later one, the "other", on each problem.

        Runs are ranked by their scores. Those that end within the last target rank first, in the
        order in which they reached it. "wins" is the chance that a run of the strategy beats one of
        the other. "p_value" is that of the two-sided rank-sum test, and "p_holm" is the same after
        Holm's correction for all rows of the table.
        """

        def rows() -> Iterator[dict]:
            for problem in self.problems:
                finished = [name for name in self.strategies if (problem, name) in self.outcomes]
                for strategy, other in itertools.combinations(finished, 2):
                    both = (self._ranking(problem, name) for name in (strategy, other))
                    wins, p_value = statistics.rank_sum(*both)
                    figures = {"other": [other], "wins": wins, "p_value": p_value}
                    yield self._labels((problem, strategy)) | figures

        table = self._table(rows(), "other", "wins", "p_value")
        return table.assign(p_holm=statistics.holm(table["p_value"].to_numpy(float)))

    def running_times(self, targets: ArrayLike | None = None) -> dict[tuple[str, str], np.ndarray]:
        """Return the evaluation at which each run first reached each target, or +inf if it did not.

        Each finished pair whose optimum is known has an array, with a row for each run.

        Args:
            targets: Regrets, which must be among the experiment's `targets`. The default is all.
        """
        columns = 1 + self._chosen(targets)  # Column 0 is for the start.
        return {
            names: outcome.hits().num_evals[:, columns]
            for names, outcome in self.outcomes.items()
            if outcome.facts.has_regret
        }

    def families(self) -> dict[str, str]:
        """Name the function of each problem whose optimum is known, regardless of its dimension.

        Problems that have the same "family" and the same dimension keep their own names.
        """
        known = {name: facts for name, facts in self.facts.items() if facts.has_regret}
        counts = collections.Counter((facts.family, facts.dimension) for facts in known.values())
        return {
            name: facts.family if counts[facts.family, facts.dimension] == 1 else name
            for name, facts in known.items()
        }

    def save_ioh(self, folder: str | os.PathLike) -> None:
        """Write the runs in IOHprofiler's format, for IOHanalyzer and `iohinspector`.

        The files hold each run's regret at its start, at each target that it reached, and at its
        end. Problems without a known optimum are left out.

        Args:
            folder: A folder that is new or empty.
        """
        timed = {names: self.outcomes[names] for names in self.running_times()}
        ioh.save(timed, self.families(), folder)

    def _chosen(self, targets: ArrayLike | None) -> np.ndarray:
        """Return the positions of these targets among the experiment's own."""
        if not any(facts.has_regret for facts in self.facts.values()):
            raise ValueError(
                "No problem has a known optimum, so there are no running times. Give each problem "
                "its 'optimum', or under noise its 'regret'."
            )
        if targets is None:
            return np.arange(len(self.targets))
        wanted = np.ravel(np.asarray(targets, float))
        is_same = np.isclose(self.targets, wanted[:, None], rtol=_SAME_TARGET, atol=0)
        for target in wanted[~is_same.any(axis=1)]:
            nearest = self.targets[np.argmin(abs(self.targets - target))]
            raise ValueError(
                f"No running times were kept for the target {target:g}. The nearest that has them "
                f"is {nearest:.7g}. For others, run the experiment with targets=[...]."
            )
        return np.argmax(is_same, axis=1)

    def _ranking(self, problem: str, strategy: str) -> np.ndarray:
        """Return a number for each run of a pair, such that a lower one is a better run."""
        outcome = self.outcomes[problem, strategy]
        if not outcome.facts.has_regret:
            return outcome.losses
        last_times = outcome.hits().num_evals[:, -1]
        # −1/time is negative, and so beats every regret. It is lower for a run that came sooner.
        return np.where(outcome.losses <= self.targets[-1], -1 / last_times, outcome.losses)

    def _run_rows(self) -> Iterator[dict]:
        for names, outcome in self.outcomes.items():
            result = outcome.result
            yield self._labels(names) | {
                "seed": result.labels["seed"],
                "status": [Status(code).name for code in result.status.tolist()],
                "num_evals": result.num_evals,
                "num_failed": result.num_failed,
                outcome.measure: outcome.scores,
            }

    def _running_times_rows(self) -> Iterator[dict]:
        for names, times in self.running_times().items():
            seeds, targets = np.meshgrid(self[names].labels["seed"], self.targets, indexing="ij")
            columns = {"seed": seeds, "target": targets, "num_evals": times}
            yield self._labels(names) | {name: np.ravel(a) for name, a in columns.items()}

    def _labels(self, names: tuple[str, str]) -> dict[str, Any]:
        problem, strategy = names
        dimension = self.facts[problem].dimension
        return {"problem": problem, "strategy": strategy, "dimension": dimension}

    def _table(self, parts: Iterator[dict], *columns: str) -> DataFrame:
        """Join the parts, each of which holds some rows. A column that one lacks is NaN there."""
        return data_frame(list(parts), columns=["problem", "strategy", "dimension", *columns])
