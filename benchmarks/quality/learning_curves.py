"""The README's picture: a task that the default wins and one that it loses, with shared keys."""

import numpy as np

from benchmarks.ledger import measure_all
from benchmarks.peers import evosax
from benchmarks.problems.networks import task
from benchmarks.quality.networks import best_peer, curve
from benchmarks.tables import publish

TASKS, SEEDS, WORKERS = {"Pendulum": 25, "digits, small": 24}, 8, 2  # the stops divide the budget


def main() -> None:
    rows = []
    for name, stops in TASKS.items():
        (method, rate), _ = best_peer(name, True, SEEDS, WORKERS)
        own = [(name, True, seed) for seed in range(SEEDS)]
        found = measure_all("learning_curves", curve, own, WORKERS, lambda _: True)
        evals, ours = np.swapaxes([found[case] for case in own], 0, 1)
        cases = [(method, rate, True, name, seed, stops) for seed in range(SEEDS)]
        found = measure_all("learning_curves", evosax.scores, cases, WORKERS)
        theirs = np.c_[ours[:, 0], [found[case] for case in cases]]  # both start at x0
        part = task(name).budget // evosax.POPULATION // stops * evosax.POPULATION
        curves = {"jaxes": (evals[0], ours), method: (part * np.arange(stops + 1), theirs)}
        for label, (spent, scores) in curves.items():
            quartiles = np.quantile(scores, [0.25, 0.5, 0.75], axis=0).T
            for count, three in zip(spent, quartiles, strict=True):
                rows.append([name, label, int(count), *(f"{score:.4g}" for score in three)])
    header = ["task", "method", "evaluations", "lower quartile", "median", "upper quartile"]
    publish("learning_curves", header, rows)


if __name__ == "__main__":
    main()
