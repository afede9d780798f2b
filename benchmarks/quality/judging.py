"""How often the intervals of `assess` and `best_of` hold, and how often a race finds the best."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

import jaxes
from benchmarks.tables import publish

TRIALS, FIELD, RACE_EVALS = 1000, 64, 64 * 100
LEVELS = np.linspace(0.2, 0.9, FIELD)  # the answers' true values
# The quantile function of a value with a given mean.
NOISES: dict[str, Callable] = {
    "Gaussian": lambda mean, u: mean + 0.4 * stats.norm.ppf(u),
    "log-normal": lambda mean, u: mean * np.exp(stats.norm.ppf(u) - 0.5),
    "0 or 1": lambda mean, u: 1.0 * (u < mean),
}


def objective(noise: Callable) -> Callable:
    """Its noise differs from point to point under one key, so that sharing keys gains nothing."""

    def values(x: np.ndarray, key: jax.Array) -> np.ndarray:
        rng = np.random.default_rng([*np.asarray(key)[0], int(1e6 * x[0, 0])])
        return noise(x[:, 0], rng.uniform(size=len(x)))

    return values


def main() -> None:
    runs = jaxes.sweep(np.sum, np.ones(1), num_runs=FIELD, max_evals=1, jit=False)
    runs, rng, rows = dataclasses.replace(runs, x=LEVELS[:, None]), np.random.default_rng(0), []
    for name, noise in NOISES.items():
        fn, hits = objective(noise), []
        for trial in range(TRIALS):
            options = {"key": jax.random.PRNGKey(trial), "jit": False, "batched": True}
            plain = jaxes.assess(fn, LEVELS[:1], num_evals=100, **options)
            index, raced = jaxes.best_of(fn, runs, max_evals=RACE_EVALS, **options)
            even = noise(LEVELS, rng.uniform(size=(RACE_EVALS // FIELD, FIELD))).mean(axis=0)
            covered = plain.low <= LEVELS[0] <= plain.high, raced.low <= LEVELS[index] <= raced.high
            hits.append([*covered, index == 0, np.argmin(even + 1e-9 * rng.random(FIELD)) == 0])
        rows.append([name, *(f"{share:.1%}" for share in np.mean(hits, axis=0))])
    covers = "covers, 100 evaluations", "covers the winner"
    header = ["noise", *covers, "race is right", "even split"]
    publish("judging", header, rows)


if __name__ == "__main__":
    main()
