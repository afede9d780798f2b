"""Where the default changes from NoisyCMA to DiagonalES: both, over the dimension and budget."""

import numpy as np

import jaxes
from benchmarks.tables import publish

DIMENSIONS, BUDGETS, SEEDS = (25, 50, 100, 200), (10**4, 10**5, 10**6), 4


def regrets(es: jaxes.Strategy, n: int) -> np.ndarray:
    """On a rotated ellipsoid of condition 1,000 in unit noise, whose correlations C can learn."""
    noise = jaxes.problems.AdditiveNoise(1.0)
    bowl = jaxes.problems.ellipsoid(n, condition=1e3, rotation=0, noise=noise)
    runs = jaxes.sweep(bowl, np.ones(n), es, num_runs=SEEDS, max_evals=BUDGETS[-1], progress=False)
    at = np.searchsorted(runs.history["num_evals"][0], BUDGETS)
    return np.median(runs.history["regret"][:, at], axis=0)


def main() -> None:
    rows = []
    for n in DIMENSIONS:
        both = zip(regrets(jaxes.NoisyCMA(), n), regrets(jaxes.DiagonalES(), n), strict=True)
        rows.append([n, *(f"{full:.2g} / {diagonal:.2g}" for full, diagonal in both)])
    publish("dimension", ["N", *(f"{budget:,} evaluations" for budget in BUDGETS)], rows)


if __name__ == "__main__":
    main()
