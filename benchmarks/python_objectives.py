"""How busy a sweep keeps its workers, and the Optuna sampler beside Optuna's own (extra: bench)."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optuna

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.timing import print_table
from jaxes.integrations.optuna import Sampler

WORKERS, TRIALS, SEEDS = 8, 300, 9
SAMPLERS = {
    "jaxes": Sampler,
    "CmaEsSampler": optuna.samplers.CmaEsSampler,
    "TPESampler": optuna.samplers.TPESampler,
}


def busy_share(strategy: jaxes.Strategy) -> float:
    """From the first call's start to the last one's end. Calls sleep for 20 to 200 ms."""
    spans, rng = [], np.random.default_rng(0)

    def sleeper(x: np.ndarray) -> float:
        began = time.perf_counter()
        time.sleep(0.02 * 10 ** rng.random())
        spans.append((began, time.perf_counter()))
        return x @ x

    with ThreadPoolExecutor(WORKERS) as pool:
        options = {"num_runs": WORKERS, "max_evals": 120, "jit": False, "workers": pool}
        jaxes.sweep(sleeper, np.ones(5), strategy, progress=False, **options)
    return np.diff(spans).sum() / WORKERS / np.ptp(spans)


def regrets(sampler: str, seed: int) -> tuple[float, float]:
    """Of the study's best trial, and of the mean of its last 20, on a 5-D bowl in unit noise."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng, study = (
        np.random.default_rng(seed),
        optuna.create_study(sampler=SAMPLERS[sampler](seed=seed)),
    )

    def objective(trial: optuna.Trial) -> float:
        return sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(5)) + rng.normal()

    study.optimize(objective, n_trials=TRIALS)
    late = np.mean([list(trial.params.values()) for trial in study.trials[-20:]], axis=0)
    best = np.array(list(study.best_params.values()))
    return float(np.sum((best - 1) ** 2)), float(np.sum((late - 1) ** 2))


def main() -> None:
    for strategy in (jaxes.NoisyCMA(), jaxes.OnePlusOne()):
        print(f"{type(strategy).__name__}: workers busy {busy_share(strategy):.0%} of the time")
    cases = [(name, seed) for name in SAMPLERS for seed in range(SEEDS)]
    known = measure_all("optuna", regrets, cases, 2, lambda case: case[0] == "jaxes")
    rows = [
        [name, *np.median([known[name, seed] for seed in range(SEEDS)], axis=0).round(2)]
        for name in SAMPLERS
    ]
    print_table(["median regret", "of the best trial", "of the mean of the last 20"], rows)


if __name__ == "__main__":
    main()
