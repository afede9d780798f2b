"""One call of `minimize`, `sweep` or `Optimizer`, with its arguments checked once."""

import dataclasses
import functools

import jax
import numpy as np

from jaxes.core.algorithm import cast
from jaxes.core.record import Record
from jaxes.core.rounds import Budget
from jaxes.core.status import Status
from jaxes.run.inputs.arguments import Arguments, Timing
from jaxes.run.inputs.budget import read_budget
from jaxes.run.inputs.hardware import Hardware, free_memory
from jaxes.run.inputs.problem import Problem
from jaxes.run.inputs.starts import Starts
from jaxes.run.job import Job
from jaxes.run.monitor import Monitoring
from jaxes.run.runs import Runs
from jaxes.space.foreign import labelled
from jaxes.space.layout import Layout
from jaxes.storage import history
from jaxes.storage.result import Result, map_runs, tidy
from jaxes.utils.pytree import num_bytes, within_trace

_FIRST_ROWS = 64  # A record that no budget bounds begins with this many rows, and then grows.
_COLUMNS = 6  # Every history has at least this many columns.
_RESULT_COPIES = 2  # Joining the results of several waves copies them.
_ANSWER = "x", "best_x", "best_value", "sigma", "carry"  # Compiled calls give JAX arrays.


@dataclasses.dataclass(frozen=True)
class Call:
    """The checked arguments of a call. Nothing after `Call.read` checks them again.

    Attributes:
        problem: What to solve, from where, and with which strategy.
        budget: When each run stops.
        hardware: Where the runs compute, and how much memory they may take.
        monitoring: What the host does between steps.
        record_rows: The rows to set aside for each run's evaluations, or 0 without a record.
        timing: Which running times the runs keep, or None.
    """

    problem: Problem
    budget: Budget
    hardware: Hardware
    monitoring: Monitoring
    record_rows: int
    timing: Timing | None

    @staticmethod
    def read(arguments: Arguments) -> "Call":
        """Check all arguments. Bad input raises here, before the objective has been evaluated."""
        monitoring = Monitoring(
            callback=arguments.callback,
            time_limit=arguments.time_limit,
            progress=arguments.progress,
            checkpoint=arguments.checkpoint,
            checkpoint_interval=arguments.checkpoint_interval,
        )
        hardware = Hardware.read(
            jit=arguments.jit,
            devices=arguments.devices,
            workers=arguments.workers,
            eval_timeout=arguments.eval_timeout,
            max_memory=arguments.max_memory,
            is_single=arguments.num_runs is None,
        )
        starts = Starts.read(arguments, hardware)
        budget = read_budget(arguments.max_evals, arguments.target, starts.start.layout.dtype)
        budget = budget._replace(outlasts_ties=np.bool_(arguments.outlasts_ties))
        problem = Problem.read(arguments, starts)
        rows = int(budget.max_evals) if arguments.budgeted else _FIRST_ROWS
        record_rows = rows if problem.records else 0
        call = Call(problem, budget, starts.hardware, monitoring, record_rows, arguments.timing)
        call._require_room_for_results()
        call.require_room_for_record(problem.aux.layout if problem.aux else None)
        return call

    @functools.cached_property
    def job(self) -> Job:
        """The part of the call that a step needs, as a pytree that compiled code can take."""
        return Job(
            algorithm=cast(self.problem.strategy, self.problem.layout.dtype),
            objective=self.problem.objective,
            metrics=self.problem.metrics,
            budget=self.budget,
            constraints=self.problem.constraints,
            aux_constraints=self.problem.aux_constraints,
            update_carry=self.problem.update_carry,
            regret_of=self.timing.regret_of if self.timing else None,
        )

    @property
    def max_evals(self) -> int:
        """The budget of each run, as a Python int."""
        return int(self.budget.max_evals)

    @property
    def is_traced(self) -> bool:
        """Whether the call was made under the user's own jit or vmap."""
        starts = self.problem.starts
        with self.hardware.entered():
            return within_trace(
                (self.job, starts.start, starts.keys, starts.maximize, self.problem.carry)
            )

    def _require_room_for_results(self) -> None:
        """Refuse a sweep whose results cannot fit. Unlike the states, they are all held at once."""
        layout = self.problem.layout
        entries = len(history.grid_up_to(self.max_evals)) * (_COLUMNS + len(self.problem.metrics))
        num_runs = self.problem.variants.num_runs // jax.process_count()
        needed = _RESULT_COPIES * num_runs * (entries + 2 * layout.size) * layout.dtype.itemsize
        if num_runs > 1 and needed > (room := free_memory()):
            raise MemoryError(
                f"The answers and histories of {num_runs:,} runs need at least {needed / 1e9:,.1f} "
                f"GB, but this machine has {room / 1e9:,.1f} GB available. Lower num_runs, or make "
                "several sweeps with different keys."
            )

    def require_room_for_record(self, aux: Layout | None) -> None:
        """Raise an error if the record, with side results of this form, exceeds `max_memory`."""
        layout = self.problem.layout
        row = Record.blank((), layout.size, aux.size if aux else 0, layout.dtype)
        needed = self.problem.variants.num_runs * self.record_rows * num_bytes(row)
        if needed > self.hardware.max_memory:
            raise ValueError(
                f"The record needs {needed:,} bytes, but max_memory is "
                f"{self.hardware.max_memory:,}. Raise that, or record fewer evaluations or runs."
            )

    def snapshot(
        self, runs: Runs, unfinished: Status | None = None, max_evals: int | None = None
    ) -> Result:
        """Return the result so far, in which runs that could go on have the status `unfinished`."""
        with self.hardware.entered():
            return runs.result(
                self.problem.strategy_json,
                max_evals or self.max_evals,
                unfinished or Status.RUNNING,
            )

    def present(self, result: Result) -> Result:
        """Return a snapshot as the user gets it: one run has no run axis, and x has its labels."""
        result = result[0] if self.problem.starts.single else tidy(result)
        if self.hardware.compiled:
            answer = {name: getattr(result, name) for name in _ANSWER}
            with self.hardware.entered():
                result = dataclasses.replace(result, **map_runs(jax.device_put, answer))
        labels = self.problem.layout.labels
        return dataclasses.replace(
            result, x=labelled(result.x, labels), best_x=labelled(result.best_x, labels)
        )
