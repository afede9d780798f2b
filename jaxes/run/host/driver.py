"""The loop for objectives that JAX cannot trace."""

import collections
import time
import uuid
from collections.abc import Callable
from typing import Any

from jaxes.core.status import Status
from jaxes.run.call import Call
from jaxes.run.host.calls import ObjectiveCall, Task
from jaxes.run.host.output_reader import OutputReader
from jaxes.run.host.stepper import Stepper
from jaxes.run.host.workers import LOOK_SECONDS, Pool
from jaxes.run.monitor import Monitor
from jaxes.run.runs import Runs
from jaxes.storage.result import Result

_GRACE_SECONDS = 1.0  # that calls in flight get once time is up, or Ctrl-C is pressed

Ticket = tuple[Stepper, Any]  # a run, and the row or rows of one call


class HostDriver:
    def __init__(self, call: Call, pool: Pool | None) -> None:
        self.call, self.job, self.workers, self.pool = call, call.job, call.hardware.workers, pool
        self.objective = ObjectiveCall(self.job.objective)

    def run(self, runs: Runs, monitor: Monitor, snapshot: Callable[[], Result]) -> None:
        """Step until all runs end or `monitor` halts them. However it ends, `runs` has all values."""
        hardware = self.call.hardware
        self.steppers = [Stepper(self.job, hardware, runs, i) for i in range(len(runs.sizes))]
        self.monitor, self.snapshot, self.output_reader = (
            monitor,
            snapshot,
            OutputReader(self.call, self.steppers),
        )
        try:
            if self.pool is None:
                self._in_step()
            else:
                self._freely(self.pool)
        finally:
            self._sync()

    def _in_step(self) -> None:
        """All runs take a round together, here or through a map."""
        while not self.monitor.halted() and (active := [s for s in self.steppers if not s.done]):
            tickets = [ticket for stepper in active for ticket in self._tickets(stepper)]
            with self.monitor.ctrl_c.raising(True):
                if self.workers.map is None:
                    self._call_here(tickets)
                else:
                    self._call_through_map(tickets)
            for stepper in active:
                if not len(stepper.open_rows):
                    stepper.advance()
            self._look()

    def _call_here(self, tickets: list[Ticket]) -> None:
        for ticket in tickets:
            self._deliver(ticket, self.objective.here(self._task(ticket)))
            if self.monitor.halted():
                return

    def _call_through_map(self, tickets: list[Ticket]) -> None:
        errors, tasks = [], [self._task(ticket, uuid.uuid4().hex) for ticket in tickets]
        for ticket, outcome in zip(
            tickets, self.workers.mapped(self.objective, tasks), strict=True
        ):
            if isinstance(outcome, Exception):
                errors.append(outcome)
            else:
                self._deliver(ticket, outcome)
        if errors:
            raise errors[0]

    def _freely(self, pool: Pool) -> None:
        """Each run goes on as soon as its own values are in."""
        queue: collections.deque[Ticket] = collections.deque()
        errors: list[BaseException] = []
        due, num_rounds = list(self.steppers), 0
        while True:
            for stepper in due:
                num_rounds += stepper.catch_up()
                queue.extend(self._tickets(stepper))
            if num_rounds >= max(1, sum(not stepper.done for stepper in self.steppers)):
                num_rounds = 0
                self._look()
            if errors or self.monitor.halted() or not (queue or pool.owes_values):
                break
            while queue and pool.has_room:
                ticket = queue.popleft()
                pool.submit(self._task(ticket, uuid.uuid4().hex), ticket)
            due = self._collect(pool, errors)
        self._drain(pool, errors)
        # Ctrl-C in a terminal also reaches the workers, and whatever they raise then is no news.
        if errors and not self.monitor.ctrl_c.pressed:
            raise errors[0]

    def _drain(self, pool: Pool, errors: list[BaseException]) -> None:
        """Keep the values of the calls in flight, unless time is up."""
        end = float("inf")
        while pool.owes_values and time.monotonic() < end:
            self._collect(pool, errors)
            if self.monitor.halted() and self.monitor.stop is not Status.STOPPED:
                end = min(end, time.monotonic() + _GRACE_SECONDS)

    def _collect(self, pool: Pool, errors: list[BaseException]) -> list[Stepper]:
        """Take in what has finished, and give the runs whose rounds that completes."""
        touched = {}
        for ticket, outcome in pool.collect(LOOK_SECONDS):
            if isinstance(outcome, BaseException):
                errors.append(outcome)
            else:
                self._deliver(ticket, outcome)
                touched[ticket[0].index] = ticket[0]
        return [stepper for stepper in touched.values() if not len(stepper.open_rows)]

    def _tickets(self, stepper: Stepper) -> list[Ticket]:
        most = stepper.round.turn.block if self.job.objective.batched else None
        return [(stepper, rows) for rows in self.workers.shares(stepper.open_rows, most)]

    def _task(self, ticket: Ticket, name: str = "") -> Task:
        stepper, rows = ticket
        words = stepper.round.key_words[rows]
        return Task(stepper.x(rows), words, stepper.key_kind, stepper.own_args, name)

    def _deliver(self, ticket: Ticket, outcome: Any) -> None:
        outputs = self.output_reader.read(ticket[0], outcome)
        if self.output_reader.has_news:
            with self.monitor.ctrl_c.raising(False):
                self.output_reader.prepare()
        ticket[0].finish(ticket[1], outputs)
        self.monitor.save_if_due(self._current)

    def _look(self) -> None:
        budget = int(self.job.budget.max_evals)
        spent = (budget if s.done else s.round.num_evals for s in self.steppers)
        self.monitor(lambda: sum(spent), self._current)

    def _sync(self) -> None:
        for stepper in self.steppers:
            stepper.sync()

    def _current(self) -> Result:
        self._sync()
        return self.snapshot()
