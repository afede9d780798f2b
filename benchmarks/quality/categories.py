"""The scoreboard's stored runs with categories, beside CatCMAwM and Optuna's TPE.

TPE takes minutes for a run of the whole budget, so it meets only the first reading.
"""

import itertools

import numpy as np
from scipy.stats import gmean

from benchmarks import ledger
from benchmarks.scoreboard import runs
from benchmarks.scoreboard.__main__ import STORE
from benchmarks.scoreboard.board import Board
from benchmarks.scoreboard.families import FAMILIES, task
from benchmarks.tables import publish

_SEEDS = 4
STOPS = 300, 3000


def tpe(name: str, seed: int) -> float:
    answers = runs.peer_answers("TPE", task(name), None, False, [STOPS[0]], seed, 1)
    return float(runs.scores_of(name, answers).min())


def main() -> None:
    names, rows = list(FAMILIES["categories"]), []
    known = ledger.measure_all("categories", tpe, itertools.product(names, range(_SEEDS)), 1)
    stored = ledger.read(STORE)
    board = Board({(name, False): stored["default", name, False] for name in names}, {}, 1)
    ours, theirs = board.gaps(board.ours), board.gaps(board.peers["CatCMAwM"])
    for noisy, stop in itertools.product((False, True), (0, 1)):
        ratios = []
        for name in (name for name in names if name.endswith("noisy") == noisy):
            gaps = [ours[name, False][..., stop], theirs[name, False][..., stop]]
            gaps.append(board.scales[name].gaps([known[name, seed] for seed in range(_SEEDS)]))
            own, *peers = (gmean(np.ravel(g)) for g in gaps)
            ratios.append(own / np.array(peers))
        cells = [f"{ratio:.2g}" for ratio in gmean(ratios)]
        rows.append(["yes" if noisy else "no", STOPS[stop], cells[0], "" if stop else cells[1]])
    publish("categories", ["noise", "evaluations", "CatCMAwM", "TPE"], rows)


if __name__ == "__main__":
    main()
