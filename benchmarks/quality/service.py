"""Answers under noisy constraints whose expectations are known: are they feasible, and how good?"""

import jax
import numpy as np

import jaxes
from benchmarks.scoreboard.families import FAMILIES, task
from benchmarks.tables import publish

_RUNS = 200


def judged(name: str, runs: int, **options: object) -> tuple[np.ndarray, np.ndarray]:
    """For each run: whether its answer is feasible, and its share of the optimum's gain over x0."""
    problem = task(name)
    options = {"sigma0": problem.sigma0, "max_evals": problem.budget, **problem.options, **options}
    x = jaxes.sweep(problem.cost, np.float32(problem.x0), num_runs=runs, key=1, **options).x
    start, costs = problem.expected(np.float32(problem.x0)), jax.vmap(problem.exact)(x)[0]
    return np.isfinite(jax.vmap(problem.expected)(x)), (start - costs) / (start - problem.least)


def main() -> None:
    rows = []
    for name in FAMILIES["noisy constraints"]:
        row = [name, len(task(name).x0)]
        for options in ({}, {"share_keys": True}, {"max_evals": task(name).budget // 10}):
            feasible, gains = judged(name, _RUNS, **options)
            row += [f"{feasible.mean():.1%}", f"{np.median(gains):.1%}"]
        rows.append(row)
    kinds = "", ", shared keys", ", a tenth of the budget"
    figures = [figure + kind for kind in kinds for figure in ("feasible", "median gain")]
    publish("service", ["problem", "N", *figures], rows)


if __name__ == "__main__":
    main()
