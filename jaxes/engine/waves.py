"""Carries out a call's runs in waves that fit in memory, and joins their results."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxes.core.pytree import num_bytes
from jaxes.core.status import Status
from jaxes.engine import history, stepper
from jaxes.engine.host import run_on_host
from jaxes.engine.objective import Traits
from jaxes.engine.request import Request
from jaxes.engine.result import Result, join, on_host, tidy
from jaxes.engine.runs import Runs
from jaxes.engine.scheduler import Scheduler
from jaxes.engine.watch import Watch, progress_bar
from jaxes.engine.workers import Call, evaluator

Driver = Callable[[Runs, Watch, Callable[[], Result]], None]


@contextlib.contextmanager
def _driver(request: Request, traits: Traits | None, wave: int) -> Iterator[Driver]:
    job = request.job
    if traits is None:
        call = Call(request.fn, request.args, job.objective.position)
        with evaluator(call, request.workers) as evaluate:
            yield functools.partial(run_on_host, job, evaluate)
    else:
        each_round = request.callback is not None and request.num_runs is None
        yield Scheduler(job, wave, traits, each_round).run


def snapshot(
    request: Request, runs: Runs, unfinished: Status = Status.RUNNING, max_evals: int | None = None
) -> Result:
    with jax.enable_x64(request.x64):
        result = runs.result(request.recipe, max_evals or int(request.max_evals), unfinished)
    return result if request.jit else on_host(result)


def present(request: Request, result: Result) -> Result:
    return result[0] if request.num_runs is None else tidy(result)


def history_entry(request: Request, state: Any) -> dict[str, Any]:
    job = request.job
    if request.jit:
        return jax.eval_shape(history.measure, job, state)
    entry = stepper.measure(job.strategy, state, job.metrics, request.x64)
    # A Python metric may give an int at the start, and floats later.
    return entry | {k: entry[k].astype(float) for k in job.metrics if entry[k].dtype.kind in "iu"}


def run_in_waves(request: Request, traits: Traits | None) -> Result:
    """`traits` describe a traced objective, and are None for a Python one."""
    num_runs, max_evals = len(request.keys), int(request.max_evals)
    with jax.enable_x64(request.x64):
        state_bytes = num_bytes(request.starts.like(request.job.strategy))
    wave = max(1, min(num_runs, int(request.max_memory) // state_bytes))
    parts, failure = [], None
    with (
        progress_bar(num_runs * max_evals, request.progress) as bar,
        _driver(request, traits, wave) as drive,
    ):
        watch = Watch(bar, request.callback, request.time_limit)
        for first in range(0, num_runs, wave):
            runs = request.begin(first, first + wave, functools.partial(history_entry, request))
            watch.earlier_evals = first * max_evals
            try:
                if not watch.halted():
                    drive(runs, watch, lambda runs=runs: present(request, snapshot(request, runs)))  # type: ignore[misc]
            except (KeyboardInterrupt, Exception) as error:
                watch.stop, failure = Status.INTERRUPTED, error
            part = snapshot(request, runs, watch.stop or Status.CAPACITY_EXCEEDED)
            parts.append(part if wave == num_runs else dataclasses.replace(part, state=None))
    result = present(request, join(parts))
    if isinstance(failure, KeyboardInterrupt):
        warnings.warn(f"Interrupted. {Status.INTERRUPTED.message}", stacklevel=3)
    elif failure is not None:
        failure.partial_result = result  # type: ignore[attr-defined]
        failure.add_note(
            "jaxes kept every finished evaluation. Go on with resume=error.partial_result, which in "
            "a notebook is sys.last_value.partial_result."
        )
        raise failure
    return result
