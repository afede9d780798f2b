"""What a Python objective pays beyond its own time, and how busy a sweep keeps its workers."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxes
from benchmarks.peers import pycma
from benchmarks.speed.timing import Runner, side_by_side
from benchmarks.tables import publish

N, EVALS, WORKERS = 10, 6000, 8


def overhead() -> None:
    rng = np.random.default_rng(0)

    def noisy_sphere(x: np.ndarray) -> float:
        return float(x @ x) + rng.normal()

    def ours(strategy: jaxes.Strategy) -> Runner:
        options = {"max_evals": EVALS, "jit": False, "progress": False}
        return lambda: jaxes.minimize(noisy_sphere, np.ones(N), strategy, **options).num_evals

    runners = {type(es).__name__: ours(es) for es in (jaxes.NoisyCMA(), jaxes.CMSA(10))}
    times = side_by_side({"pycma": pycma.timed_by_point(noisy_sphere, N, EVALS)} | runners)
    costs = {name: 1e6 / own.rate for name, own in times.items()}
    rows = [[name, f"{cost:.0f}", f"{cost / costs['pycma']:.2f}"] for name, cost in costs.items()]
    publish("overhead", ["method", "µs an evaluation", "share of pycma's"], rows)


def _busy_share(strategy: jaxes.Strategy) -> float:
    """From the first call's start to the last one's end. Calls sleep for 20 to 200 ms."""
    spans, rng = [], np.random.default_rng(0)

    def sleeper(x: np.ndarray) -> float:
        began = time.perf_counter()
        time.sleep(0.02 * 10 ** rng.random())
        spans.append((began, time.perf_counter()))
        return x @ x

    with ThreadPoolExecutor(WORKERS) as pool:
        options = {"num_runs": WORKERS, "max_evals": 120, "jit": False, "workers": pool}
        jaxes.sweep(sleeper, np.ones(5), strategy, progress=False, **options)
    return np.diff(spans).sum() / WORKERS / np.ptp(spans)


def workers() -> None:
    strategies = jaxes.NoisyCMA(), jaxes.OnePlusOne()
    rows = [[type(es).__name__, f"{_busy_share(es):.0%}"] for es in strategies]
    publish("workers", ["strategy", "share of the time that workers are busy"], rows)
