"""SimOpt's simulation models, as costs. They need the environment of `make simopt`."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, sooner

DEVELOPMENT = ("SSCONT-1", "PARAMESTI-1", "CNTNEWS-1", "SAN-1", "DYNAMNEWS-1")
HELD_OUT = ("AMBULANCE-1", "EXAMPLE-1", "FIXEDSAN-1", "IRONORECONT-1", "MM1-1")
STOCHASTIC_CONSTRAINTS = ("CHESS-1", "CONTAM-1", "CONTAM-2", "FACSIZE-1", "SAN-2")
_FRESH, _FRESH_CONSTRAINED = 200, 2000
_SEARCH_STREAM, _SCORE_STREAM = 1000, 0  # SimOpt's solvers take the streams from 3 on
# Which coordinates are integers, and g of the model and x.
WITH_SPACES: dict[str, tuple[Any, Callable | None]] = {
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


@functools.cache
def model(name: str) -> Any:
    from simopt.directory import problem_directory

    return problem_directory[name]()


def simulated(name: str, x: Any, stream: int, first: int, count: int) -> Any:
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    problem = model(name)
    solution = Solution(tuple(v if type(v) is int else float(v) for v in x), problem)
    rngs = [MRG32k3a(s_ss_sss_index=[stream, i, first]) for i in range(problem.model.n_rngs)]
    solution.attach_rngs(rngs, copy=False)
    problem.simulate(solution, count)
    return solution


def _cost(name: str, x: Any, stream: int, first: int, count: int) -> float:
    solution = simulated(name, x, stream, first, count)
    return float(-model(name).minmax[0] * solution.objectives_mean[0])


def with_constraints(name: str, x: Any, key: jax.Array) -> tuple[float, np.ndarray]:
    solution = simulated(name, x, _SEARCH_STREAM, int(np.asarray(key)[0]), 1)
    return solution.objectives_mean[0], solution.stoch_constraints_mean


def fresh_constrained(name: str, x: Any) -> tuple[float, float]:
    """The cost, and the largest constraint in deviations of one replication."""
    solution = simulated(name, x, _SCORE_STREAM, 0, _FRESH_CONSTRAINED)
    deviations = np.maximum(np.sqrt(solution.stoch_constraints_var), 1e-9)
    return float(solution.objectives_mean[0]), max(solution.stoch_constraints_mean / deviations)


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
