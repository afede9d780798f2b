"""One strategy on one problem: the sweep that an experiment makes, and what it keeps of it."""

import dataclasses
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.analysis.assess import assess
from jaxes.core.status import Status
from jaxes.experiments.problems import Facts, Task, check_options, noisy_optimum
from jaxes.run.api import sweep
from jaxes.run.inputs.arguments import Arguments, Timing
from jaxes.storage.result import Result
from jaxes.strategies.base import Strategy
from jaxes.wrappers.stopwatch import NEVER

# The strategies of an experiment may differ in these arguments of `sweep`.
_OF_STRATEGY = {"strategy", "sigma0", "restarts", "share_keys", "final_check"}
_OF_ASSESS = inspect.signature(assess).parameters.keys() - {"x0", "carry"}
# A noisy answer whose regret is unknown is scored by the mean of this many fresh evaluations.
_SCORING_EVALS = 100
_PROBED_RUNS = 2  # The best points of this many runs are evaluated again, to look for noise.
_ROUNDING = 1e-6  # Values that agree to this relative precision show no noise.


def read_strategy(name: str, given: Any) -> dict[str, Any]:
    """Check one of an experiment's strategies, and return its arguments of `sweep`."""
    options = dict(given) if isinstance(given, Mapping) else {"strategy": given}
    check_options(f"The strategy {name!r}", options, _OF_STRATEGY)
    if not isinstance(options.get("strategy"), Strategy | None):
        raise TypeError(
            f"The strategy {name!r} must be an instance such as jaxes.CMA(), or None for the "
            f"default, but is {options['strategy']!r}. For an algorithm of evosax, use "
            "jaxes.integrations.evosax.from_evosax."
        )
    return options


@dataclasses.dataclass(frozen=True)
class Pair:
    """One strategy on one problem, before it has run.

    Attributes:
        names: The names of the problem and of the strategy.
        task: The problem.
        strategy: The strategy, and its further arguments of `sweep`.
        num_runs: The number of seeds.
        max_evals: The budget of each run.
        key: The experiment's key, which is that of every pair.
        timing: Which running times to keep, or None if the problem's optimum is unknown.
    """

    names: tuple[str, str]
    task: Task
    strategy: dict[str, Any]
    num_runs: int
    max_evals: int
    key: Array
    timing: Timing | None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `sweep`. Without noise, a run ends once it reaches the last target."""
        facts = self.task.facts
        options = self.task.options | self.strategy
        options |= {"num_runs": self.num_runs, "max_evals": self.max_evals, "key": self.key}
        if self.timing and facts.optimum is not None:
            options["target"] = facts.optimum + facts.sign * self.timing.targets[-1]
        return options

    def arguments(self, checkpoint: Path | None = None) -> Arguments:
        """Return those arguments together with the defaults of `sweep`."""
        given = Arguments.of(sweep, **self.options, checkpoint=checkpoint)
        return dataclasses.replace(given, timing=self.timing)

    def scored(self, result: Result) -> "Outcome":
        """Return the outcome of the finished sweep, for which noisy answers may be assessed."""
        facts = self.task.facts
        has_regret_function = facts.has_regret and facts.optimum is None
        if has_regret_function or not (self.task.takes_key or self._has_hidden_noise(result)):
            return Outcome(facts, result)
        if facts.optimum is not None:
            raise ValueError(noisy_optimum(self.names[0]))
        return Outcome(facts, result, assessed=self._means(result, _SCORING_EVALS))

    def _has_hidden_noise(self, result: Result) -> bool:
        """Return whether a Python objective that takes no key has noise all the same.

        Under noise a run's best value is a lucky one, so its point does not give that value again.
        """
        runs = np.flatnonzero(np.isfinite(result.best_value))[:_PROBED_RUNS]
        if self.options.get("jit", True) or not len(runs):
            return False
        probed = result[runs]
        again = self._means(dataclasses.replace(probed, x=probed.best_x), num_evals=2)
        return not np.allclose(again, probed.best_value, rtol=_ROUNDING, atol=_ROUNDING**2)

    def _means(self, result: Result, num_evals: int) -> np.ndarray:
        """Return the mean of each run's answer over fresh evaluations."""
        options = {name: value for name, value in self.options.items() if name in _OF_ASSESS}
        estimate = assess(x=result, num_evals=num_evals, **options)
        if np.any(estimate.num_evals < num_evals):  # Ctrl-C has cut it short, so it is no score.
            raise KeyboardInterrupt
        return np.asarray(estimate.mean, float)


class Hits(NamedTuple):
    """When the runs first reached the targets. Both arrays have a row for each run.

    Attributes:
        num_evals: The evaluation at which each target was reached, or +inf if it was missed.
        regrets: The regret at that evaluation, or +inf.
    """

    num_evals: np.ndarray
    regrets: np.ndarray


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The finished runs of one pair.

    Attributes:
        facts: What is known of the problem.
        result: The result of the sweep.
        assessed: Each answer's mean over fresh evaluations, if the problem is noisy and its regret
            is unknown.
    """

    facts: Facts
    result: Result
    assessed: np.ndarray | None = None

    @property
    def measure(self) -> str:
        """The name of what `curves` and `scores` hold."""
        return "regret" if self.facts.has_regret else "value"

    @property
    def curves(self) -> np.ndarray:
        """For each run, its regret or value at each point of the history's grid."""
        history = self.result.history
        facts = self.facts
        if facts.optimum is not None:
            # The optimum is rounded to the run's dtype, as it is for the running times.
            values = np.asarray(history["best_value"])
            return facts.sign * (values - values.dtype.type(facts.optimum)).astype(float)
        name = "regret" if facts.has_regret else "best_value" if self.assessed is None else "value"
        return np.asarray(history[name], float)

    @property
    def losses(self) -> np.ndarray:
        """Each run's score, with the sign by which lower is better. A failed run has +inf."""
        scores = self.curves[:, -1] if self.assessed is None else self.assessed
        has_failed = np.isnan(scores) | (self.result.status == Status.INFEASIBLE)
        return np.where(has_failed, np.inf, self._sign * scores)

    @property
    def scores(self) -> np.ndarray:
        """The regret of each run's answer, or its value if the regret is unknown."""
        return self._sign * self.losses

    @property
    def _sign(self) -> int:
        return 1 if self.facts.has_regret else self.facts.sign

    def hits(self) -> Hits:
        """Return when the runs first reached the targets, of which the first is +inf.

        A run judges its answer before each round, so the last answer is judged here.
        """
        times = self.result.running_times
        assert times is not None
        last_regrets = self.scores[:, None]
        in_run = times.num_evals != NEVER
        at_end = (last_regrets <= times.targets) & (last_regrets < np.inf)
        spent = self.result.num_evals[:, None]
        num_evals = np.select([in_run, at_end], [times.num_evals.astype(float), spent], np.inf)
        regrets = np.select([in_run, at_end], [times.regrets, last_regrets], np.inf)
        # A start that meets a target counts as the first evaluation.
        return Hits(np.maximum(num_evals, 1), regrets)
