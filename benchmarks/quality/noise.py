"""COCO's bbob-noisy: the true regret of the answer after 10⁴·d evaluations, beside peers."""

import argparse
import itertools
import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import cmaes, nevergrad, pycma
from benchmarks.problems import coco
from benchmarks.tables import publish

OURS, NAMES = "NoisyCMA", [f"f{number}" for number in range(101, 131)]
PEERS = {"LRA-CMA-ES": cmaes.noisy_lra, "pycma": pycma.noisy, "pycma UH": pycma.noisy_uh}
PEERS["TBPSA"] = nevergrad.noisy_tbpsa


def ours(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    optimizer = jaxes.Optimizer(x0, sigma0=sigma0, max_evals=budget, key=seed)
    while not optimizer.done:
        optimizer.tell(fn(optimizer.ask()))
    return optimizer.result.x


def regret(method: str, name: str, d: int, seed: int) -> float:
    warnings.simplefilter("ignore")
    objective, truth = coco.bbob_noisy(int(name[1:]), d, seed + 1)
    x = PEERS.get(method, ours)(objective, np.zeros(d), coco.SIGMA0, 10**4 * d, seed)
    return max(float(truth(x)), coco.FLOOR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    cells, methods = list(itertools.product(NAMES, options.dims)), [OURS, *PEERS]
    cases = [(m, *cell, seed) for cell in cells for m in methods for seed in range(options.seeds)]
    known = measure_all("noise_quality", regret, cases, 2, lambda case: case[0] == OURS)
    medians = np.median(np.reshape([known[c] for c in cases], (len(cells), len(methods), -1)), 2)
    table = np.c_[medians, medians[:, 1:].min(axis=1) / medians[:, 0]]
    rows = [[*cell, *(f"{v:.2g}" for v in row)] for cell, row in zip(cells, table, strict=True)]
    publish("noise_bbob-noisy", ["problem", "d", *methods, "best peer over ours"], rows)
    print(f"best peer over ours, geometric mean: {gmean(table[:, -1]):.2f}")


if __name__ == "__main__":
    main()
