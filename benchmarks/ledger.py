"""Keeps peers' results in benchmarks/peer_results/, so that each is measured once."""

import functools
import json
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("peer_results")
_CASES_A_POOL = 36  # a process that keeps compiling runs out of memory maps


@functools.cache
def _compiled() -> tempfile.TemporaryDirectory:
    """A cache in which the workers compile each program once."""
    return tempfile.TemporaryDirectory()


def read(name: str) -> dict[tuple, Any]:
    path = FOLDER / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {tuple(case): value for case, value in map(json.loads, lines)}


def write(name: str, entries: dict[tuple, Any], mode: str = "w") -> None:
    with (FOLDER / f"{name}.jsonl").open(mode) as file:
        file.writelines(json.dumps(entry, separators=",:") + "\n" for entry in entries.items())


def measure_all(
    name: str,
    measure: Callable[..., Any],
    cases: Iterable[tuple],
    workers: int,
    fresh: Callable[[tuple], bool] = lambda case: False,
) -> dict[tuple, Any]:
    """`measure(*case)` for each case. Those wanted `fresh` stay out of the ledger."""
    known = read(name)
    missing = [case for case in cases if case not in known]
    for first in range(0, len(missing) if workers else 0, _CASES_A_POOL):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _compiled().name)
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            futures = {pool.submit(measure, *c): c for c in missing[first:][:_CASES_A_POOL]}
            for future in as_completed(futures):
                case = futures[future]
                known[case] = future.result()
                if not fresh(case):
                    write(name, {case: known[case]}, "a")
    return known
