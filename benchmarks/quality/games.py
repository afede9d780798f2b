"""Objectives that give one win or loss, or one count, beside peers (extra: bench)."""

import argparse
import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import expit
from scipy.stats import gmean

from benchmarks.ledger import measure_all
from benchmarks.noisy_peers import solve
from benchmarks.timing import print_table

PEERS = ("LRA-CMA-ES", "pycma UH", "SPSA")
DIMENSIONS, BUDGET, SIGMA0 = (2, 5, 10, 20), 10_000, 1.0
# The chance to lose, or the mean count, at q: the squared distance, which is 1 at the start.
MEANS: dict[str, Callable] = {
    "win or lose": lambda q: 0.8 - 0.7 * np.exp(-q),
    "mostly losses": lambda q: 1 - 0.5 * np.exp(-q),
    "rating": lambda q: expit(q - 0.5),
    "count": lambda q: 2 + 3 * q,
}


def regrets(method: str, kind: str, n: int, seed: int) -> tuple[float, float]:
    """Of the answer, and of x0. The bowl is rotated, and has the condition 4."""
    rng = np.random.default_rng([n, seed])
    rotation, scales = np.linalg.qr(rng.normal(size=(n, n)))[0], np.geomspace(1, 4, n)
    optimum = rng.choice([-1.0, 1.0], n) @ rotation.T

    def mean(x: np.ndarray) -> np.ndarray:
        return MEANS[kind](((x - optimum) @ rotation) ** 2 @ scales / scales.sum())

    def objective(x: np.ndarray) -> np.ndarray:
        if kind == "count":
            return 1.0 * rng.poisson(np.minimum(mean(x), 1e15))
        return 1.0 * (rng.random(np.shape(x)[:-1]) < mean(x))

    x = solve(method, objective, np.zeros(n), SIGMA0, BUDGET, seed)
    return float(mean(x) - mean(optimum)), float(mean(np.zeros(n)) - mean(optimum))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=5)
    options = parser.parse_args()
    seeds = {"NoisyCMA": options.seeds} | dict.fromkeys(PEERS, options.peer_seeds)
    cells = list(itertools.product(MEANS, DIMENSIONS))
    cases = [(m, *cell, seed) for cell in cells for m in seeds for seed in range(seeds[m])]
    known = measure_all("games", regrets, cases, 2, lambda case: case[0] not in PEERS)
    runs = {
        m: np.array([[known[m, *cell, seed] for seed in range(count)] for cell in cells])
        for m, count in seeds.items()
    }
    medians = {m: np.median(found[..., 0], axis=1) for m, found in runs.items()}
    rows = [[*cell, *(f"{v[i]:.2g}" for v in medians.values())] for i, cell in enumerate(cells)]
    rows.append(["geometric mean", "", *(f"{gmean(v):.2g}" for v in medians.values())])
    worse = (np.mean(found[..., 0] > found[..., 1]) for found in runs.values())
    rows.append(["runs worse than x0", "", *(f"{share:.1%}" for share in worse)])
    print_table(["median regret", "N", *seeds], rows)


if __name__ == "__main__":
    main()
