"""Carries out a plan's runs in waves that fit in memory, and joins their results."""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxes.core.status import Status
from jaxes.run import processes
from jaxes.run.call import Plan
from jaxes.run.checkpoints import Checkpoint, wave_size
from jaxes.run.compiled.placing import computations
from jaxes.run.compiled.scheduler import Scheduler
from jaxes.run.ctrl_c import CtrlC
from jaxes.run.host.calls import Call
from jaxes.run.host.driver import HostDriver
from jaxes.run.host.workers import Workers
from jaxes.run.identity import Identity
from jaxes.run.inputs.arguments import Arguments
from jaxes.run.monitor import Monitor, Monitoring, progress_bar
from jaxes.run.python_data import digest_inputs
from jaxes.run.runs import Runs
from jaxes.storage.result import Result, join
from jaxes.utils import settings

Driver = Callable[[Runs, Monitor, Callable[[], Result]], None]


@contextlib.contextmanager
def _driver(plan: Plan, workers: Workers, wave: int, each_round: bool) -> Iterator[Driver]:
    job, place = plan.job, plan.origin.place
    if place.compiled:
        yield Scheduler(job, wave, each_round, place).run
    else:
        with workers.pool(Call(job.objective)) as pool:
            yield HostDriver(plan, workers, pool).run


def _identify(plan: Plan, given: tuple[Callable, tuple]) -> Identity:
    origin, resume, job = plan.origin, plan.resume, plan.job
    earlier = resume and resume.state and (resume.state.seed, resume.num_evals)
    inputs = digest_inputs((origin.keys, origin.start, given, plan.variants.args, earlier))
    if origin.place.compiled:
        functions = job.objective, job.constraints, job.aux_constraints
        return Identity.of_computations(inputs, computations(functions))
    limits = {"constraints": job.constraints, "aux_constraints": job.aux_constraints}
    return Identity.of_python(inputs, job.objective, limits, plan.variants.args)


def _run_wave(
    plan: Plan, wave: range, drive: Driver, monitor: Monitor, checkpoint: Checkpoint | None
) -> tuple[Result, BaseException | None]:
    """The result, and the error that cut the wave short, if one did."""
    runs = plan.begin(wave, checkpoint.read(wave) if checkpoint else None)
    if monitor.halted():
        return plan.snapshot(runs, monitor.stop), None

    def so_far() -> Result:
        return plan.present(plan.snapshot(runs))

    if checkpoint:
        checkpoint.write(wave, so_far(), must=True)
        monitor.save = functools.partial(checkpoint.write, wave)
    failure = None
    try:
        drive(runs, monitor, so_far)
    except (KeyboardInterrupt, Exception) as error:
        monitor.stop, failure = Status.INTERRUPTED, error
    result = plan.snapshot(runs, monitor.stop or Status.CAPACITY_EXCEEDED)
    if checkpoint:
        checkpoint.write(wave, plan.present(result))
    return result, failure


def _advise_on_debugging(plan: Plan, result: Result) -> None:
    guards = settings.callers_guards().keys()
    idle = guards & {"jax_disable_jit"}
    idle |= guards & {"jax_debug_nans", "jax_debug_infs"} if np.any(result.num_failed) else set()
    if idle and plan.origin.place.compiled:
        warnings.warn(
            f"{' and '.join(sorted(idle))} cannot look into a compiled objective. Pass jit=False, "
            "and it is called as Python, under these settings.",
            stacklevel=5,
        )


def run_in_waves(
    plan: Plan, request: Arguments, monitoring: Monitoring, workers: Workers
) -> Result:
    shares, checkpoint = [[range(1)]], None
    if not plan.origin.single:
        kept = wave_size(monitoring.checkpoint, plan.variants.num_runs)
        most = kept or max(1, plan.max_memory // plan.state_bytes)
        shares = processes.divide(plan.variants.num_runs, most, monitoring.checkpoint is not None)
    waves = shares[0]
    if len(shares) > 1:
        waves = shares[jax.process_index()]
        processes.wait_for_the_others_at_exit()
    if monitoring.checkpoint is not None:
        everyones = list(itertools.chain(*shares))
        checkpoint = Checkpoint(
            monitoring.checkpoint, everyones, _identify(plan, (request.fn, request.args))
        )
    elif len(waves) > 1 and monitoring.time_limit is not None:
        raise ValueError(
            "This sweep's states exceed max_memory, so it could not go on after time_limit. "
            "Pass checkpoint=, or raise max_memory."
        )
    parts, failure = [], None
    each_round = monitoring.callback is not None and plan.origin.single
    with (
        CtrlC() as ctrl_c,
        progress_bar(sum(map(len, waves)) * plan.budget, monitoring.progress) as bar,
        _driver(plan, workers, len(waves[0]), each_round) as drive,
    ):
        monitor = Monitor(bar, ctrl_c, monitoring)
        for wave in waves:
            part, error = _run_wave(plan, wave, drive, monitor, checkpoint)
            parts.append(part if len(waves) == 1 else dataclasses.replace(part, state=None))
            failure = failure or error
            monitor.earlier_evals += len(wave) * plan.budget
        result = plan.present(join(parts))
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
        warnings.warn(f"Interrupted. {advice}", stacklevel=4)
    _advise_on_debugging(plan, result)
    return result
