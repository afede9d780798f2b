"""Objectives that give one win or loss, or one count, beside peers (extra: bench)."""

import argparse
import itertools

import numpy as np
from scipy.stats import gmean

from benchmarks.ledger import measure_all
from benchmarks.peers.noisy import solve
from benchmarks.problems.games import MEANS, problem
from benchmarks.tables import publish

PEERS = ("LRA-CMA-ES", "pycma UH", "SPSA")
DIMENSIONS, BUDGET, SIGMA0 = (2, 5, 10, 20), 10_000, 1.0


def regrets(method: str, kind: str, n: int, seed: int) -> tuple[float, float]:
    """Of the answer, and of x0."""
    (objective, regret), x0 = problem(kind, n, seed), np.zeros(n)
    return regret(solve(method, objective, x0, SIGMA0, BUDGET, seed)), regret(x0)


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
    publish("games", ["median regret", "N", *seeds], rows)


if __name__ == "__main__":
    main()
