"""The Optuna sampler beside Optuna's own (extra: bench)."""

import numpy as np
import optuna

from benchmarks.ledger import measure_all
from benchmarks.tables import publish
from jaxes.integrations.optuna import Sampler

TRIALS, SEEDS = 300, 9
SAMPLERS = {
    "jaxes": Sampler,
    "CmaEsSampler": optuna.samplers.CmaEsSampler,
    "TPESampler": optuna.samplers.TPESampler,
}


def regrets(sampler: str, seed: int) -> tuple[float, float]:
    """Of the study's best trial, and of the mean of its last 20, on a 5-D bowl in unit noise."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng = np.random.default_rng(seed)
    study = optuna.create_study(sampler=SAMPLERS[sampler](seed=seed))

    def objective(trial: optuna.Trial) -> float:
        return sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(5)) + rng.normal()

    study.optimize(objective, n_trials=TRIALS)
    late = np.mean([list(trial.params.values()) for trial in study.trials[-20:]], axis=0)
    best = np.array(list(study.best_params.values()))
    return float(np.sum((best - 1) ** 2)), float(np.sum((late - 1) ** 2))


def main() -> None:
    cases = [(name, seed) for name in SAMPLERS for seed in range(SEEDS)]
    known = measure_all("optuna", regrets, cases, 2, lambda case: case[0] == "jaxes")
    medians = {m: np.median([known[m, seed] for seed in range(SEEDS)], axis=0) for m in SAMPLERS}
    rows = [[name, *own.round(2)] for name, own in medians.items()]
    publish("sampler", ["median regret", "of the best trial", "of the mean of the last 20"], rows)


if __name__ == "__main__":
    main()
