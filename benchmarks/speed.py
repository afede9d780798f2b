"""Speed and memory, side by side with peers (extra: bench). It runs on whatever device JAX has."""

import argparse
import dataclasses
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks import speed_peers as peers
from benchmarks.speed_networks import networks
from benchmarks.speed_start import start_up
from benchmarks.timing import machine, peak_gigabytes, print_table, side_by_side

SETTINGS = ((1024, 10, 12), (512, 30, 15), (64, 30, 200), (2, 30, 10_000))  # runs, N, λ
DEFAULT_SETTINGS = ((256, 10, 12, 20_000), (64, 30, 64, 30_000))  # and our budget
GENERATIONS = 200


def ours(
    es: jaxes.Strategy | None, runs: int, n: int, max_evals: int, **options: Any
) -> peers.Runner:
    options |= {"num_runs": runs, "max_evals": max_evals, "progress": False}
    return lambda: jaxes.sweep(peers.noisy_ellipsoid(n), np.ones(n), es, **options).num_evals.sum()


def frozen(runs: int, n: int, size: int) -> peers.Runner:
    """PcCMSA at a fixed λ, from a state in which its trend test has frozen C."""
    es = jaxes.PcCMSA(window=10**6, num_parents=size // 3)
    start = jaxes.sweep(peers.noisy_ellipsoid(n), np.ones(n), es, num_runs=runs, max_evals=1)
    search = dataclasses.replace(start.state.search, adapting=np.zeros(runs, bool))
    start = dataclasses.replace(start, state=dataclasses.replace(start.state, search=search))
    return ours(es, runs, n, size * GENERATIONS, resume=start)


def throughput() -> None:
    columns = []
    for runs, n, size in SETTINGS:
        runners = {
            "jaxes CMSA": ours(jaxes.CMSA(size), runs, n, size * GENERATIONS),
            "jaxes, the default": ours(None, runs, n, min(size, 200) * GENERATIONS),
            "jaxes CMA": ours(jaxes.CMA(size), runs, n, size * GENERATIONS),
            "evosax": peers.evosax(runs, n, size),
            "evosax, Philox key": peers.evosax(runs, n, size, "philox4x32"),
            "pycma": peers.pycma(n, size),
            "cmaes": peers.cmaes(n, size),
            "fcmaes": peers.fcmaes(n, size),
            "modcma": peers.modcma(n, size),
            "NumPy pcCMSA-ES": peers.numpy_pc_cmsa(n, size),
            "floor": peers.floor(n),
        }
        if size >= 200:
            isotropic = jaxes.CMSA(size, adapt_covariance=False)
            runners["jaxes CMSA, C = I"] = ours(isotropic, runs, n, size * GENERATIONS)
            runners["jaxes PcCMSA, C frozen"] = frozen(runs, n, size)
        columns.append(side_by_side(runners, repeats=2))
    rows = []
    for name in columns[-1]:
        ratios = [c[name].rate / c["evosax"].rate if name in c else None for c in columns]
        mean = "" if None in ratios else f"{gmean(ratios):.2f}"
        cores = np.mean([c[name].cores for c in columns if name in c])
        rows.append([name, *(f"{r:.2f}" if r else "" for r in ratios), mean, f"{cores:.1f}"])
    rows.append(
        ["evosax, evaluations a second", *(f"{c['evosax'].rate:,.0f}" for c in columns), "", ""]
    )
    for name in ("jaxes CMSA", "evosax"):
        rows.append(
            [
                f"{name}, seconds to compile",
                *(f"{c[name].compile_seconds:.0f}" for c in columns),
                "",
                "",
            ]
        )
    print_table(["rate over evosax's at (runs, N, λ)", *SETTINGS, "geometric mean", "cores"], rows)


def default_throughput() -> None:
    rows = []
    for runs, n, size, budget in DEFAULT_SETTINGS:
        runners = {"ours": ours(None, runs, n, budget), "evosax": peers.evosax(runs, n, size)}
        mine, peer = side_by_side(runners, repeats=2).values()
        rows.append([(runs, n, size, budget), f"{peer.rate:,.0f}", round(mine.rate / peer.rate, 2)])
    rows.append(["geometric mean", "", f"{gmean([row[2] for row in rows]):.2f}"])
    print_table(["(runs, N, evosax's λ, budget)", "evosax", "the default over it"], rows)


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
    print(
        f"PcCMSA, 64 runs of 10⁶ evaluations: {fixed_rate / rate:.2f} times "
        f"CMSA's cost for each at "
        f"λ = 200; compiles in {compiling:.1f} s; peak memory {peak_gigabytes():.2f} GB\n"
    )


def time_to_target() -> None:
    problem, rows = jaxes.problems.ellipsoid(10, condition=1e6, rotation=0), []
    for es in (jaxes.CMA(), jaxes.CMSA()):
        for _ in range(2):
            began = time.perf_counter()
            runs = jaxes.sweep(
                problem,
                np.ones(10),
                es,
                num_runs=1024,
                max_evals=10**5,
                target=1e-8,
                progress=False,
            )
        solved = np.mean(runs.status == jaxes.Status.TARGET_REACHED)
        rows.append(
            [
                type(es).__name__,
                f"{time.perf_counter() - began:.1f}",
                f"{solved:.0%}",
                f"{np.median(runs.num_evals):,.0f}",
            ]
        )
    # evosax's scan has a fixed length. It is timed on an eighth of the runs, and charged only for
    # the generations that its median run needs.
    run = peers.evosax_runs(problem, 128, 10, 10, 1000)
    run()
    began, best = time.perf_counter(), np.asarray(run())
    seconds, needed = time.perf_counter() - began, np.median(np.sum(best > 1e-8, axis=1) + 1)
    solved = np.mean(best[:, -1] <= 1e-8)
    rows.append(
        ["evosax", f"{8 * seconds * needed / 1000:.1f}", f"{solved:.0%}", f"{10 * needed:,.0f}"]
    )
    print_table(["to 1e-8, 1,024 runs", "seconds", "solved", "median evaluations"], rows)


def _peak(es: jaxes.Strategy, runs: int, n: int, max_evals: int) -> float:
    ours(es, runs, n, max_evals)()
    return peak_gigabytes()


def scaling() -> None:
    for name, case in {
        "100,000 runs at N = 10": (jaxes.CMSA(), 100_000, 10, 320),
        "one run with λ = 10⁶ at N = 100": (jaxes.PcCMSA(num_parents=333_334), 1, 100, 2_100_000),
    }.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(f"{name}: peak memory {pool.submit(_peak, *case).result():.2f} GB")
    cases = {"base": (2048, 1200), "runs": (20_480, 1200), "budget": (2048, 12_000)}
    times = side_by_side(
        {k: ours(jaxes.CMSA(12), runs, 10, evals) for k, (runs, evals) in cases.items()}, repeats=1
    )
    for name in ("runs", "budget"):
        print(
            f"Ten times the {name}: {10 * times['base'].rate / times[name].rate:.1f} times the time"
        )


PARTS: dict[str, Callable[[], None]] = {
    part.__name__: part
    for part in (
        population_control,
        throughput,
        default_throughput,
        time_to_target,
        scaling,
        networks,
        start_up,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    print(machine(), "\n")
    for part in parser.parse_args().only:
        PARTS[part]()
