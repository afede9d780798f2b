"""The default strategy on networks, beside the best of evosax's on each (extra: bench)."""

import argparse
import itertools

import numpy as np

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import evosax
from benchmarks.problems.networks import DEVELOPMENT, HELD_OUT, SIGMA0, task
from benchmarks.tables import publish

SETTINGS = [(method, rate) for method, rates in evosax.RATES.items() for rate in rates]


def curve(name: str, shared: bool, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The evaluations, and the score that the default would have ended with after each."""
    x0, cost, score, budget = task(name)
    options = {"sigma0": SIGMA0, "max_evals": budget, "key": seed, "share_keys": shared}
    result = jaxes.minimize(cost, x0(seed), metrics={"score": score}, progress=False, **options)
    return result.history["num_evals"], result.history["score"]


def best_peer(name: str, shared: bool, seeds: int, workers: int) -> tuple[tuple, float]:
    """The setting whose median score is the best, and that score."""
    cases = [(*setting, shared, name, i) for setting in SETTINGS for i in range(seeds)]
    known = measure_all("networks", evosax.score, cases, workers)
    medians = {s: np.median([known[*s, shared, name, i] for i in range(seeds)]) for s in SETTINGS}
    return min(medians.items(), key=lambda item: item[1])


def compare(names: list[str], shared: bool, seeds: int, workers: int) -> None:
    cases = list(itertools.product(names, [shared], range(seeds)))
    curves, rows = measure_all("networks", curve, cases, workers, lambda _: True), []
    for name in names:
        (method, rate), best = best_peer(name, shared, seeds, workers)
        evals, scores = np.median([curves[name, shared, i] for i in range(seeds)], axis=0)
        start, ours, reached = scores[0], scores[-1], evals[scores <= best] / evals[-1]
        peer = f"{best:.4g}, {method}" + (f" at {rate}" if len(evosax.RATES[method]) > 1 else "")
        size, gain = len(task(name).x0(0)), (start - ours) / (start - best)
        needed = f"{reached[0]:.0%}" if len(reached) else "more"
        sizes = f"{size:,}", f"{evals[-1]:,.0f}"
        rows.append([name, *sizes, f"{start:.3g}", peer, f"{ours:.4g}", f"{gain:.1%}", needed])
    header = [f"share_keys={shared}", "N", "evaluations", "x0", "best peer", "jaxes"]
    publish(
        f"networks_{'shared' if shared else 'own'}_keys",
        [*header, "of its gain", "evaluations to its score"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(DEVELOPMENT | HELD_OUT)
    parser.add_argument("--tasks", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    for shared in (True, False):
        compare(options.tasks, shared, options.seeds, options.workers)


if __name__ == "__main__":
    main()
