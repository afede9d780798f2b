"""COCO's suites, their optima and their targets. The designs were fitted on instances 1 to 3."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

TARGETS = np.logspace(2, -8, 51)
FLOOR = TARGETS[-1]
SIGMA0, START_BOX = 2.0, 4.0
SHARE_OF_BOX = 0.2  # the first step on bbob-mixint; on bbob-constrained it is 1
SPACES_BUDGET = 2000  # on those two suites, for each dimension


def problem(suite: str, number: int, d: int, instance: int) -> Any:
    import cocoex

    whole = cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{d}")
    return whole.get_problem_by_function_dimension_instance(number, d, instance)


def least_value(suite: str, number: int, d: int, instance: int) -> float:
    """Of a suite without noise. COCO tells its optimum only through a file."""
    own = problem(suite, number, d, instance)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        own._best_parameter("print")
        return float(own(np.loadtxt("._bbob_problem_best_parameter.txt")))


def on_rows(fn: Callable) -> Callable:
    return lambda x: fn(x) if np.ndim(x) == 1 else np.array([fn(row) for row in x])


def in_any_dimension(number: int, instance: int) -> tuple[Callable, Callable]:
    """pycma's version of a function, with noise from `np.random`, and its noise-free regret."""
    from cma import bbobbenchmarks

    function, least = bbobbenchmarks.instantiate(number, instance)
    return function, lambda x: function._evalfull(x)[1] - least


def bbob_noisy(number: int, d: int, instance: int) -> tuple[Callable, Callable]:
    """COCO's function, for a point or rows of them, and its noise-free regret."""
    noisy = on_rows(problem("bbob-noisy", number, d, instance))
    return noisy, in_any_dimension(number, instance)[1]


def random_start(rng: np.random.Generator, d: int) -> np.ndarray:
    return rng.uniform(-START_BOX, START_BOX, d)


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


@dataclasses.dataclass
class Tracked:
    """A function without noise that keeps its best feasible regret, and ends the search."""

    fn: Callable
    least: float
    budget: int
    is_feasible: Callable[[np.ndarray], bool] = lambda x: True
    regret: float = np.inf
    num_evals: int = 0

    @staticmethod
    def of(suite: str, number: int, d: int, instance: int, budget: int) -> "Tracked":
        case = suite, number, d, instance
        return Tracked(problem(*case), least_value(*case), budget)

    def __call__(self, x: np.ndarray) -> float:
        if self.num_evals >= self.budget or self.regret <= FLOOR:
            raise Finished
        value, self.num_evals = self.fn(x), self.num_evals + 1
        if value - self.least < self.regret and self.is_feasible(x):
            self.regret = float(value - self.least)
        return value


def share_of_targets(regrets: Any) -> float:
    return float(np.mean(np.ravel(regrets)[:, None] <= TARGETS))
