"""Keeps slow measurements in out/, so that a benchmark can be stopped and taken up again."""

import json
import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any


def measure_all(
    name: str,
    measure: Callable[..., Any],
    cases: Iterable[tuple],
    workers: int,
    fresh: Callable[[tuple], bool],
) -> dict[tuple, Any]:
    """`measure(*case)` for each case, from the ledger where it is there and not wanted `fresh`."""
    path = Path("out") / f"{name}.jsonl"
    path.parent.mkdir(exist_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    known = {tuple(case): value for case, value in map(json.loads, lines) if not fresh(tuple(case))}
    missing = [case for case in cases if case not in known]
    if workers:
        with (
            ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool,
            path.open("a") as file,
        ):
            futures = {pool.submit(measure, *case): case for case in missing}
            for future in as_completed(futures):
                known[futures[future]] = future.result()
                print(json.dumps([futures[future], future.result()]), file=file, flush=True)
    return known
