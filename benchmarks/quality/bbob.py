"""COCO's bbob and bbob-noisy with 10⁴·d evaluations, with and without restarts, beside peers.

jaxes runs through `experiment`. The peers run on COCO's own code, with three instances each.
"""

import argparse
import contextlib
import warnings
from typing import Any

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import cmaes, nevergrad, pycma
from benchmarks.problems import coco
from benchmarks.tables import publish
from jaxes.integrations.bbob import suite

OURS = {"jaxes": {"restarts": True}, "jaxes, one start": None}
# These peers start once, at 0. The others restart from [−4, 4]^d.
SINGLE = {
    "LRA-CMA-ES": cmaes.noisy_lra,
    "pycma": pycma.noisy,
    "pycma UH": pycma.noisy_uh,
    "TBPSA": nevergrad.noisy_tbpsa,
}
RESTARTED = "pycma BIPOP", "pycma IPOP UH", "LRA-CMA-ES"
NOISY, MULTIMODAL = range(101, 131), range(122, 131)
_BUDGET, _RUNS = 10**4, 15


def of_single(method: str, name: str, d: int, seed: int) -> float:
    warnings.simplefilter("ignore")
    objective, regret = coco.bbob_noisy(int(name[1:]), d, seed + 1)
    x = SINGLE[method](objective, np.zeros(d), coco.SIGMA0, _BUDGET * d, seed)
    return max(float(regret(x)), coco.FLOOR)


def of_restarted(method: str, number: int, d: int, instance: int) -> Any:
    """Return the regret of a peer's better answer. Without noise, return its cost too."""
    warnings.simplefilter("ignore")
    if number not in NOISY:
        tracked = coco.Tracked.of("bbob", number, d, instance, _BUDGET * d)
        with contextlib.suppress(coco.Finished):
            pycma.restarted(tracked, d, tracked.budget, instance, bipop=True)
        return tracked.regret, tracked.num_evals
    objective, regret = coco.bbob_noisy(number, d, instance)
    call = objective, d, _BUDGET * d, instance
    is_lra = method == "LRA-CMA-ES"
    answers = cmaes.restarted_lra(*call) if is_lra else pycma.restarted(*call, "BIPOP" in method)
    return max(float(min(map(regret, answers))), coco.FLOOR)


def _peers(ledger: str, measure: Any, *axes: Any) -> np.ndarray:
    """Return the peers' results, with an axis each for the methods, functions, d and instances."""
    shape = tuple(map(len, axes))
    cases = [tuple(axis[i] for axis, i in zip(axes, at, strict=True)) for at in np.ndindex(shape)]
    known = measure_all(ledger, measure, cases, workers=2)
    return np.reshape([known[case] for case in cases], (*shape, -1))[:, :, 0]


def _ours(problems: dict, strategies: dict) -> np.ndarray:
    """Return the answers' regrets by strategy, function and run."""
    found = jaxes.experiment(problems, strategies, num_runs=_RUNS, max_evals=lambda d: _BUDGET * d)
    regrets = found.to_dataframe()["regret"].to_numpy().reshape(len(problems), -1, _RUNS)
    return np.maximum(regrets.swapaxes(0, 1), coco.FLOOR)


def noise_free(d: int) -> None:
    peer = _peers("restarts", of_restarted, RESTARTED[:1], range(1, 25), [d], [14, 15, 16])
    rows = []
    names = [*OURS, RESTARTED[0]]
    for name, regrets in zip(names, [*_ours(suite("bbob", d), OURS), peer[0, ..., 0]], strict=True):
        parts = regrets, *np.split(regrets, [5, 9, 14, 19])
        rows.append([name, *(f"{coco.share_of_targets(part):.1%}" for part in parts)])
    groups = "all", "1–5", "6–9", "10–14", "15–19", "20–24"
    publish(f"restarts_bbob_{d}", [f"targets, d = {d}", *groups], rows)


def multimodal(d: int) -> None:
    peers = _peers("restarts", of_restarted, RESTARTED, MULTIMODAL, [d], [11, 12, 13])[..., 0]
    found = [*_ours(suite("bbob-noisy", d, MULTIMODAL), OURS), *peers]
    rows = []
    for name, regrets in zip([*OURS, *RESTARTED], found, strict=True):
        medians = np.median(regrets, axis=1)
        rows.append([name, f"{gmean(medians):.2g}", *(f"{m:.1g}" for m in medians)])
    header = [f"regret, d = {d}", "geometric mean", *(f"f{i}" for i in MULTIMODAL)]
    publish(f"restarts_noisy_{d}", header, rows)


def noisy(d: int = 5) -> None:
    names = [f"f{number}" for number in NOISY]
    peers = np.median(_peers("noise_quality", of_single, list(SINGLE), names, [d], range(3)), 2)
    ours = np.median(_ours(suite("bbob-noisy", d, x0=np.zeros(d)), {"jaxes": None})[0], axis=1)
    table = np.column_stack([ours, *peers, peers.min(axis=0)[:, 0] / ours])
    rows = [[name, d, *(f"{v:.2g}" for v in row)] for name, row in zip(names, table, strict=True)]
    publish("noise_bbob-noisy", ["problem", "d", "jaxes", *SINGLE, "best peer over ours"], rows)
    print(f"best peer over ours, geometric mean: {gmean(table[:, -1]):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("noisy", "restarts"))
    if parser.parse_args().part == "noisy":
        noisy()
    else:
        for dimension in (5, 10):
            noise_free(dimension)
            multimodal(dimension)
