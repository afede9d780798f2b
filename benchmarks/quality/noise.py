"""The true regret of the recommendation after 10⁴·d noisy evaluations, beside peers.

It needs the extra `bench`. The peers take about three hours of processor time, once.
`--peers NoisyCMA1` compares with the algorithm of format version 1 instead, in minutes.
"""

import argparse
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers.nevergrad import check_replay
from benchmarks.peers.noisy import OURS, PEERS, solve
from benchmarks.problems import formulas
from benchmarks.problems.coco import FLOOR, bbob_noisy
from benchmarks.tables import publish
from jaxes.core.precision import enable_x64


def regret(method: str, suite: str, problem: str, d: int, seed: int) -> float:
    if suite == "development":
        objective, truth = formulas.numpy_problem(*problem.split(", "), d, seed)
    elif suite == "bbob-noisy":
        objective, truth = bbob_noisy(int(problem[1:]), d, seed + 1)
    else:
        from benchmarks.problems import pendulum  # it needs gymnax

        objective, truth = pendulum.numpy_problem(seed)
    x = solve(
        method,
        objective,
        np.zeros(d),
        1.0 if suite == "pendulum" else formulas.SIGMA0,
        10**4 * d,
        seed,
    )
    return max(float(truth(x)), FLOOR)


def development_sweep(
    names: list[str], d: int, seeds: int, strategy: jaxes.Strategy | None = None
) -> dict[str, jaxes.Result]:
    """NoisyCMA on all development problems, as one sweep."""
    shapes, noises = zip(*(name.split(", ") for name in names), strict=True)
    own = (
        np.repeat([list(formulas.SHAPES).index(shape) for shape in shapes], seeds),
        np.repeat(np.float32([formulas.NOISES[noise] for noise in noises]), seeds, axis=0),
    )
    options = {
        "sigma0": formulas.SIGMA0,
        "max_evals": 10**4 * d,
        "metrics": {"regret": formulas.jax_regret},
    }
    runs = jaxes.sweep(
        formulas.jax_objective,
        np.zeros(d),
        strategy,
        num_runs=len(own[0]),
        per_run_args=own,
        **options,
    )
    return {name: runs[i * seeds : (i + 1) * seeds] for i, name in enumerate(names)}


def without_noise(dims: Sequence[int], seeds: int) -> None:
    """NoisyCMA's median evaluations to the floor over CMA's, where there is one minimum to find."""
    shapes = [shape for shape in formulas.SHAPES if shape != "Rastrigin"]
    own = np.repeat([list(formulas.SHAPES).index(shape) for shape in shapes], seeds)

    def cost(strategy: jaxes.Strategy, d: int) -> np.ndarray:
        runs = jaxes.sweep(
            lambda x, shape: formulas.jax_regret(x, shape, None),
            np.zeros(d),
            strategy,
            num_runs=len(own),
            per_run_args=(own,),
            sigma0=formulas.SIGMA0,
            max_evals=10**4 * d,
            target=FLOOR,
        )
        spent = np.where(runs.status == jaxes.Status.TARGET_REACHED, runs.num_evals, np.inf)
        return np.median(spent.reshape(-1, seeds), axis=1)

    with enable_x64(True):
        rows = [[d, *(cost(jaxes.NoisyCMA(), d) / cost(jaxes.CMA(), d)).round(2)] for d in dims]
    publish("noise_free", ["d", *shapes], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--suite",
        choices=("development", "bbob-noisy", "pendulum", "noise-free"),
        default="development",
    )
    parser.add_argument("--dims", type=int, nargs="+")
    parser.add_argument("--peers", nargs="*", choices=[*PEERS, "NoisyCMA1"], default=list(PEERS))
    parser.add_argument("--seeds", type=int, default=15)
    parser.add_argument("--peer-seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    if options.suite == "noise-free":
        return without_noise(options.dims or (5, 10, 20), options.seeds)
    if "TBPSA" in options.peers:
        check_replay()
    suite, rows, gains = options.suite, [], []
    names, dims = {
        "development": (
            [", ".join(pair) for pair in itertools.product(formulas.SHAPES, formulas.NOISES)],
            (5, 10, 20),
        ),
        "bbob-noisy": ([f"f{number}" for number in range(101, 131)], (5, 10)),
        "pendulum": (["held-out cost"], (30,)),
    }[suite]
    seeds = dict.fromkeys(options.peers, options.peer_seeds) | {
        "NoisyCMA": 0 if suite == "development" else options.seeds
    }
    in_sweeps = {"NoisyCMA1"} & set(seeds) if suite == "development" else set()
    seeds |= dict.fromkeys(in_sweeps, 0)
    for d in options.dims or dims:
        cases = [
            (m, suite, name, d, seed) for m in seeds for seed in range(seeds[m]) for name in names
        ]
        known = measure_all(
            "noise_quality", regret, cases, options.workers, lambda case: case[0] == "NoisyCMA"
        )
        swept = development_sweep(names, d, options.seeds) if suite == "development" else {}
        others = {m: development_sweep(names, d, options.seeds, OURS[m]) for m in in_sweeps}
        for name in names:
            medians = {
                m: np.median([known[m, suite, name, d, seed] for seed in range(count)])
                for m, count in seeds.items()
                if count
            }
            for m, runs in others.items():
                medians[m] = max(np.median(runs[name].history["regret"][:, -1]), FLOOR)
            ours = medians.pop("NoisyCMA", None) or max(
                np.median(swept[name].history["regret"][:, -1]), FLOOR
            )
            slope = jaxes.plot.fit_slope(swept[name]).value if swept and ours > FLOOR else np.nan
            gains.append(min(medians.values(), default=np.nan) / ours)
            rows.append(
                [
                    name,
                    d,
                    f"{ours:.2g}",
                    f"{slope:.2f}",
                    *(f"{m:.2g}" for m in medians.values()),
                    f"{gains[-1]:.2g}",
                ]
            )
    publish(
        f"noise_{suite}",
        ["problem", "d", "NoisyCMA", "its slope", *options.peers, "best peer over ours"],
        rows,
    )
    print(f"best peer over ours: geometric mean {gmean(gains):.2f}, least {np.min(gains):.2g}")


if __name__ == "__main__":
    main()
