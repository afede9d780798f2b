"""Real tasks for 100 to 300 evaluations, in boxes. Of each kind, one served the design.

SimOpt's models need the environment of `make simopt`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.problems import simopt

_FRESH = range(2**31, 2**31 + 12)  # seeds that no search takes
_STEP = 0.2  # sigma0, as a share of the box


@dataclasses.dataclass(frozen=True)
class Costly:
    cost: Callable[[np.ndarray, int], float]  # of x and a seed
    score: Callable[[np.ndarray], float]
    budget: int
    x0: Any
    lower: Any
    upper: Any
    log: Any = False
    whole: Any = False
    noisy: bool = True  # whether a repeat gives another value

    def columns(self) -> list[np.ndarray]:
        """x0, lower, upper, log and whole, each for every coordinate."""
        numbers = (np.asarray(part, float) for part in (self.x0, self.lower, self.upper))
        return list(np.broadcast_arrays(*numbers, self.log, self.whole))

    def inward(self, x: np.ndarray) -> np.ndarray:
        """With logarithms where a scale asks for them."""
        return np.where(self.log, np.log(np.where(self.log, x, 1)), x)

    def outward(self, u: np.ndarray) -> np.ndarray:
        x = np.clip(np.where(self.log, np.exp(np.where(self.log, u, 0)), u), self.lower, self.upper)
        return np.where(self.whole, np.round(x), x)

    @property
    def sigma0(self) -> np.ndarray:
        return _STEP * (self.inward(self.upper) - self.inward(self.lower))


def _validated(model: Callable, data: tuple, scoring: Any, *space: Any) -> Costly:
    """Three folds, shuffled anew for each evaluation."""
    from sklearn.model_selection import KFold, cross_val_score

    def cost(x: np.ndarray, seed: int) -> float:
        folds = KFold(3, shuffle=True, random_state=seed)
        return -cross_val_score(model(x, seed), *data, cv=folds, scoring=scoring).mean()

    return Costly(cost, lambda x: float(np.mean([cost(x, seed) for seed in _FRESH])), 100, *space)


def boosting() -> Costly:
    """Trees, their depth, the rows of a leaf, the rate and the subsample, on the diabetes data."""
    from sklearn import datasets, ensemble

    def model(x: np.ndarray, seed: int) -> Any:
        names = "n_estimators", "max_depth", "min_samples_leaf"
        counts = dict(zip(names, map(int, x[:3]), strict=True))
        return ensemble.GradientBoostingRegressor(
            **counts, learning_rate=x[3], subsample=x[4], random_state=seed
        )

    box = [20, 3, 3, 0.02, 0.8], [5, 1, 1, 0.003, 0.2], [80, 6, 80, 1, 1]
    kinds = [True, False, True, True, False], [True, True, True, False, False]
    data = datasets.load_diabetes(return_X_y=True)
    return _validated(model, data, "neg_root_mean_squared_error", *box, *kinds)


def support_vectors() -> Costly:
    """Principal components, C and the kernel's γ, by the percentage of errors on 600 digits."""
    from sklearn import datasets, decomposition, pipeline, svm

    def model(x: np.ndarray, seed: int) -> Any:
        return pipeline.make_pipeline(decomposition.PCA(int(x[0])), svm.SVC(C=x[1], gamma=x[2]))

    def less_errors(fitted: Any, *held_out: np.ndarray) -> float:
        return 100 * (fitted.score(*held_out) - 1)

    data = tuple(part[:600] for part in datasets.load_digits(return_X_y=True))
    box = [6, 1, 1e-4], [2, 1e-2, 1e-6], [60, 1e3, 1e-1]
    return _validated(model, data, less_errors, *box, True, [True, False, False])


def _fitted(slope: Callable, start: list, end: float, truth: list, *box: Any) -> Costly:
    """Squared errors at 20 times. The search has SciPy's usual tolerance, the score a fine one."""

    def path(x: np.ndarray, **tolerance: float) -> np.ndarray:
        times = np.linspace(0, end, 21)[1:]
        return solve_ivp(slope, (0, end), start, t_eval=times, args=tuple(x), **tolerance).y

    exact = functools.partial(path, rtol=1e-10, atol=1e-12)
    data = exact(np.array(truth))

    def error(path: Callable, x: np.ndarray, seed: int = 0) -> float:
        return float(np.sum((path(x) - data) ** 2))

    cost, score = functools.partial(error, path), functools.partial(error, exact)
    return Costly(cost, score, 200, *box, log=True, noisy=False)


def predators() -> Costly:
    """The four rates of Lotka and Volterra."""

    def slope(t: float, y: np.ndarray, birth: float, hunt: float, death: float, gain: float) -> Any:
        return y[0] * (birth - hunt * y[1]), y[1] * (gain * y[0] - death)

    return _fitted(slope, [2, 0.5], 5, [1.5, 0.9, 2, 0.7], [1] * 4, 0.2, 5)


def enzyme() -> Costly:
    """Five constants of two saturating reactions in a row, whose product decays."""

    def slope(t: float, y: np.ndarray, v: float, k: float, w: float, m: float, loss: float) -> Any:
        first, second = v * y[0] / (k + abs(y[0])), w * y[1] / (m + abs(y[1]))
        return -first, first - second, second - loss * y[2]

    return _fitted(slope, [5, 0, 0], 10, [2.2, 1.6, 1.3, 0.5, 0.25], [1] * 5, 0.1, 10)


def _simulated(name: str, upper: float) -> Costly:
    cost, x0 = simopt.objective(name), simopt.model(name).factors["initial_solution"]
    score = functools.partial(simopt.fresh_cost, name)
    return Costly(lambda x, seed: cost(x, np.array([seed])), score, 300, x0, 0, upper)


DEVELOPMENT: dict[str, Callable[[], Costly]] = {
    "boosting": boosting,
    "predators": predators,
    "SSCONT-1": functools.partial(_simulated, "SSCONT-1", 2000),
}
HELD_OUT: dict[str, Callable[[], Costly]] = {
    "support vectors": support_vectors,
    "enzyme": enzyme,
    "AMBULANCE-1": functools.partial(_simulated, "AMBULANCE-1", 20),
}
