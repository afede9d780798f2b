"""SimOpt's models with integers or deterministic constraints, in the environment of `make simopt`.

They run as in `simulators`, with shared keys. The objective fails where it is infeasible.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.quality.simulators import fresh_cost, model, objective, sigma0
from benchmarks.timing import print_table

_SEEDS = 5
# Which coordinates are integers, and g of the model and x.
MODELS: dict[str, tuple[Any, Callable | None]] = {
    "DUALSOURCING-1": (True, None),
    "EXAMPLE-2": (True, None),
    "HOTEL-1": (True, None),
    "IRONORE-1": ([False, True, False, False], None),
    "AMUSEMENTPARK-1": (True, lambda p, x: x.sum() - p.model.factors["park_capacity"]),
    "RMITD-1": (True, lambda p, x: np.diff(x)),
    "TABLEALLOCATION-1": (
        True,
        lambda p, x: x @ p.model.factors["table_cap"] - p.model.factors["capacity"],
    ),
    "FACSIZE-2": (
        False,
        lambda p, x: x @ p.factors["installation_costs"] - p.factors["installation_budget"],
    ),
    "NETWORK-1": (False, lambda p, x: x.sum() - 1),  # the last share is what the others leave
}


def score(name: str, seed: int | None) -> float:
    """Of x0, if there is no seed."""
    problem, (integers, g) = model(name), MODELS[name]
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
    cases = [(name, seed) for name in MODELS for seed in (None, *range(_SEEDS))]
    known, rows = measure_all("simopt_spaces", score, cases, 2, lambda _: True), []
    for name in MODELS:
        found = [known[name, seed] for seed in range(_SEEDS)]
        rows.append(
            [name, *(f"{v:.5g}" for v in (known[name, None], np.median(found), max(found)))]
        )
    print_table(["model", "x0", "median", "worst"], rows)


if __name__ == "__main__":
    main()
