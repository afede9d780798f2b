"""Compiles the cases side by side, times them one at a time, and makes the table's rows.

Each case has a process of its own, so a crash loses only that case. The caller's process never
starts the device.
"""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from typing import Any, NamedTuple

from benchmarks.gpu import first_result, worker
from benchmarks.gpu.cases import CMA_ES, ONE_CORE, Case, Comparison
from benchmarks.gpu.worker import Device, Missing
from jaxes.run.xla import num_cores

HEADER = "work", "jaxes", "its rate per second", "beside", "the peer's rate", "ratio", "target"
_BYTES_PER_CASE = 4 * 2**30  # of the card, which a case's process may keep until it has been timed

Rate = float | Missing


class Row(NamedTuple):
    """One comparison. Rates count evaluations, or first results, in a second."""

    work: str
    comparison: Comparison
    ours: Rate
    peer: Rate

    @property
    def ratio(self) -> float | None:
        if isinstance(self.ours, Missing) or isinstance(self.peer, Missing):
            return None
        return self.ours / self.peer

    @property
    def has_failed(self) -> bool:
        return any(isinstance(rate, Missing) and rate.is_failure for rate in (self.ours, self.peer))

    def cells(self) -> list[str]:
        """The row as text, in the columns of HEADER."""
        ours, peer, target = self.comparison
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}"
        aim = "" if target is None else f"{target:g}"
        return [self.work, ours, _shown(self.ours), peer, _shown(self.peer), ratio, aim]


def _shown(rate: Rate) -> str:
    return rate.reason if isinstance(rate, Missing) else f"{rate:.3g}"


def _new_process(on_one_core: bool = False) -> ProcessPoolExecutor:
    spawning = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, spawning, worker.set_up, (on_one_core,))


def find_device() -> Device:
    """The device that JAX uses by default."""
    with _new_process() as process:
        return process.submit(worker.device).result()


class _Started(NamedTuple):
    """The runners of a case that share a process, from the moment that they begin to compile."""

    labels: list[str]
    process: ProcessPoolExecutor
    warming_up: Future

    def rates(self) -> dict[str, Rate]:
        try:
            return self.warming_up.result() | self.process.submit(worker.rates).result()
        except Exception as error:
            return dict.fromkeys(self.labels, Missing.of(error))
        finally:
            self.process.shutdown()


def _start(case: Case, processes: contextlib.ExitStack) -> list[_Started]:
    started = []
    for on_one_core in (False, True):
        builders = {k: v for k, v in case.builders.items() if (k == ONE_CORE) == on_one_core}
        if builders:
            process = processes.enter_context(_new_process(on_one_core))
            warming_up = process.submit(worker.warm_up, builders)
            started.append(_Started(list(builders), process, warming_up))
    return started


def throughput_rows(
    cases: Sequence[Case], device: Device, until_quiet: Callable[[], Any] = lambda: None
) -> Iterator[Row]:
    """Time the cases. As many compile at once as the cores and the card's memory allow.

    Args:
        until_quiet: Called before any timing. It waits for other work that the caller has started.
    """
    at_once = num_cores()
    if device.memory is not None:
        at_once = min(at_once, max(1, device.memory // _BYTES_PER_CASE))
    for first in range(0, len(cases), at_once):
        batch = cases[first : first + at_once]
        with contextlib.ExitStack() as processes:
            started = [_start(case, processes) for case in batch]
            wait([part.warming_up for parts in started for part in parts])
            until_quiet()
            for case, parts in zip(batch, started, strict=True):
                rates = {label: rate for part in parts for label, rate in part.rates().items()}
                for comparison in case.comparisons:
                    yield Row(case.work, comparison, rates[comparison.ours], rates[comparison.peer])


def first_result_row(runs: int) -> Row:
    """Time a first call of each library, one after the other and each in a new process."""

    def rate(ours: bool) -> Rate:
        with _new_process() as process:
            try:
                return 1 / process.submit(first_result.seconds, ours, runs).result()
            except Exception as error:
                return Missing.of(error)

    work = "the first result of one run" if runs == 1 else f"the first result of {runs:,} runs"
    return Row(work, Comparison("the default", CMA_ES, 1), rate(True), rate(False))


def all_rows(
    cases: Sequence[Case],
    first_results: Sequence[int],
    device: Device,
    until_quiet: Callable[[], Any] = lambda: None,
) -> Iterator[Row]:
    """The rows of the `cases`, and then those of sweeps with so many runs as in `first_results`."""
    yield from throughput_rows(cases, device, until_quiet)
    until_quiet()
    yield from map(first_result_row, first_results)
