"""Where the default changes from NoisyCMA to DiagonalES: both, over the dimension."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

import jaxes
from benchmarks.quality.network_tasks import SIGMA0, classifier
from benchmarks.timing import print_table

BUDGET, SEEDS = 20_000, 5


def cell(fn: Callable, x0: Array, score: Callable, sigma0: float) -> str:
    options = {"num_runs": SEEDS, "sigma0": sigma0, "max_evals": BUDGET, "progress": False}
    full, diagonal = (
        np.median(jax.vmap(score)(jaxes.sweep(fn, x0, es, **options).x))
        for es in (jaxes.NoisyCMA(), jaxes.DiagonalES())
    )
    return f"{full:.2g} / {diagonal:.2g}"


def main() -> None:
    rows = []
    for hidden in (2, 4, 6, 12):
        wine = classifier("wine", [(13, hidden), (hidden, 3)], BUDGET)
        n = len(wine.x0(0))
        noise = jaxes.problems.AdditiveNoise(1.0)
        bowl = jaxes.problems.ellipsoid(n, condition=1e3, rotation=0, noise=noise)
        network = cell(wine.cost, wine.x0(0), wine.score, SIGMA0)
        rows.append([n, network, cell(bowl, np.ones(n), bowl.regret, 1.0)])
    print_table(["N", "wine classifier", "rotated ellipsoid"], rows)


if __name__ == "__main__":
    main()
