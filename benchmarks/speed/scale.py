"""What growing populations, restarts and large sweeps cost in time and memory."""

import time
from typing import Any

import jax
import numpy as np

import jaxes
from benchmarks.speed.throughput import ours
from benchmarks.speed.timing import Runner, in_new_process, peak_gigabytes, side_by_side
from benchmarks.tables import publish


def population_control() -> None:
    spans: list[tuple[float, float]] = []

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((start, end))

    sweep, fixed = ours(jaxes.PcCMSA(), 64, 30, 10**6), ours(jaxes.CMSA(200), 64, 30, 10**5)
    ours(jaxes.CMSA(200), 64, 30, 200)()
    jax.monitoring.register_event_time_span_listener(listen)
    before = side_by_side({"": fixed}, repeats=1)[""].rate
    sweep()
    compiling, reached = 0.0, 0.0
    for start, end in sorted(spans):  # the time in which any thread traced, lowered or compiled
        compiling, reached = compiling + max(0, end - max(start, reached)), max(reached, end)
    began = time.perf_counter()
    rate = sweep() / (time.perf_counter() - began)
    fixed_rate = max(before, side_by_side({"": fixed}, repeats=1)[""].rate)
    rows = [
        ["cost of an evaluation over CMSA's at λ = 200", f"{fixed_rate / rate:.2f}"],
        ["seconds to compile", f"{compiling:.1f}"],
        ["peak GB", f"{peak_gigabytes():.2f}"],
    ]
    publish("population_control", ["PcCMSA, 64 runs of 10⁶ evaluations", "measured"], rows)


def _peak(es: jaxes.Strategy, runs: int, n: int, max_evals: int) -> float:
    ours(es, runs, n, max_evals)()
    return peak_gigabytes()


def scaling() -> None:
    rows = []
    for name, case in {
        "100,000 runs at N = 10": (jaxes.CMSA(), 100_000, 10, 320),
        "one run with λ = 10⁶ at N = 100": (jaxes.PcCMSA(num_parents=333_334), 1, 100, 2_100_000),
    }.items():
        rows.append([f"{name}: peak GB", f"{in_new_process(_peak, *case):.2f}"])
    cases = {"base": (2048, 1200), "runs": (20_480, 1200), "budget": (2048, 12_000)}
    times = side_by_side(
        {k: ours(jaxes.CMSA(12), runs, 10, evals) for k, (runs, evals) in cases.items()}, repeats=1
    )
    for name in ("runs", "budget"):
        factor = 10 * times["base"].rate / times[name].rate
        rows.append([f"ten times the {name}: factor on the time", f"{factor:.1f}"])
    publish("scaling", ["case", "measured"], rows)


def restarts() -> None:
    """On Rastrigin's function, which costs next to nothing."""

    def runner(noise: float, restarts: bool) -> Runner:
        problem = jaxes.problems.rastrigin(10, noise=jaxes.problems.AdditiveNoise(noise))
        options = {"num_runs": 256, "max_evals": 20_000, "bounds": (-5, 5), "restarts": restarts}
        return lambda: int(jaxes.sweep(problem, np.full(10, 3.0), **options).num_evals.sum())

    rows = []
    for noise in (0.0, 1.0):
        timed = side_by_side({"with": runner(noise, True), "without": runner(noise, False)}, 2)
        rows.append([noise, f"{timed['without'].rate / timed['with'].rate:.2f}"])
    publish("restart_cost", ["noise", "cost of an evaluation with restarts, over without"], rows)
