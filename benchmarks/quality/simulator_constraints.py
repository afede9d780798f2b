"""SimOpt's models with stochastic constraints, at their own budgets. It needs `make simopt`."""

import jax
import numpy as np

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers.simopt import solve
from benchmarks.problems import simopt
from benchmarks.tables import publish

_SEEDS = 5
_FEASIBLE = 2 / 2000**0.5  # An answer is judged on 2,000 replications, to two standard errors.


def _ours(name: str, seed: int) -> list:
    problem, whole = simopt.model(name), name == "CONTAM-1"
    sides = problem.factors["initial_solution"], problem.lower_bounds, problem.upper_bounds
    x0, *box = (np.array(side, float) for side in sides)

    def typed(x: np.ndarray) -> list:
        return x.astype(int if whole else float).tolist()

    def simulate(x: np.ndarray, key: jax.Array) -> tuple:
        return simopt.with_constraints(name, typed(x), key)

    options = {"max_evals": problem.factors["budget"], "key": jax.random.PRNGKey(seed)}
    options |= {"sigma0": simopt.sigma0(x0, *box), "bounds": tuple(box), "integrality": whole}
    options |= {"has_aux": True, "aux_constraints": lambda g: g}
    return typed(jaxes.minimize(simulate, x0, jit=False, progress=False, **options).x)


def score(method: str, name: str, seed: int) -> tuple[float, float]:
    if method == "x0":
        return simopt.fresh_constrained(name, simopt.model(name).factors["initial_solution"])
    x = _ours(name, seed) if method == "jaxes" else solve(method, name, seed)
    return simopt.fresh_constrained(name, x)


def main() -> None:
    methods, names = (
        {"x0": 1, "jaxes": _SEEDS, "RNDSRCH": _SEEDS, "FCSA": _SEEDS},
        simopt.STOCHASTIC_CONSTRAINTS,
    )
    cases = [(m, name, seed) for name in names for m in methods for seed in range(methods[m])]
    known = measure_all("simopt_constraints", score, cases, 2, lambda case: case[0] == "jaxes")

    def cell(method: str, name: str) -> str:
        found = np.array([known[case] for case in cases if case[:2] == (method, name)])
        return f"{np.median(found[:, 0]):.4g} ({np.sum(found[:, 1] <= _FEASIBLE)}/{len(found)})"

    rows = [[name, *(cell(method, name) for method in methods)] for name in names]
    publish("simulator_constraints", ["model", *methods], rows)


if __name__ == "__main__":
    main()
