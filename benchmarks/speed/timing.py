"""Timing that all speed benchmarks share."""

import multiprocessing
import os
import platform
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

Runner = Callable[[], int]  # does its work, and returns the number of evaluations
SEQUENTIAL_EVALS = 10_000  # on which a peer that makes one run at a time is timed


def sequential_generations(size: int) -> int:
    return max(3, SEQUENTIAL_EVALS // size)


class Timing(NamedTuple):
    rate: float  # evaluations a second
    cores: float  # processor time over wall time
    compile_seconds: float  # what the first call took beyond a later one


def side_by_side(runners: dict[str, Runner], repeats: int = 3) -> dict[str, Timing]:
    """Warm each runner up, then time them by turns and keep each one's best."""

    def once(run: Runner) -> tuple[float, float, int]:
        wall, cpu = time.perf_counter(), time.process_time()
        count = run()
        return time.perf_counter() - wall, time.process_time() - cpu, count

    first = {name: once(run)[0] for name, run in runners.items()}
    rounds = [{name: once(run) for name, run in runners.items()} for _ in range(repeats)]
    best = {name: min(times[name] for times in rounds) for name in runners}
    return {
        name: Timing(count / wall, cpu / wall, max(0.0, first[name] - wall))
        for name, (wall, cpu, count) in best.items()
    }


def in_new_process(fn: Callable, *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def machine() -> str:
    device = jax.devices()[0].device_kind
    return f"{platform.machine()}, {os.cpu_count()} cores, {device}, JAX {jax.__version__}"


def peak_gigabytes() -> float:
    """Of this process, so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
