"""A strategy as an Optuna sampler."""

import functools
import logging
import threading
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("This sampler needs Optuna: pip install optuna") from error

from jaxes.integrations.optuna_search import (
    Choices,
    Search,
    constraints_of,
    space_options,
    standing,
)
from jaxes.run.host.optimizer import Optimizer
from jaxes.space.scales import MAX_CATEGORIES
from jaxes.strategies.base import Strategy

__all__ = ["Sampler"]

_logger = logging.getLogger(__name__)


class _Search:
    """What pickles of format version 1 name. The study's trials have taken its place."""


class Sampler(BaseSampler):
    """Samples a study's parameters jointly, with an evolution strategy.

    Conditional parameters, and the first trial, go to `independent_sampler`. Failed and pruned
    trials rank last. The search starts from the study's best trial, and again whenever it has
    converged. It heeds the constraints that trials set, which may be noisy. It is rebuilt from the
    study's trials, so processes that have equal arguments here carry on one search.

    Args:
        strategy: Defaults to that of `jaxes.minimize`.
        sigma0: The initial step size, as a share of each range.
        seed: Makes a sequential study repeatable.
        independent_sampler: Defaults to Optuna's `RandomSampler`.
        devices: Where the strategy computes; by default on the CPU.
    """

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
        self._seed = seed
        self._independent = independent_sampler or RandomSampler(seed)
        self._searches: dict[tuple, Search] = {}
        self._reported: set[str] = set()
        self._lock = threading.Lock()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        _check_one_objective(study)
        trials, fixed = study.get_trials(deepcopy=False), _fixed(trial)
        return {
            name: d
            for name, d in intersection_search_space(trials).items()
            if not d.single() and name not in fixed and not _too_many(d)
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        _check_one_objective(study)
        space = {
            name: Choices(d) if isinstance(d, CategoricalDistribution) else d
            for name, d in search_space.items()
        }
        if not space:
            return {}
        trials = study.get_trials(deepcopy=False)
        running = [t for t in trials if t.state == TrialState.RUNNING and t.number != trial.number]
        finished = [t for t in trials if t.state.is_finished()]
        finished.sort(key=lambda t: (t.datetime_complete, t.number))
        with self._lock:
            search = self._search_of(study, space, _fixed(trial), running, finished)
            return {} if search is None else search.lend(trial.number, running, finished)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        _check_one_objective(study)
        if param_name not in self._reported and any(
            t.datetime_complete
            and t.datetime_complete < (trial.datetime_start or t.datetime_complete)
            for t in study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        ):
            self._reported.add(param_name)
            _logger.warning(
                "jaxes searches only the parameters that every trial has. %r is left to %s.",
                param_name,
                type(self._independent).__name__,
            )
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """The search's key stays, since every worker must draw the same points."""
        self._independent.reseed_rng()

    def _search_of(
        self, study: Study, space: dict, fixed: list[str], running: list, finished: list
    ) -> Search | None:
        """It began at a trial that was the best of its time: the first whose points were taken."""
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        records = _records(finished, sign)
        if not records:
            return None
        # Under Hyperband each bracket sees its own trials, and so has a search of its own.
        limits = tuple(sorted({name for trial in finished for name in constraints_of(trial)}))
        name = study.study_name, records[0].datetime_complete, tuple(space.items()), limits
        search = self._searches.get(name)
        if search is not None and search.num_rounds:
            search.catch_up(finished)
            return search
        seed = zlib.crc32(study.study_name.encode()) if self._seed is None else self._seed
        part = [zlib.crc32(name.encode()) for name in fixed]  # each such part has its own draws
        for anchor in records:
            start = functools.partial(self._start, space, limits, [seed, anchor.number, *part])
            search = self._searches[name] = Search(start, space, limits, anchor, sign)
            search.catch_up(finished)
            if search.has_begun(running):
                break
        return search

    def _start(
        self, space: dict, limits: tuple, seeds: list[int], x0: list[float], run: int
    ) -> Optimizer:
        key = int(np.random.default_rng([*seeds, run]).integers(2**31))
        options = space_options(space, self._sigma0)
        options |= {"has_aux": True, "aux_constraints": _as_given} if limits else {}
        return Optimizer(x0, self._strategy, key=key, devices=self._devices, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_searches", "_devices")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults: dict[str, Any] = {"_seed": None, "_devices": None, "_searches": {}}
        defaults["_reported"] = set()
        vars(self).update(defaults | {k: v for k, v in state.items() if k != "_search"})
        self._lock = threading.Lock()


def _records(finished: list[FrozenTrial], sign: float) -> list[FrozenTrial]:
    """The first complete trial, and each that was better than all before it."""
    records: list[FrozenTrial] = []
    for trial in finished:
        if trial.state == TrialState.COMPLETE and (
            not records or standing(trial, sign) < standing(records[-1], sign)
        ):
            records.append(trial)
    return records


def _as_given(aux: np.ndarray) -> np.ndarray:
    return aux


def _too_many(d: BaseDistribution) -> bool:
    return isinstance(d, CategoricalDistribution) and len(d.choices) > MAX_CATEGORIES


def _fixed(trial: FrozenTrial) -> list[str]:
    """The parameters that `enqueue_trial` has set."""
    return sorted(trial.system_attrs.get("fixed_params", ()))


def _check_one_objective(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            "If the study is being used for multi-objective optimization, jaxes's Sampler cannot "
            "be used. Combine the objectives into one."
        )
