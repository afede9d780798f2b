"""The loop of `minimize` and `sweep` for objectives that JAX cannot trace."""

import collections
import time
import uuid
from collections.abc import Callable

from jaxes.core.status import Status
from jaxes.run.call import Call
from jaxes.run.host.calls import ObjectiveCall, Outcome, Task
from jaxes.run.host.output_reader import OutputReader
from jaxes.run.host.pools import WAIT_SECONDS, Pool
from jaxes.run.host.stepper import RowIndex, Stepper
from jaxes.run.monitor import Monitor
from jaxes.run.runs import Runs
from jaxes.storage.result import Result

_GRACE_SECONDS = 1.0  # Calls in flight get this long once time is up, or Ctrl-C is pressed.

# Says where the outcome of one call belongs: to which run, and to which row or rows of its round.
Ticket = tuple[Stepper, RowIndex]


class HostDriver:
    """Calls a Python objective for the runs of a wave, and steps each run when its values are in.

    Args:
        call: The checked arguments of `minimize` or `sweep`.
        pool: The open pool of workers, or None if the calls are made here or through a map.
    """

    def __init__(self, call: Call, pool: Pool | None) -> None:
        self.call = call
        self.job = call.job
        self.workers = call.hardware.workers
        self.pool = pool
        self.objective = ObjectiveCall(self.job.objective)

    def run(self, runs: Runs, monitor: Monitor, snapshot: Callable[[], Result]) -> None:
        """Step the runs until all have ended, or `monitor` halts them.

        However this ends, even by an error, `runs` then holds every value that has come in.
        `snapshot` makes a result of `runs`, for the callback and for checkpoints.
        """
        hardware = self.call.hardware
        self.steppers = [Stepper(self.job, hardware, runs, i) for i in range(len(runs.sizes))]
        self.monitor = monitor
        self.snapshot = snapshot
        self.output_reader = OutputReader(self.call, self.steppers)
        try:
            if self.pool is None:
                self._run_in_lockstep()
            else:
                self._run_in_pool(self.pool)
        finally:
            self._sync()

    def _run_in_lockstep(self) -> None:
        """Let all runs take each round together, with the calls made here or through a map."""
        while not self.monitor.halted() and (active := [s for s in self.steppers if not s.done]):
            tickets = [ticket for stepper in active for ticket in self._tickets(stepper)]
            # An objective may take hours, so the first Ctrl-C interrupts it.
            with self.monitor.signals.raising(True):
                if self.workers.map is None:
                    self._call_here(tickets)
                else:
                    self._call_through_map(tickets)
            for stepper in active:
                if not len(stepper.open_rows):
                    stepper.advance()
            self._report()

    def _call_here(self, tickets: list[Ticket]) -> None:
        """Make the calls one by one in this thread, unless the monitor halts them."""
        for ticket in tickets:
            self._deliver(ticket, self.objective.here(self._task(ticket)))
            if self.monitor.halted():
                return

    def _call_through_map(self, tickets: list[Ticket]) -> None:
        """Make the calls through the user's map. Keep all values before raising the first error."""
        errors = []
        tasks = [self._task(ticket, uuid.uuid4().hex) for ticket in tickets]
        outcomes = self.workers.mapped(self.objective, tasks)
        for ticket, outcome in zip(tickets, outcomes, strict=True):
            if isinstance(outcome, Exception):
                errors.append(outcome)
            else:
                self._deliver(ticket, outcome)
        if errors:
            raise errors[0]

    def _run_in_pool(self, pool: Pool) -> None:
        """Keep the pool busy, and let each run go on as soon as its own values are in."""
        queue: collections.deque[Ticket] = collections.deque()
        errors: list[BaseException] = []
        due = list(self.steppers)  # These runs have no call queued or in flight.
        num_rounds = 0
        while True:
            for stepper in due:
                num_rounds += stepper.catch_up()
                queue.extend(self._tickets(stepper))
            # Report as often as in lockstep: once the active runs have averaged one round each.
            if num_rounds >= max(1, sum(not stepper.done for stepper in self.steppers)):
                num_rounds = 0
                self._report()
            if errors or self.monitor.halted() or not (queue or pool.owes_values):
                break
            while queue and pool.has_room:
                ticket = queue.popleft()
                pool.submit(self._task(ticket, uuid.uuid4().hex), ticket)
            due = self._collect(pool, errors)
        self._drain(pool, errors)
        # Ctrl-C in a terminal also reaches the workers, so what they raise then is no real error.
        if errors and not self.monitor.signals.received:
            raise errors[0]

    def _drain(self, pool: Pool, errors: list[BaseException]) -> None:
        """Collect the calls in flight. After the time limit or Ctrl-C, wait only briefly."""
        deadline = float("inf")
        while pool.owes_values and time.monotonic() < deadline:
            self._collect(pool, errors)
            if self.monitor.halted() and self.monitor.stop is not Status.STOPPED:
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)

    def _collect(self, pool: Pool, errors: list[BaseException]) -> list[Stepper]:
        """Deliver the calls that have ended, and return the runs whose rounds they complete.

        The errors of calls are appended to `errors`.
        """
        receivers = {}
        for ticket, outcome in pool.collect(WAIT_SECONDS):
            if isinstance(outcome, BaseException):
                errors.append(outcome)
            else:
                self._deliver(ticket, outcome)
                receivers[ticket[0].index] = ticket[0]
        return [stepper for stepper in receivers.values() if not len(stepper.open_rows)]

    def _tickets(self, stepper: Stepper) -> list[Ticket]:
        """Divide the run's open rows into calls."""
        max_rows = stepper.round.compiled.block if self.job.objective.batched else None
        return [(stepper, rows) for rows in self.workers.shares(stepper.open_rows, max_rows)]

    def _task(self, ticket: Ticket, name: str = "") -> Task:
        """Return the inputs of the ticket's call."""
        stepper, rows = ticket
        key_words = stepper.round.key_words[rows]
        return Task(stepper.x(rows), key_words, stepper.key_kind, stepper.round.args, name)

    def _deliver(self, ticket: Ticket, outcome: Outcome) -> None:
        """Hand a call's outcome to its run, and write a checkpoint if one is due."""
        stepper, rows = ticket
        outputs = self.output_reader.read(stepper, outcome)
        if self.output_reader.has_first_aux:
            # This rebuilds all states, which Ctrl-C must not leave half done.
            with self.monitor.signals.raising(False):
                self.output_reader.make_room_for_aux()
        stepper.finish(rows, outputs)
        self.monitor.save_if_due(self._current_result)

    def _report(self) -> None:
        """Show the runs to the monitor. For the progress bar, an ended run has spent its budget."""
        if any(stepper.only_ties for stepper in self.steppers):
            self.monitor.warn_of_ties()
        budget = int(self.job.budget.max_evals)
        spent = (budget if s.done else s.round.num_evals for s in self.steppers)
        self.monitor(lambda: sum(spent), self._current_result)

    def _sync(self) -> None:
        """Bring the wave's `Runs` up to date with all steppers."""
        for stepper in self.steppers:
            stepper.sync()

    def _current_result(self) -> Result:
        self._sync()
        return self.snapshot()
