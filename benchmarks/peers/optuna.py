"""Optuna's tree-structured Parzen estimator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import mode

from benchmarks.problems.expensive_noise import BOX


def _study(seed: int) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    return optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))


def tpe(fn: Callable, n: int, budget: int, seed: int) -> np.ndarray:
    """Its answer is the mean of its ten best trials, which beats the luckiest one."""
    study = _study(seed)
    study.optimize(
        lambda trial: fn(np.array([trial.suggest_float(f"x{i}", -BOX, BOX) for i in range(n)])),
        budget,
    )
    best = sorted(study.trials, key=lambda trial: trial.value)[:10]
    return np.mean([list(trial.params.values()) for trial in best], axis=0)


def with_categories(
    fn: Callable, x0: np.ndarray, sigma0: float, stops: list[int], seed: int, **space: Any
) -> list:
    """At each stop its best trial, and the middle of its ten best with their commonest choices."""
    kinds = list(zip(*space["bounds"], space["integrality"], space["categorical"], strict=True))

    def suggest(trial: Any, name: str, low: float, high: float, whole: bool, chosen: bool) -> float:
        if chosen:
            return trial.suggest_categorical(name, range(int(high) + 1))
        return trial.suggest_float(name, low, high, step=1 if whole else None)

    def value(trial: Any) -> float:
        return fn(np.array([[suggest(trial, str(i), *kind) for i, kind in enumerate(kinds)]]))[0]

    study, answers = _study(seed), []
    study.enqueue_trial({str(i): x for i, x in enumerate(x0)})
    for stop in stops:
        study.optimize(value, stop - len(study.trials))
        trials = sorted(study.trials, key=lambda trial: trial.value)[:10]
        best = np.array([list(trial.params.values()) for trial in trials], float)
        answers.append([best[0], np.where(space["integrality"], mode(best).mode, best.mean(0))])
    return answers
