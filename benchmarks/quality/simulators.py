"""SimOpt's continuous, box-bounded models, beside its own solvers: `make simopt`.

Every method gets the model's own start and budget, and is scored on fresh replications.
"""

import argparse

import jax
import numpy as np

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import simopt
from benchmarks.problems.simopt import DEVELOPMENT, HELD_OUT, fresh_cost, model, objective, sigma0
from benchmarks.tables import publish

PEERS = simopt.SOLVERS
OURS = ("shared keys", "own keys")


def score(method: str, name: str, seed: int) -> float:
    problem = model(name)
    x = x0 = np.array(problem.factors["initial_solution"], float)
    if method in OURS:
        box = np.array(problem.lower_bounds, float), np.array(problem.upper_bounds, float)
        options = {"max_evals": problem.factors["budget"], "share_keys": method == OURS[0]}
        options |= {"sigma0": sigma0(x0, *box), "bounds": box, "key": jax.random.PRNGKey(seed)}
        x = jaxes.minimize(objective(name), x0, jit=False, progress=False, **options).x
    elif method in PEERS:
        x = simopt.solve(method, name, seed)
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
        row = [name, f"{start:.4g}", f"{median[best]:.4g}, {best}", *ours, f"{shares[-1]:.0%}"]
        rows.append(row)
    publish("simulators", ["model", "x0", "best peer", *OURS, "shared, of the peer's gain"], rows)
    print(f"mean share {np.mean(shares):.0%}, least {min(shares):.0%}")


if __name__ == "__main__":
    main()
