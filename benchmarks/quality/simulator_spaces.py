"""SimOpt's models with integers or deterministic constraints, in the environment of `make simopt`.

They run as in `simulators`, with shared keys. The objective fails where it is infeasible.
"""

import jax
import numpy as np

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.problems.simopt import WITH_SPACES, fresh_cost, model, objective, sigma0
from benchmarks.tables import publish

_SEEDS = 5


def score(name: str, seed: int | None) -> float:
    """Of x0, if there is no seed."""
    problem, (integers, g) = model(name), WITH_SPACES[name]
    free = slice(-1 if name == "NETWORK-1" else None)
    sides = problem.factors["initial_solution"], problem.lower_bounds, problem.upper_bounds
    x, *box = (np.array(side, float)[free] for side in sides)

    def whole(x: np.ndarray) -> list:
        x = np.append(x, max(1 - x.sum(), 0)) if free.stop else x
        return [
            int(v) if i else v for v, i in zip(x, np.broadcast_to(integers, x.shape), strict=True)
        ]

    def cost(x: np.ndarray, key: jax.Array) -> float:
        return np.nan if g and np.any(g(problem, x) > 0) else objective(name)(whole(x), key)

    if seed is not None:
        options = {"max_evals": problem.factors["budget"], "key": jax.random.PRNGKey(seed)}
        options |= {"sigma0": sigma0(x, *box), "bounds": tuple(box), "integrality": integers}
        options |= {"constraints": g and (lambda x: g(problem, x)), "share_keys": True}
        x = jaxes.minimize(cost, x, jit=False, progress=False, **options).x
    return fresh_cost(name, whole(x))


def main() -> None:
    cases = [(name, seed) for name in WITH_SPACES for seed in (None, *range(_SEEDS))]
    known, rows = measure_all("simopt_spaces", score, cases, 2, lambda _: True), []
    for name in WITH_SPACES:
        found = [known[name, seed] for seed in range(_SEEDS)]
        row = [name, *(f"{v:.5g}" for v in (known[name, None], np.median(found), max(found)))]
        rows.append(row)
    publish("simulator_spaces", ["model", "x0", "median", "worst"], rows)


if __name__ == "__main__":
    main()
