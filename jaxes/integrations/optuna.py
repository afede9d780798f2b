"""A strategy as an Optuna sampler."""

import math
import secrets
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("This sampler needs Optuna: pip install optuna") from error

from jaxes.core.strategy import Strategy
from jaxes.engine.host.optimizer import Optimizer

__all__ = ["Sampler"]

Numeric = FloatDistribution | IntDistribution


def _ends(distribution: Numeric) -> tuple[float, float]:
    """The range on the search's scale, widened so that the outermost steps get a full share."""
    half = (distribution.step or 0) / 2
    low, high = distribution.low - half, distribution.high + half
    return (math.log(low), math.log(high)) if distribution.log else (low, high)


def _to_unit(distribution: Numeric, value: float) -> float:
    low, high = _ends(distribution)
    value = min(max(value, distribution.low), distribution.high)
    return min(max(((math.log(value) if distribution.log else value) - low) / (high - low), 0), 1)


def _from_unit(distribution: Numeric, unit: float) -> float:
    low, high = _ends(distribution)
    value = low + float(unit) * (high - low)
    value = math.exp(value) if distribution.log else value
    if step := distribution.step:
        value = distribution.low + round((value - distribution.low) / step) * step
    return min(max(value, distribution.low), distribution.high)


class _Search:
    """One run in the unit cube, and the trials that hold the points of its open round."""

    def __init__(self, optimizer: Optimizer, space: dict[str, Numeric]) -> None:
        self.optimizer, self.space = optimizer, space
        self._open_round()

    def _open_round(self) -> None:
        self.points = np.empty(0) if self.optimizer.done else self.optimizer.ask()
        self.values: dict[int, float] = {}
        self.rows: dict[int, int] = {}  # by trial number

    def params(self, row: int) -> dict[str, float]:
        pairs = zip(self.space.items(), self.points[row], strict=True)
        return {name: _from_unit(distribution, unit) for (name, distribution), unit in pairs}

    def lend(self, trial: FrozenTrial) -> dict[str, float]:
        """The open point that the fewest trials hold, so that no trial waits for another."""
        holders = np.bincount(list(self.rows.values()), minlength=len(self.points)).astype(float)
        holders[list(self.values)] = np.inf
        self.rows[trial.number] = int(np.argmin(holders))
        return self.params(self.rows[trial.number])

    def collect(self, trial: FrozenTrial, value: float) -> None:
        row = self.rows.pop(trial.number, None)
        # An enqueued trial may have overridden the point.
        if row is not None and all(
            trial.params.get(k, v) == v for k, v in self.params(row).items()
        ):
            self.values.setdefault(row, value)
            if len(self.values) == len(self.points):
                self.optimizer.tell([self.values[i] for i in range(len(self.points))])
                self._open_round()


class Sampler(BaseSampler):
    """Samples a study's float and integer parameters jointly, with an evolution strategy.

    Categorical and conditional parameters, and the first trial, go to `independent_sampler`. Failed
    and pruned trials rank last. The search lives in this process: it starts from the study's best
    trial, and again whenever it has converged.

    Args:
        strategy: Defaults to that of `jaxes.minimize`.
        sigma0: The initial step size, as a share of each range.
        seed: Makes a sequential study repeatable.
        independent_sampler: Defaults to Optuna's `RandomSampler`.
        devices: Where the strategy computes; by default on the CPU.
    """

    _devices = None

    def __init__(
        self,
        strategy: Strategy | None = None,
        *,
        sigma0: float = 0.2,
        seed: int | None = None,
        independent_sampler: BaseSampler | None = None,
        devices: Any = None,
    ) -> None:
        self._strategy, self._sigma0, self._devices = strategy, sigma0, devices
        self._rng = np.random.default_rng(seed)
        self._independent = independent_sampler or RandomSampler(seed)
        self._search: _Search | None = None
        self._study_name = ""
        self._lock = threading.Lock()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        _check_one_objective(study)
        common = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: d for name, d in common.items() if isinstance(d, Numeric) and not d.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        _check_one_objective(study)
        space = {name: d for name, d in search_space.items() if isinstance(d, Numeric)}
        if not space:
            return {}
        with self._lock:
            search = self._search
            if (
                search is None
                or search.optimizer.done
                or (search.space, self._study_name) != (space, study.study_name)
            ):
                search = self._search = self._start(study, space)
                self._study_name = study.study_name
            return search.lend(trial)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        _check_one_objective(study)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._independent.after_trial(study, trial, state, values)
        with self._lock:
            if self._search is not None and self._study_name == study.study_name:
                self._search.collect(
                    trial, values[0] if values and state == TrialState.COMPLETE else math.nan
                )

    def reseed_rng(self) -> None:
        self._rng = np.random.default_rng(secrets.randbits(64))
        self._independent.reseed_rng()

    def _start(self, study: Study, space: dict[str, Numeric]) -> _Search:
        complete = study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        best = study.best_params if complete else {}
        optimizer = Optimizer(
            [_to_unit(d, best[name]) if name in best else 0.5 for name, d in space.items()],
            self._strategy,
            sigma0=self._sigma0,
            bounds=(0.0, 1.0),
            maximize=study.direction == StudyDirection.MAXIMIZE,
            key=int(self._rng.integers(2**31)),
            devices=self._devices,
        )
        return _Search(optimizer, space)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


def _check_one_objective(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            "If the study is being used for multi-objective optimization, jaxes's Sampler cannot "
            "be used. Combine the objectives into one."
        )
