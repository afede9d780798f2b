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


@functools.cache
def _compiled() -> tempfile.TemporaryDirectory:
    """A cache in which the workers compile each program once."""
    return tempfile.TemporaryDirectory()


def measure_all(
    name: str,
    measure: Callable[..., Any],
    cases: Iterable[tuple],
    workers: int,
    fresh: Callable[[tuple], bool] = lambda case: False,
) -> dict[tuple, Any]:
    """`measure(*case)` for each case. Those wanted `fresh` stay out of the ledger."""
    path = FOLDER / f"{name}.jsonl"
    FOLDER.mkdir(exist_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    known = {tuple(case): value for case, value in map(json.loads, lines)}
    missing = [case for case in cases if case not in known]
    if workers and missing:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _compiled().name)
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            futures = {pool.submit(measure, *case): case for case in missing}
            for future in as_completed(futures):
                case = futures[future]
                known[case] = future.result()
                if not fresh(case):
                    with path.open("a") as file:
                        print(json.dumps([case, known[case]]), file=file)
    return known
