"""SimOpt's continuous, box-bounded models, beside its own solvers: `make simopt`.

Every method gets the model's own start and budget, and is scored on fresh replications.
"""

import argparse
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.timing import print_table

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, sooner

DEVELOPMENT = ("SSCONT-1", "PARAMESTI-1", "CNTNEWS-1", "SAN-1", "DYNAMNEWS-1")
HELD_OUT = ("AMBULANCE-1", "EXAMPLE-1", "FIXEDSAN-1", "IRONORECONT-1", "MM1-1")
PEERS = ("ASTRODF", "STRONG", "SPSA", "NELDMD")
OURS = ("shared keys", "own keys")
_FRESH = 200
_SEARCH_STREAM, _SCORE_STREAM = 1000, 0  # SimOpt's solvers take the streams from 3 on


@functools.cache
def model(name: str) -> Any:
    from simopt.directory import problem_directory

    return problem_directory[name]()


def _cost(name: str, x: Any, stream: int, first: int, count: int) -> float:
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    problem = model(name)
    solution = Solution(tuple(v if type(v) is int else float(v) for v in x), problem)
    rngs = [MRG32k3a(s_ss_sss_index=[stream, i, first]) for i in range(problem.model.n_rngs)]
    solution.attach_rngs(rngs, copy=False)
    problem.simulate(solution, count)
    return float(-problem.minmax[0] * solution.objectives_mean[0])


def fresh_cost(name: str, x: Any) -> float:
    return _cost(name, x, _SCORE_STREAM, 0, _FRESH)


def objective(name: str) -> Callable:
    def cost(x: np.ndarray, key: jax.Array) -> float:
        try:
            return _cost(name, x, _SEARCH_STREAM, int(np.asarray(key)[0]), 1)
        except ArithmeticError:  # on a face of the box, a rate can be 0
            return np.nan

    return cost


def sigma0(x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """0.15 of the box where it is finite, else a third of |x0|, or of 1 if that is more."""
    width = upper - lower
    return np.where(np.isfinite(width), 0.15 * width, np.maximum(abs(x0), 1) / 3)


def score(method: str, name: str, seed: int) -> float:
    problem = model(name)
    x = x0 = np.array(problem.factors["initial_solution"], float)
    if method in OURS:
        box = np.array(problem.lower_bounds, float), np.array(problem.upper_bounds, float)
        options = {"max_evals": problem.factors["budget"], "share_keys": method == OURS[0]}
        options |= {"sigma0": sigma0(x0, *box), "bounds": box, "key": jax.random.PRNGKey(seed)}
        x = jaxes.minimize(objective(name), x0, jit=False, progress=False, **options).x
    elif method in PEERS:
        from simopt.directory import problem_directory, solver_directory
        from simopt.experiment.run_solver import _run_mrep

        table, _ = _run_mrep(solver_directory[method](), problem_directory[name](), seed)
        x = table["solution"].iloc[-1]
    return fresh_cost(name, x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*DEVELOPMENT, *HELD_OUT]
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    seeds, rows, shares = range(options.seeds), [], []
    cases = [(m, n, s) for n in options.models for m in (*PEERS, *OURS) for s in seeds]
    cases += [("x0", n, 0) for n in options.models]
    known = measure_all("simopt", score, cases, options.workers, lambda case: case[0] in OURS)
    for name in options.models:
        median = {m: np.median([known[m, name, s] for s in seeds]) for m in (*PEERS, *OURS)}
        start, best = known["x0", name, 0], min(PEERS, key=median.__getitem__)
        shares.append((start - median[OURS[0]]) / (start - median[best]))
        ours = [f"{median[m]:.4g}" for m in OURS]
        rows.append(
            [name, f"{start:.4g}", f"{median[best]:.4g}, {best}", *ours, f"{shares[-1]:.0%}"]
        )
    print_table(["model", "x0", "best peer", *OURS, "shared, of the peer's gain"], rows)
    print(f"mean share {np.mean(shares):.0%}, least {min(shares):.0%}")


if __name__ == "__main__":
    main()
