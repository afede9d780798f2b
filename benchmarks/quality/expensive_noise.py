"""SurrogateCMA under noise, with 50·N and 200·N evaluations in a box of ±5, beside peers."""

import argparse
import functools
import itertools
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import optuna, pybads
from benchmarks.problems import coco
from benchmarks.problems.expensive_noise import BOX, DEVELOPMENT, HELD_OUT, QUADRATICS, problem
from benchmarks.tables import publish

OURS = {
    "SurrogateCMA": jaxes.SurrogateCMA,
    "batches of 8": functools.partial(jaxes.SurrogateCMA, batch_size=8),
    "NoisyCMA": jaxes.NoisyCMA,
}


def ours(kind: Callable, fn: Callable, n: int, budget: int, seed: int) -> np.ndarray:
    options = {"sigma0": coco.SIGMA0, "bounds": (-BOX, BOX), "key": seed, "progress": False}
    return jaxes.minimize(fn, np.zeros(n), kind(), max_evals=budget, jit=False, **options).x


METHODS = {name: functools.partial(ours, kind) for name, kind in OURS.items()}
METHODS |= {"PyBADS": pybads.solve, "TPE": optuna.tpe}


def measure(method: str, name: str, n: int, each: int, seed: int) -> tuple[float, float]:
    """The regret, and the processor's seconds for each evaluation after the first few."""
    warnings.simplefilter("ignore")
    (objective, regret), times = problem(name, n, seed), []
    x = METHODS[method](
        lambda x: times.append(time.process_time()) or objective(x), n, each * n, seed
    )
    return max(float(regret(x)), coco.FLOOR), float(np.mean(np.diff(times[16:])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 6, 12])
    parser.add_argument("--budgets", type=int, nargs="+", default=[50, 200], help="times N")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["SurrogateCMA", "PyBADS"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=3)
    parser.add_argument("--problems", nargs="+", default=DEVELOPMENT + HELD_OUT)
    options = parser.parse_args()
    seeds = {m: options.seeds if m in OURS else options.peer_seeds for m in options.methods}
    cells = list(itertools.product(options.dims, options.budgets, options.problems))
    cases = [(m, p, n, b, s) for n, b, p in cells for m in seeds for s in range(seeds[m])]
    known = measure_all("expensive_noise", measure, cases, 2, lambda case: case[0] in OURS)
    found = {
        m: [[known[m, p, n, b, s] for s in range(seeds[m])] for n, b, p in cells] for m in seeds
    }
    medians = {m: np.median(found[m], axis=1) for m in seeds}
    rows = [[*cell, *(f"{medians[m][i, 0]:.2g}" for m in seeds)] for i, cell in enumerate(cells)]
    rows.append(["geometric mean", "", "", *(f"{gmean(medians[m][:, 0]):.2g}" for m in seeds)])
    row = ["ms an evaluation", "", "", *(f"{1e3 * gmean(medians[m][:, 1]):.2g}" for m in seeds)]
    rows.append(row)
    publish("expensive_noise", ["N", "budget over N", "problem", *seeds], rows)
    if "PyBADS" in seeds:
        leads, names = (
            medians["PyBADS"][:, 0] / medians["SurrogateCMA"][:, 0],
            [c[2] for c in cells],
        )
        for part, shape in itertools.product((DEVELOPMENT, HELD_OUT), (True, False)):
            some = [name for name in part if (name in QUADRATICS) == shape]
            if len(own := leads[np.isin(names, some)]):
                print(
                    f"PyBADS over SurrogateCMA on {some}: {gmean(own):.2g}, least {own.min():.2g}"
                )


if __name__ == "__main__":
    main()
