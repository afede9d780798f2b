"""Optuna's tree-structured Parzen estimator."""

from collections.abc import Callable

import numpy as np

from benchmarks.problems.expensive_noise import BOX


def tpe(fn: Callable, n: int, budget: int, seed: int) -> np.ndarray:
    """Its answer is the mean of its ten best trials, which beats the luckiest one."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))
    study.optimize(
        lambda trial: fn(np.array([trial.suggest_float(f"x{i}", -BOX, BOX) for i in range(n)])),
        budget,
    )
    best = sorted(study.trials, key=lambda trial: trial.value)[:10]
    return np.mean([list(trial.params.values()) for trial in best], axis=0)
