"""Pools that make calls of a Python objective side by side, and return values as they finish.

Each call is submitted with a *ticket*, by which the caller recognises its outcome. Under a time
limit, workers report through the log file of `clock`. A worker that has no access to that file,
because it is on another machine, is *unheard*.
"""

import dataclasses
import functools
import math
import os
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle

from jaxes.run.host.calls import ObjectiveCall, Outcome, Task, call_pickled, load_pickled
from jaxes.run.host.clock import Log
from jaxes.run.xla import num_cores

# Any object whose `submit` returns a future, as in `concurrent.futures`, loky and Dask.
Executor = Any
# What an executor's `submit` returns. It needs the methods `done`, `result` and `cancel`.
Future = Any

WAIT_SECONDS = 0.05  # While workers compute, time limits and Ctrl-C are checked this often.
_PATIENCE = 10  # An executor whose workers all hang gets this many times eval_timeout to recover.
_START_SECONDS = 10.0  # An unheard worker gets this long beyond eval_timeout, to begin its call.
# Libraries of numerical code read their number of threads from these environment variables.
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
)
_ALL_HANG = (
    "Every worker of the executor hangs in a call that passed eval_timeout, and jaxes cannot end "
    "those. Pass a count as workers, and it replaces them."
)


@dataclasses.dataclass(eq=False)
class _Flight:
    """A call that has been submitted, and not yet collected.

    Attributes:
        future: The executor's handle on the call.
        ticket: The caller's ticket, or None if nobody waits for the call's value.
        name: The call's name in the log file. It is empty for a call that never writes there.
        executor: The executor that has the call.
        deadline: When to give the call up, by `time.monotonic`. It is None until the worker has
            reported the call's start.
        given_up: Whether the call has run out of time, and still occupies its worker.
    """

    future: Future
    ticket: Any
    name: str
    executor: Executor
    deadline: float | None = None
    given_up: bool = False


class Pool:
    """Makes calls on a user's executor.

    A call that runs out of time counts as failed. It still keeps its worker, which jaxes cannot
    kill.

    Attributes:
        call: The function that a worker applies to a task.
        executor: The user's executor.
        flights: The calls in flight, oldest first.
        capacity: How many calls may be in flight at once.
    """

    def __init__(self, call: Callable, timeout: float | None, executor: Executor) -> None:
        self.call = call
        self.executor = executor
        self.flights: list[_Flight] = []
        # An executor of unknown size gets all calls at once. That suits a Dask cluster, which may
        # grow to meet them.
        self.capacity = size_of(executor) or math.inf
        self._call_ended = threading.Event()
        self._log = None if timeout is None else Log(timeout)
        self._last_activity = time.monotonic()  # A call last reported, ended or was given up then.
        self._has_unheard_workers = False

    def open(self) -> None:
        """Under a time limit, have a worker write one note, to find out whether it is heard."""
        if self._log:
            name = uuid.uuid4().hex
            note = functools.partial(self._log.limit.note, left=math.inf)
            self._launch(self.executor, note, name, ticket=None, name=name)

    @property
    def has_room(self) -> bool:
        """Whether another call may be submitted."""
        return len(self.flights) < self.capacity

    @property
    def owes_values(self) -> bool:
        """Whether the caller still waits for a call in flight."""
        return any(flight.ticket is not None for flight in self.flights)

    def submit(self, task: Task, ticket: Any) -> None:
        """Start a call. The pool must have room, and the ticket must not be None."""
        task = task._replace(limit=self._log.limit if self._log else None)
        self._launch(self._free_executor(), self.call, task, ticket=ticket, name=task.name)

    def collect(self, wait: float) -> list[tuple[Any, Outcome]]:
        """Return the ticket and the outcome or error of each call that has ended.

        This waits up to `wait` seconds for a call to end. A call that is out of time ends with the
        value +inf. An error that belongs to none of the caller's calls has the ticket None.
        """
        self._call_ended.wait(wait)
        self._call_ended.clear()
        # The log is read second, so that it holds all notes of the calls that are done.
        done = [flight for flight in self.flights if flight.future.done()]
        self._update_deadlines()
        ended = []
        for flight in done:
            self.flights.remove(flight)
            outcome = _outcome(flight.future)
            self._last_activity = time.monotonic()
            self._has_unheard_workers |= flight.deadline is None and bool(flight.name)
            if flight.ticket is not None or self._is_broken(outcome):
                ended.append((flight.ticket, outcome))
        if self._log:
            ended += self._enforce_timeout(self._log.limit.seconds)
        return ended

    def outcomes(self, work: Iterator[tuple[Task, Any]]) -> Iterator[tuple[Any, Outcome]]:
        """Submit each task of `work` with its ticket, and yield all that `collect` returns."""
        waiting = next(work, None)
        while waiting or self.owes_values:
            while waiting and self.has_room:
                self.submit(*waiting)
                waiting = next(work, None)
            yield from self.collect(WAIT_SECONDS)

    def close(self) -> None:
        """Cancel the calls in flight as far as the executor can, and delete the log file."""
        for flight in self.flights:
            flight.future.cancel()
        if self._log:
            self._log.close()

    def _launch(self, executor: Executor, fn: Callable, item: Any, ticket: Any, name: str) -> None:
        """Submit `fn(item)`, and add it to the flights."""
        future = executor.submit(fn, item)
        self.flights.append(_Flight(future, ticket, name, executor))
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: self._call_ended.set())

    def _update_deadlines(self) -> None:
        """Set the deadline of each call whose worker has written a new note."""
        if self._log and (seconds_left := self._log.read()):
            self._last_activity = time.monotonic()
            for flight in self.flights:
                if flight.name in seconds_left:
                    flight.deadline = self._last_activity + seconds_left[flight.name]

    def _enforce_timeout(self, timeout: float) -> list[tuple[Any, Outcome]]:
        """Give up the calls that are out of time, and return their tickets with the value +inf.

        The calls of unheard workers have no deadlines. There the oldest call is given up once none
        has ended for a long time. If all workers hang for long, a TimeoutError is returned.
        """
        now = time.monotonic()
        silence = now - self._last_activity
        wanted = [f for f in self.flights if f.ticket is not None]
        late = [f for f in wanted if f.deadline is not None and f.deadline < now]
        queued = [f for f in wanted if f.deadline is None]
        if self._has_unheard_workers and silence > timeout + _START_SECONDS:
            late += queued[:1]
        ended: list[tuple[Any, Outcome]] = [(flight.ticket, math.inf) for flight in late]
        for flight in late:
            self._give_up(flight)
            self._last_activity = now

        some_hang = any(flight.given_up for flight in self.flights)
        # With unheard workers, a call that seems to be queued may be running.
        none_runs = not wanted if self._has_unheard_workers else len(queued) == len(wanted)
        if some_hang and none_runs and not late and silence > _PATIENCE * timeout:
            for flight in queued:
                flight.ticket = None
            ended.append((None, TimeoutError(_ALL_HANG)))
        return ended

    def _free_executor(self) -> Executor:
        """Return the executor that is to take the next call."""
        return self.executor

    def _is_broken(self, outcome: Outcome) -> bool:
        """Return whether to report this outcome of a call that nobody waited for."""
        return False

    def _give_up(self, flight: _Flight) -> None:
        """Stop waiting for a call that is out of time."""
        flight.ticket = None
        flight.given_up = True


class OwnPool(Pool):
    """Makes calls in `count` processes that jaxes starts.

    Each process has an executor of its own, so that one that hangs can be replaced alone. The
    objective and its `args` are pickled once, into a file that each process reads when it starts.
    """

    def __init__(self, call: ObjectiveCall, timeout: float | None, count: int) -> None:
        self._objective = call
        self._folder = tempfile.TemporaryDirectory(prefix="jaxes-objective-")
        self._path = os.path.join(self._folder.name, "objective.pickle")
        super().__init__(functools.partial(call_pickled, self._path), timeout, None)
        self.capacity = count
        self.executors: list[Executor] = []

    def open(self) -> None:
        """Start the processes."""
        with open(self._path, "wb") as file:
            cloudpickle.dump(self._objective, file)
        for _ in range(int(self.capacity)):
            self._start_process()

    def close(self) -> None:
        """End the processes, and kill those that are still in a call."""
        for executor in self.executors:
            executor.shutdown(kill_workers=any(f.executor is executor for f in self.flights))
        self._folder.cleanup()
        super().close()

    def _start_process(self) -> None:
        # Forking a process that runs JAX can deadlock. loky spawns instead, and can also send
        # lambdas and functions that were defined in a notebook.
        from loky import ProcessPoolExecutor

        # The processes share the cores, unless the user has chosen a number of threads.
        share = str(max(1, num_cores() // int(self.capacity)))
        defaults = dict.fromkeys(_THREAD_VARIABLES, os.environ.get("OMP_NUM_THREADS", share))
        # Unless this is "false", the first worker takes most of the memory of a shared GPU.
        defaults["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        environment = {name: os.environ.get(name, value) for name, value in defaults.items()}
        self.executors.append(ProcessPoolExecutor(1, env=environment))
        self._launch(self.executors[-1], load_pickled, self._path, ticket=None, name="")

    def _free_executor(self) -> Executor:
        busy = [flight.executor for flight in self.flights]
        return next(executor for executor in self.executors if executor not in busy)

    def _is_broken(self, outcome: Outcome) -> bool:
        """Report any error, since it means that a new process could not load the objective."""
        return isinstance(outcome, BaseException)

    def _give_up(self, flight: _Flight) -> None:
        """Kill the call's process, and start another one."""
        self.flights.remove(flight)
        self.executors.remove(flight.executor)
        flight.executor.shutdown(kill_workers=True)
        self._start_process()


def _outcome(future: Future) -> Outcome:
    """Return the result of a future that is done, or its error."""
    try:
        return future.result()
    except BaseException as error:  # This includes Ctrl-C in a worker, and a cancellation.
        return error


def size_of(executor: Executor) -> int | None:
    """Return how many calls the executor runs at once, or None if it does not say."""
    return getattr(executor, "_max_workers", None)
