"""Runs a strategy as an Optuna sampler.

This module implements Optuna's interface, and finds the search to which a trial belongs. The search
itself is in `optuna_search`, and the conversions of parameters are in `optuna_space`.
"""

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

from jaxes.integrations.optuna_search import Search, constraints_of, standing
from jaxes.integrations.optuna_space import Choices, dimension_of, space_options
from jaxes.run.host.optimizer import Optimizer
from jaxes.space.scales import MAX_CATEGORIES
from jaxes.strategies.base import Strategy
from jaxes.strategies.default import default_strategy

__all__ = ["Sampler"]

_logger = logging.getLogger(__name__)


class Sampler(BaseSampler):
    """Samples a study's parameters jointly, with an evolution strategy.

    The first trial is left to `independent_sampler`, and so are conditional parameters. The search
    starts from the study's best trial, and does so again whenever it has converged. A pruned
    trial ranks by the last value that it has reported, and a failed one ranks last. The search
    obeys the constraints that trials set, which may be noisy.

    The search is rebuilt from the study's trials, and nothing else is stored. So several processes
    carry on one search, if their samplers have equal arguments.

    A trial that finds every point of the round taken gets a spare point, of which the strategy
    learns nothing. If a round's worth of later trials overtake a trial, its point is handed out
    again. Some trials repeat a point on purpose, to measure the noise. Each bracket of
    `HyperbandPruner` has its own search, and so do trials for which `enqueue_trial` fixes some
    parameters. A constraint that first appears late starts a new search.

    Args:
        strategy: The strategy. The default is that of `jaxes.minimize`. Unless it has a
            `population_size` or a `batch_size`, its rounds grow to cover the trials in flight.
        sigma0: The initial step size, as a share of each parameter's range.
        seed: A seed that makes a sequential study repeatable. By default the search takes its seed
            from the study's name.
        independent_sampler: The sampler for what the search leaves out. The default is Optuna's
            `RandomSampler`.
        devices: Where the strategy computes. The default is the CPU.

    Examples:
        >>> import jaxes, optuna
        >>> study = optuna.create_study(sampler=Sampler(jaxes.CMSA(), seed=0))
        >>> study.optimize(lambda trial: trial.suggest_float("x", -1, 1) ** 2, n_trials=5)
        >>> len(study.trials)
        5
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
        self._strategy = strategy
        self._sigma0 = sigma0
        self._devices = devices
        self._seed = seed
        self._independent = independent_sampler or RandomSampler(seed)
        self._searches: dict[tuple, Search] = {}  # A cache, which can be rebuilt from the trials.
        self._reported: set[str] = set()  # The parameters that the log has warned of.
        self._lock = threading.Lock()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Return the parameters to search jointly, which are those that all complete trials have.

        A parameter is left out if it has only one value, if `enqueue_trial` has fixed it for this
        trial, or if it has more categories than jaxes can search.
        """
        _check_one_objective(study)
        trials = study.get_trials(deepcopy=False)
        fixed = _fixed_names(trial)
        return {
            name: d
            for name, d in intersection_search_space(trials).items()
            if not d.single() and name not in fixed and not _has_too_many_categories(d)
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Bring the search up to date with the finished trials, and return a point for `trial`."""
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
            search = self._search_of(study, space, _fixed_names(trial), running, finished)
            return {} if search is None else search.lend(trial.number, running, finished)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Let `independent_sampler` draw a parameter that the search does not cover.

        The log says so once for each parameter. It stays silent for a trial that began before any
        other was complete, since no search can exist by then.
        """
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
        """Reseed only `independent_sampler`, since all workers must draw the same search points."""
        self._independent.reseed_rng()

    def _search_of(
        self, study: Study, space: dict, fixed: list[str], running: list, finished: list
    ) -> Search | None:
        """Return the up-to-date search over `space`, or None if no trial is complete yet.

        A search starts from its *anchor*, the trial that was the best when the search began. The
        study does not store which one that was. So each trial that was once the best is tried, in
        order, until one gives a search whose points other trials have taken. If none does, the
        search begins now, from the best trial.
        """
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        anchors = _successive_bests(finished, sign)
        if not anchors:
            return None
        constraints = tuple(sorted({name for trial in finished for name in constraints_of(trial)}))
        # Under Hyperband each bracket sees only its own trials, and so has a search of its own. The
        # time of the first complete trial tells the brackets apart.
        identity = study.study_name, anchors[0].datetime_complete, tuple(space.items()), constraints
        search = self._searches.get(identity)
        if search is not None and search.num_rounds:  # After a whole round, the anchor is settled.
            search.catch_up(finished)
            return search
        seed = zlib.crc32(study.study_name.encode()) if self._seed is None else self._seed
        # Trials that fix different parameters have different searches, each with its own draws.
        fixed_seeds = [zlib.crc32(name.encode()) for name in fixed]
        n = dimension_of(space)
        strategy_for = functools.partial((self._strategy or default_strategy(n))._for_parallel, n=n)
        for anchor in anchors:
            seeds = [seed, anchor.number, *fixed_seeds]
            start = functools.partial(self._start, space, constraints, seeds)
            search = Search(start, strategy_for, space, constraints, anchor, sign)
            self._searches[identity] = search
            search.catch_up(finished)
            if search.has_begun(running):
                break
        return search

    def _start(
        self,
        space: dict,
        constraints: tuple,
        seeds: list[int],
        x0: list,
        run: int,
        strategy: Strategy,
    ) -> Optimizer:
        """Return the optimizer for a search's run of number `run`, which starts at `x0`."""
        key = int(np.random.default_rng([*seeds, run]).integers(2**31))
        options = space_options(space, self._sigma0)
        options |= {"has_aux": True, "aux_constraints": _as_given} if constraints else {}
        options["final_check"] = False  # A study takes its answer from its own trials.
        return Optimizer(x0, strategy, key=key, devices=self._devices, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_searches", "_devices")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The defaults stand for what `__getstate__` leaves out, and for what older pickles lack.
        defaults: dict[str, Any] = {"_seed": None, "_devices": None, "_searches": {}}
        defaults["_reported"] = set()
        vars(self).update(defaults | {k: v for k, v in state.items() if k != "_search"})
        self._lock = threading.Lock()


def _successive_bests(finished: list[FrozenTrial], sign: float) -> list[FrozenTrial]:
    """Return the first complete trial, and each later one that was better than all before it."""
    bests: list[FrozenTrial] = []
    for trial in finished:
        if trial.state == TrialState.COMPLETE and (
            not bests or standing(trial, sign) < standing(bests[-1], sign)
        ):
            bests.append(trial)
    return bests


def _as_given(aux: np.ndarray) -> np.ndarray:
    """Serve as `aux_constraints` where the side results already are the constraints' values."""
    return aux


def _has_too_many_categories(d: BaseDistribution) -> bool:
    return isinstance(d, CategoricalDistribution) and len(d.choices) > MAX_CATEGORIES


def _fixed_names(trial: FrozenTrial) -> list[str]:
    """Return the names of the parameters that `enqueue_trial` has set for this trial."""
    return sorted(trial.system_attrs.get("fixed_params", ()))


def _check_one_objective(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            "If the study is being used for multi-objective optimization, jaxes's Sampler cannot "
            "be used. Combine the objectives into one."
        )
