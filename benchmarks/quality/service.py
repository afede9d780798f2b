"""Answers under noisy constraints whose expectations are known: are they feasible, and how good?"""

from typing import NamedTuple

import jax
import numpy as np

import jaxes
from benchmarks.problems import service
from benchmarks.problems.task import Task
from benchmarks.scoreboard.families import FAMILIES
from benchmarks.tables import publish

PROBLEMS = FAMILIES["noisy constraints"] | {
    "rare loss": service.rare_loss,
    "matchmaking": service.matchmaking,
    "two parts": service.two_parts,
}
_RUNS = 400


class Judgement(NamedTuple):
    """What the formulas say of many runs' answers.

    Attributes:
        claimed: The share of the answers that are called feasible.
        false: The share of those that exceed a limit.
        gain: The median share of what the optimum gains over x0. An answer that is not called
            feasible, or is not feasible, gains nothing.
    """

    claimed: float
    false: float
    gain: float


def judged(problem: Task, runs: int, **options: object) -> Judgement:
    """Sweep the problem with these options beside its own, and judge the answers."""
    options = {"sigma0": problem.sigma0, "max_evals": problem.budget, **problem.options, **options}
    result = jaxes.sweep(problem.cost, np.float32(problem.x0), num_runs=runs, key=1, **options)
    start = problem.expected(np.float32(problem.x0))
    costs = np.asarray(jax.vmap(problem.expected)(result.x))
    claimed = result.status != jaxes.Status.INFEASIBLE
    gains = np.where(claimed & (costs < np.inf), (start - costs) / (start - problem.least), 0)
    false = np.sum(claimed & (costs == np.inf)) / max(claimed.sum(), 1)
    return Judgement(claimed.mean(), false, np.median(gains))


def main() -> None:
    rows = []
    for name, make in PROBLEMS.items():
        problem = make()
        row = [name, len(problem.x0)]
        for options in ({}, {"share_keys": True}, {"max_evals": problem.budget // 10}):
            row += [f"{share:.1%}" for share in judged(problem, _RUNS, **options)]
        rows.append(row)
    kinds = "", ", shared keys", ", a tenth of the budget"
    figures = "called feasible", "wrongly", "median gain"
    publish("service", ["problem", "N", *(name + kind for kind in kinds for name in figures)], rows)


if __name__ == "__main__":
    main()
