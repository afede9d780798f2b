"""SurrogateCMA on real tasks with 100 to 300 evaluations, beside peers: `make simopt`.

A peer that has two kinds of answer gets, on each task, the one with the better median.
"""

import argparse
import functools
import warnings
from collections.abc import Callable

import numpy as np

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import optuna, pybads
from benchmarks.problems.costly import DEVELOPMENT, HELD_OUT, Costly
from benchmarks.tables import publish

OURS, TASKS = "SurrogateCMA", DEVELOPMENT | HELD_OUT


def ours(task: Costly, fn: Callable, seed: int) -> list[np.ndarray]:
    x0, lower, upper, log, whole = task.columns()
    options = {"bounds": (lower, upper), "log_scale": log, "integrality": whole, "key": seed}
    options |= {"sigma0": task.sigma0, "max_evals": task.budget, "jit": False, "progress": False}
    return [jaxes.minimize(fn, x0, jaxes.SurrogateCMA(), **options).x]


PEERS = {
    "PyBADS": pybads.on_task,
    "TPE": optuna.on_task,
    "Optuna's GP": functools.partial(optuna.on_task, gp=True),
}


def scores(method: str, name: str, seed: int) -> list[float]:
    warnings.simplefilter("ignore")
    task, rng = TASKS[name](), np.random.default_rng(seed)
    solve = PEERS.get(method, ours)
    answers = solve(task, lambda x: task.cost(x, int(rng.integers(2**31))), seed)
    return [task.score(x) for x in answers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--peer-seeds", type=int, default=3)
    options = parser.parse_args()
    seeds = {OURS: options.seeds} | dict.fromkeys(PEERS, options.peer_seeds)
    cases = [(m, name, s) for name in options.tasks for m in seeds for s in range(seeds[m])]
    known = measure_all("costly", scores, cases, 2, lambda case: case[0] == OURS)

    def cell(method: str, name: str) -> str:
        found = np.array([known[method, name, s] for s in range(seeds[method])])
        low, median, high = np.percentile(found.T[np.argmin(np.median(found, 0))], [25, 50, 75])
        return f"{median:.4g} ({low:.4g} to {high:.4g})"

    def at_x0(task: Costly) -> str:
        return f"{task.score(task.columns()[0]):.4g}"

    rows = [[n, at_x0(TASKS[n]()), *(cell(m, n) for m in seeds)] for n in options.tasks]
    publish("costly", ["task", "x0", *seeds], rows)


if __name__ == "__main__":
    main()
