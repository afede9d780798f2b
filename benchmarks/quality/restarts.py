"""Restarts on COCO's bbob and bbob-noisy, with 10⁴·d evaluations, beside peers that restart.

Every method draws its starts from [−4, 4]^d, with a step size of 2 and no bounds.
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.peers import cmaes, pycma
from benchmarks.problems import coco
from benchmarks.tables import publish

OURS, PLAIN = "jaxes", "jaxes, one start"
NOISY_PEERS = ("pycma BIPOP", "pycma IPOP UH", "LRA-CMA-ES")
GROUPS = {"1–5": 1, "6–9": 6, "10–14": 10, "15–19": 15, "20–24": 20}
UNIMODAL, MULTIMODAL = range(101, 122), range(122, 131)


def ours(fn: Callable, d: int, budget: int, seed: int, restarts: bool = True) -> list[np.ndarray]:
    def x0(key: jax.Array) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return coco.random_start(rng, d)

    options = {"sigma0": coco.SIGMA0, "max_evals": budget, "key": seed, "restarts": restarts}
    optimizer = jaxes.Optimizer(x0, **options)
    while not optimizer.done:
        optimizer.tell(fn(optimizer.ask()))
    return [optimizer.result.x]


METHODS: dict[str, Callable[..., list[np.ndarray]]] = {
    OURS: ours,
    PLAIN: functools.partial(ours, restarts=False),
    "pycma BIPOP": functools.partial(pycma.restarted, bipop=True),
    "pycma IPOP UH": functools.partial(pycma.restarted, bipop=False),
    "LRA-CMA-ES": cmaes.restarted_lra,
}


def measure(method: str, number: int, d: int, instance: int) -> Any:
    """Under noise, the regret of a method's better answer. Else the best one, and its cost."""
    warnings.simplefilter("ignore")
    if number > 100:
        objective, regret = coco.bbob_noisy(number, d, instance)
        answers = METHODS[method](objective, d, 10**4 * d, instance)
        return max(float(min(map(regret, answers))), coco.FLOOR)
    case = "bbob", number, d, instance
    tracked = coco.Tracked(coco.problem(*case), coco.least_value(*case), 10**4 * d)
    with contextlib.suppress(coco.Finished):
        METHODS[method](coco.on_rows(tracked), d, tracked.budget, instance)
    return tracked.regret, tracked.num_evals


def bbob(results: Callable, d: int, peers: bool) -> None:
    rows = []
    for method in (OURS, PLAIN, "pycma BIPOP") if peers else (OURS,):
        regrets, costs = np.moveaxis(results(method, range(1, 25), d), -1, 0)
        groups = np.split(regrets, [first - 1 for first in GROUPS.values()][1:])
        hits = np.sum(regrets <= coco.FLOOR, axis=1)
        times = [costs[i].sum() / hits[i] / coco.best_2009(i + 1, d) for i in np.flatnonzero(hits)]
        shares = (f"{coco.share_of_targets(part):.1%}" for part in (regrets, *groups))
        rows.append([method, *shares, f"{gmean(times):.2g} on {len(times)}"])
    header = [f"targets, d = {d}", "all", *GROUPS, "running time over best 2009"]
    publish(f"restarts_bbob_{d}", header, rows)


def bbob_noisy(results: Callable, d: int, peers: bool) -> None:
    rows = []
    for method in (OURS, PLAIN, *(NOISY_PEERS if peers else ())):
        medians = np.median(results(method, MULTIMODAL, d), axis=1)
        rows.append([method, f"{gmean(medians):.2g}", *(f"{m:.1g}" for m in medians)])
    header = [f"regret, d = {d}", "geometric mean", *(f"f{i}" for i in MULTIMODAL)]
    publish(f"restarts_noisy_{d}", header, rows)
    with_, without = (np.median(results(m, UNIMODAL, d), axis=1) for m in (OURS, PLAIN))
    cost = with_ / without
    print(f"unimodal, with restarts over without: {gmean(cost):.2g}, at most {max(cost):.2g}\n")


def main() -> None:
    suites = {"bbob": bbob, "bbob-noisy": bbob_noisy}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=suites, default=list(suites))
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10])
    parser.add_argument(
        "--instances", type=int, nargs="+", help="default: 14 to 16, and under noise 11 to 13"
    )
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()

    def results(method: str, numbers: range, d: int) -> np.ndarray:
        instances = options.instances or (range(11, 14) if numbers[0] > 100 else range(14, 17))
        cases = [(method, number, d, i) for number in numbers for i in instances]
        known = measure_all("restarts", measure, cases, options.workers, lambda c: OURS in c[0])
        found = np.array([known[case] for case in cases])
        return found.reshape(len(numbers), len(instances), *found.shape[1:])

    for suite in options.suites:
        for d in options.dims:
            suites[suite](results, d, not options.no_peers)


if __name__ == "__main__":
    main()
