"""Optuna's tree-structured Parzen estimator, and its Gaussian process."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import mode

from benchmarks.problems.costly import Costly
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


def on_task(task: Costly, fn: Callable, seed: int, gp: bool = False) -> list[np.ndarray]:
    """Its best trial, and the mean of its ten best. The Gaussian process needs PyTorch."""
    import optuna

    (x0, *space), study = task.columns(), _study(seed)
    if gp:
        study.sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=not task.noisy)

    def suggest(trial: Any, name: str, low: float, high: float, log: bool, whole: bool) -> float:
        if whole:
            return trial.suggest_int(name, int(low), int(high), log=bool(log))
        return trial.suggest_float(name, low, high, log=bool(log))

    def value(trial: Any) -> float:
        kinds = enumerate(zip(*space, strict=True))
        return fn(np.array([suggest(trial, str(i), *kind) for i, kind in kinds], float))

    study.enqueue_trial({str(i): int(x) if space[-1][i] else x for i, x in enumerate(x0)})
    study.optimize(value, task.budget)
    trials = sorted((t for t in study.trials if t.value is not None), key=lambda t: t.value)[:10]
    best = np.array([list(trial.params.values()) for trial in trials], float)
    return [best[0], task.outward(task.inward(best).mean(axis=0))]
