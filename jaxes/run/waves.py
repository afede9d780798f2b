"""Carries out a call's runs in waves, and joins their results.

A *wave* is a range of runs whose states fit in `max_memory` together. The waves of a process run
one after another.
"""

import contextlib
import dataclasses
import functools
import itertools
import signal
import sys
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxes.core.flax_serialization import register_with_flax
from jaxes.core.status import Status
from jaxes.run import integer_aux, processes
from jaxes.run.beginning import begin_runs, bytes_of_state
from jaxes.run.call import Call
from jaxes.run.checkpoints import Checkpoint, wave_size
from jaxes.run.compiled.scheduler import Scheduler
from jaxes.run.host.calls import ObjectiveCall
from jaxes.run.host.driver import HostDriver
from jaxes.run.identity import CallIdentity, Identity, digests_of_run
from jaxes.run.monitor import Monitor, ProgressBar, progress_bar
from jaxes.run.runs import Runs
from jaxes.run.signals import Signals
from jaxes.storage.problem_digests import ProblemDigests
from jaxes.storage.result import Result, join
from jaxes.utils import settings

# A driver steps the runs in place, until they end or the monitor halts them. Its last argument is a
# function that returns the result so far.
Driver = Callable[[Runs, Monitor, Callable[[], Result]], None]


@contextlib.contextmanager
def _driver(call: Call, num_runs: int, each_round: bool) -> Iterator[Driver]:
    """Provide the driver for waves of up to `num_runs` runs, and keep its workers alive meanwhile.

    With `each_round`, a compiled driver reports to the monitor after every round.
    """
    job = call.job
    hardware = call.hardware
    if hardware.compiled:
        yield Scheduler(job, num_runs, each_round, hardware).run
    else:
        with hardware.workers.pool(ObjectiveCall(job.objective)) as pool:
            yield HostDriver(call, pool).run


def _run_wave(
    call: Call,
    wave: range,
    drive: Driver,
    monitor: Monitor,
    checkpoint: Checkpoint | None,
    identity: Identity,
) -> tuple[Result, BaseException | None]:
    """Run one wave. Return its result, and the error that cut it short, if one did."""
    checkpointed = checkpoint.read(wave) if checkpoint else None
    earlier = checkpointed or call.problem.resume
    has_changed = bool(earlier and identity.changes_since(earlier.problem_digests.stored))
    runs = begin_runs(call, wave, checkpointed, forgets=has_changed and not checkpointed)
    del checkpointed, earlier  # These and the flat x0 would hold copies of a large model.
    if call.problem.starts.single:
        call.problem.starts.release_x0()
    team = call.hardware.team
    if team.devices:
        team.require_same(digests_of_run(call, runs.states))
    if monitor.halted():
        return call.snapshot(runs, monitor.stop), None

    def so_far() -> Result:
        return call.present(call.snapshot(runs))

    def save(result: Result, must: bool = False) -> None:
        if checkpoint:
            checkpoint.write(wave, _identified(result, identity, failure), must=must)

    failure = None
    checkpoint = checkpoint if team.is_led_here else None
    if checkpoint:  # A path that cannot be written should raise before any work is done.
        save(so_far(), must=True)
        monitor.save = save
    if checks_aux := integer_aux.is_checked(call):
        monitor.check = functools.partial(integer_aux.check, call)
    try:
        drive(runs, monitor, so_far)
        if checks_aux:
            integer_aux.check(call, so_far())
    except BaseException as error:  # This includes the SystemExit of a program's signal handler.
        monitor.stop = Status.INTERRUPTED
        failure = error
    # If nothing has halted the driver, a run is unfinished only where its round was too large.
    result = call.snapshot(runs, monitor.stop or Status.CAPACITY_EXCEEDED)
    if checkpoint:
        save(call.present(result))
    return result, failure


def _identified(result: Result, identity: Identity, failure: BaseException | None) -> Result:
    """Return the result with the digests of its problem."""
    digests = ProblemDigests(identity.digests())
    if isinstance(failure, Exception):
        digests = digests.of_args_alone()
    return dataclasses.replace(result, problem_digests=digests)


def _advise_on_debugging(call: Call, result: Result) -> None:
    """Warn if the user has set debugging flags of JAX that do nothing for a compiled objective."""
    flags = settings.callers_guards().keys()
    ignored = flags & {"jax_disable_jit"}
    if np.any(result.num_failed):
        ignored |= flags & {"jax_debug_nans", "jax_debug_infs"}
    if ignored and call.hardware.compiled:
        warnings.warn(
            f"{' and '.join(sorted(ignored))} cannot look into a compiled objective. Pass "
            "jit=False, and it is called as Python, under these settings.",
            stacklevel=5,
        )


def run_in_waves(call: Call) -> Result:
    """Run this process's share of the call, and return the result as the user gets it.

    After Ctrl-C, the result so far is returned with a warning. An error during the runs is raised
    again, with the result so far as its `partial_result`.
    """
    result, failure = run_to_end(call)
    if isinstance(failure, Exception):
        failure.partial_result = result  # type: ignore[attr-defined]
        failure.add_note(
            "jaxes kept every finished evaluation. Go on with resume=error.partial_result, "
            "which in a notebook is sys.last_value.partial_result."
        )
        raise failure
    if failure:
        unfinished = np.any(result.status == Status.INTERRUPTED)
        advice = Status.INTERRUPTED.message if unfinished else "All runs had ended already."
        warnings.warn(f"Interrupted. {advice}", stacklevel=4)
    _advise_on_debugging(call, result)
    return result


def run_to_end(call: Call, bar: ProgressBar = None) -> tuple[Result, BaseException | None]:
    """Return the result of this process's runs, and the error or Ctrl-C that cut them short.

    After either, the remaining waves are begun but not stepped, so that the result has all runs.
    The call draws a progress bar of its own, unless it is to advance the `bar` of a larger job.
    """
    if "flax" in sys.modules:
        register_with_flax()
    monitoring = call.monitoring
    shares = [[range(1)]]  # Each process has a list of waves.
    if not call.problem.starts.single:
        stored_size = wave_size(monitoring.checkpoint, call.problem.variants.num_runs)
        runs_per_wave = stored_size or max(1, call.hardware.max_memory // bytes_of_state(call))
        shares = processes.divide(
            call.problem.variants.num_runs, runs_per_wave, monitoring.checkpoint is not None
        )
    waves = shares[0]
    if len(shares) > 1:
        waves = shares[jax.process_index()]

    checkpoint = None
    if monitoring.checkpoint is not None:
        all_waves = list(itertools.chain(*shares))
        checkpoint = Checkpoint(monitoring.checkpoint, all_waves, CallIdentity(call))
    elif len(waves) > 1 and monitoring.time_limit is not None:
        raise ValueError(
            "This sweep's states exceed max_memory, so it could not go on after time_limit. "
            "Pass checkpoint=, or raise max_memory."
        )

    identity = Identity(call, quick=True)
    parts = []
    failure = None
    each_round = monitoring.callback is not None and call.problem.starts.single
    each_round = any(call.hardware.team.gathered(each_round))  # One process may have the callback.
    is_writer = call.hardware.team.is_led_here
    total_evals = sum(map(len, waves)) * call.max_evals
    with (
        Signals(defers_termination=checkpoint is not None) as signals,
        checkpoint.locked() if checkpoint and is_writer else contextlib.nullcontext(),
        processes.sharing_a_sweep(signals) if len(shares) > 1 else contextlib.nullcontext(),
        progress_bar(total_evals, monitoring.progress)
        if bar is None
        else contextlib.nullcontext(bar) as shown_bar,
        _driver(call, len(waves[0]), each_round) as drive,
    ):
        monitor = Monitor(shown_bar, signals, monitoring, call.hardware.team)
        for wave in waves:
            part, error = _run_wave(call, wave, drive, monitor, checkpoint, identity)
            if isinstance(error, SystemExit):
                raise error
            if signals.terminated:  # The process is about to end, and needs no result.
                raise SystemExit(128 + signal.SIGTERM)
            # The states of several waves would not fit in memory together.
            parts.append(part if len(waves) == 1 else dataclasses.replace(part, state=None))
            failure = failure or error
            monitor.earlier_evals += len(wave) * call.max_evals
        result = _identified(call.present(join(parts)), identity, failure)
    return result, failure or (KeyboardInterrupt() if signals.received else None)
