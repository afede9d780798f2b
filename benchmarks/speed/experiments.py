"""100 runs of CMA-ES with restarts on each of bbob's 24 functions, beside pycma on COCO's code."""

import contextlib
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxes
from benchmarks.peers import pycma
from benchmarks.problems import coco
from benchmarks.speed.timing import in_new_process
from benchmarks.tables import publish

_N, _RUNS = 10, 100
_PEER_RUNS = 3  # pycma is timed on so many runs of each function, and charged for 100.
_FORMS = {"seconds": "{:.0f}", "evaluations": "{:.3g}", "targets": "{:.1%}"}


def _ours(budget: int) -> tuple[float, float, float]:
    """Return the seconds, compilation included, the evaluations and the share of targets."""
    began = time.perf_counter()
    problems = jaxes.integrations.bbob.suite("bbob", _N, restarts=True)
    found = jaxes.experiment(problems, {"CMA": jaxes.CMA()}, num_runs=_RUNS, max_evals=budget)
    runs = found.to_dataframe()
    return time.perf_counter() - began, runs["num_evals"].sum(), coco.share_of_targets(runs.regret)


def _pycma(number: int, instance: int, budget: int) -> tuple[float, float, float]:
    import cma  # noqa: F401  The import is not timed.

    tracked = coco.Tracked.of("bbob", number, _N, instance, budget)
    began = time.perf_counter()
    with contextlib.suppress(coco.Finished):
        pycma.restarted(tracked, _N, budget, instance, bipop=True)
    return time.perf_counter() - began, tracked.num_evals, coco.share_of_targets(tracked.regret)


def experiments() -> None:
    rows, cores = [], os.cpu_count() or 1
    for budget in (10**3 * _N, 10**4 * _N):
        ours = in_new_process(_ours, budget)
        cases = [(number + 1, run + 1, budget) for number, run in np.ndindex(24, _PEER_RUNS)]
        os.environ["OMP_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
            mean = np.mean(list(pool.map(_pycma, *zip(*cases, strict=True))), axis=0)
        del os.environ["OMP_NUM_THREADS"]
        peer = mean * [24 * _RUNS / cores, 24 * _RUNS, 1]
        cells = [
            text.format(side[i]) for i, text in enumerate(_FORMS.values()) for side in (ours, peer)
        ]
        rows.append([budget, f"{peer[0] / ours[0]:.1f}", *cells])
    figures = [f"{name}, {side}" for name in _FORMS for side in ("jaxes", "pycma")]
    publish("experiments", ["budget", "times as fast", *figures], rows)
