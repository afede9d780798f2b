"""SurrogateCMA under noise, with 50·N and 200·N evaluations in a box of ±5, beside peers.

The first four problems have unit Gaussian noise, and served the design. The others are bbob-noisy's
functions with moderate noise, and did not.
"""

import argparse
import functools
import itertools
import logging
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks import noisy_problems as family
from benchmarks.ledger import measure_all
from benchmarks.quality import coco
from benchmarks.timing import print_table

DEVELOPMENT = ("sphere", "mild ellipsoid", "Rosenbrock", "asymmetric")
HELD_OUT = ("f101", "f103", "f104", "f105")
BOX = 5.0
OURS = {
    "SurrogateCMA": jaxes.SurrogateCMA,
    "batches of 8": functools.partial(jaxes.SurrogateCMA, batch_size=8),
    "NoisyCMA": jaxes.NoisyCMA,
}


def problem(name: str, n: int, seed: int) -> tuple[Callable, Callable]:
    """The noisy objective and the regret."""
    if name in HELD_OUT:
        from cma import bbobbenchmarks

        np.random.seed(seed)  # pycma's version has every dimension, and draws its noise from here
        function, least = bbobbenchmarks.instantiate(int(name[1:]), 11 + seed)
        return function, lambda x: function._evalfull(x)[1] - least
    (rotation, shift), rng = family.placement(n), np.random.default_rng(seed)

    def regret(x: np.ndarray) -> float:
        y = (x - shift) @ rotation
        mild = name == "mild ellipsoid"
        return np.geomspace(1, 100, n) @ y**2 if mild else family.SHAPES[name](np, y)

    return lambda x: regret(x) + rng.normal(), regret


def ours(kind: Callable, fn: Callable, n: int, budget: int, seed: int) -> np.ndarray:
    options = {"sigma0": family.SIGMA0, "bounds": (-BOX, BOX), "key": seed, "progress": False}
    return jaxes.minimize(fn, np.zeros(n), kind(), max_evals=budget, jit=False, **options).x


def bads(fn: Callable, n: int, budget: int, seed: int) -> np.ndarray:
    """It is told that there is noise, and that the optimum plausibly lies in ±4."""
    from pybads import BADS

    logging.disable(logging.WARNING)
    options = {"uncertainty_handling": True, "max_fun_evals": budget, "random_seed": seed}
    sides = (np.full(n, side) for side in (-BOX, BOX, 1 - BOX, BOX - 1))
    search = BADS(
        lambda x: float(fn(np.ravel(x))), np.zeros(n), *sides, options=options | {"display": "off"}
    )
    return np.ravel(search.optimize()["x"])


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


METHODS = {name: functools.partial(ours, kind) for name, kind in OURS.items()}
METHODS |= {"PyBADS": bads, "TPE": tpe}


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
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=1)
    options = parser.parse_args()
    seeds = {m: options.seeds if m in OURS else options.peer_seeds for m in options.methods}
    cells = list(itertools.product(options.dims, options.budgets, DEVELOPMENT + HELD_OUT))
    cases = [(m, p, n, b, s) for n, b, p in cells for m in seeds for s in range(seeds[m])]
    known = measure_all("expensive_noise", measure, cases, 2, lambda case: case[0] in OURS)
    medians = {
        m: np.array(
            [np.median([known[m, p, n, b, s] for s in range(count)], 0) for n, b, p in cells]
        )
        for m, count in seeds.items()
    }
    rows = [[*cell, *(f"{medians[m][i, 0]:.2g}" for m in seeds)] for i, cell in enumerate(cells)]
    rows.append(["geometric mean", "", "", *(f"{gmean(medians[m][:, 0]):.2g}" for m in seeds)])
    rows.append(
        ["ms an evaluation", "", "", *(f"{1e3 * gmean(medians[m][:, 1]):.2g}" for m in seeds)]
    )
    print_table(["N", "budget over N", "problem", *seeds], rows)
    rivals = np.min([medians[m][:, 0] for m in ("PyBADS", "NoisyCMA") if m in seeds], axis=0)
    gains, seen = (
        rivals / medians["SurrogateCMA"][:, 0],
        np.isin([c[2] for c in cells], DEVELOPMENT),
    )
    print(f"best rival over SurrogateCMA: {gmean(gains):.2g}, with {np.sum(gains < 1)} losses")
    print(f"development {gmean(gains[seen]):.2g}, held out {gmean(gains[~seen]):.2g}")


if __name__ == "__main__":
    main()
