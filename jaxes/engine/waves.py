"""Carries out a call's runs in waves that fit in memory, and joins their results."""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxes.core.status import Status
from jaxes.engine import assembly
from jaxes.engine.checkpoints import Checkpoint
from jaxes.engine.compiled.scheduler import Scheduler
from jaxes.engine.ctrl_c import CtrlC
from jaxes.engine.host.driver import run_on_host
from jaxes.engine.host.workers import Call, evaluator, num_workers
from jaxes.engine.objective import Traits
from jaxes.engine.request import Request
from jaxes.engine.runs import Runs
from jaxes.engine.watch import Watch, progress_bar
from jaxes.results.result import Result, join

Driver = Callable[[Runs, Watch, Callable[[], Result]], None]


@contextlib.contextmanager
def _driver(request: Request, traits: Traits | None, wave: int) -> Iterator[Driver]:
    job = request.job
    if traits is None:
        with evaluator(
            Call(request.fn, request.args, job.objective.position, request.batched), request.workers
        ) as evaluate:
            yield functools.partial(run_on_host, job, evaluate, num_workers(request.workers))
    else:
        each_round = request.callback is not None and request.num_runs is None
        yield Scheduler(job, wave, traits, each_round, request.local_devices()).run


def _divide(request: Request) -> list[list[range]]:
    """The waves of each process. A single run is not divided."""
    total, most = request.variants.num_runs, max(1, int(request.max_memory) // request.state_bytes)
    processes = 1 if request.num_runs is None else jax.process_count()
    if processes > 1 and (request.checkpoint is None or total < processes):
        raise ValueError(
            f"{processes} processes share this sweep. It needs at least as many runs, and "
            "checkpoint=<a folder that all can write>, where jaxes.load joins their parts."
        )
    ends = [total * process // processes for process in range(processes + 1)]
    return [
        [range(i, min(i + most, b)) for i in range(a, b, most)] for a, b in itertools.pairwise(ends)
    ]


def _run_wave(
    request: Request, wave: range, drive: Driver, watch: Watch, checkpoint: Checkpoint | None
) -> tuple[Result, BaseException | None]:
    """The result, and the error that cut the wave short, if one did."""
    runs = assembly.begin(request, wave, checkpoint.read(wave) if checkpoint else None)
    if watch.halted():
        return assembly.snapshot(request, runs, watch.stop), None

    def so_far() -> Result:
        return assembly.present(request, assembly.snapshot(request, runs))

    if checkpoint:
        checkpoint.write(wave, so_far(), must=True)
        watch.save = functools.partial(checkpoint.write, wave)
    failure = None
    try:
        drive(runs, watch, so_far)
    except (KeyboardInterrupt, Exception) as error:
        watch.stop, failure = Status.INTERRUPTED, error
    result = assembly.snapshot(request, runs, watch.stop or Status.CAPACITY_EXCEEDED)
    if checkpoint:
        checkpoint.write(wave, assembly.present(request, result))
    return result, failure


def run_in_waves(request: Request, traits: Traits | None) -> Result:
    """`traits` describe a traced objective, and are None for a Python one."""
    shares, budget = _divide(request), int(request.max_evals)
    waves = shares[jax.process_index() if len(shares) > 1 else 0]
    checkpoint = None
    if request.checkpoint is not None:
        checkpoint = Checkpoint(
            request.checkpoint, list(itertools.chain(*shares)), request.digest()
        )
    elif len(waves) > 1 and request.time_limit is not None:
        raise ValueError(
            "This sweep's states exceed max_memory, so it could not go on after time_limit. "
            "Pass checkpoint=, or raise max_memory."
        )
    parts, failure = [], None
    with (
        CtrlC() as ctrl_c,
        progress_bar(sum(map(len, waves)) * budget, request.progress) as bar,
        _driver(request, traits, len(waves[0])) as drive,
    ):
        watch = Watch(
            bar, ctrl_c, request.callback, request.time_limit, request.checkpoint_interval
        )
        for wave in waves:
            part, error = _run_wave(request, wave, drive, watch, checkpoint)
            parts.append(part if len(waves) == 1 else dataclasses.replace(part, state=None))
            failure = failure or error
            watch.earlier_evals += len(wave) * budget
        result = assembly.present(request, join(parts))
    if isinstance(failure, Exception):
        failure.partial_result = result  # type: ignore[attr-defined]
        failure.add_note(
            "jaxes kept every finished evaluation. Go on with resume=error.partial_result, "
            "which in a notebook is sys.last_value.partial_result."
        )
        raise failure
    if failure or ctrl_c.pressed:
        unfinished = np.any(result.status == Status.INTERRUPTED)
        advice = Status.INTERRUPTED.message if unfinished else "All runs had ended already."
        warnings.warn(f"Interrupted. {advice}", stacklevel=3)
    return result
