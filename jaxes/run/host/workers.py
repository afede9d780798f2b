"""Pools that make calls of a Python objective side by side, and give values as they finish."""

import contextlib
import dataclasses
import functools
import math
import numbers
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxes.run.host.calls import ObjectiveCall, Task, warn_of_copied_generator
from jaxes.run.host.clock import Log
from jaxes.run.xla import num_cores
from jaxes.utils.checks import check_count, check_positive

LOOK_SECONDS = 0.05  # between looks at the clock and at Ctrl-C, while workers compute
_PATIENCE = 10  # times eval_timeout, for an executor whose workers all hang
_START_SECONDS = 10.0  # beyond eval_timeout, that a worker which cannot be heard may need to begin
_ALL_HANG = (
    "Every worker of the executor hangs in a call that passed eval_timeout, and jaxes cannot end "
    "those. Pass a count as workers, and it replaces them."
)


@dataclasses.dataclass(frozen=True)
class Workers:
    """`given` is a count of processes (−1 for all cores), an executor, or a map-like callable."""

    given: Any
    timeout: float | None

    @staticmethod
    def read(jit: bool, given: Any, eval_timeout: float | None) -> "Workers":
        workers = Workers(given, eval_timeout)
        if jit and workers.are_wanted:
            raise ValueError(
                "workers and eval_timeout are for the calls of a Python objective: pass jit=False."
            )
        return workers

    def __post_init__(self) -> None:
        check_positive("eval_timeout", self.timeout)
        if isinstance(self.given, numbers.Integral):
            check_count("workers", self.count)
        elif self.given is not None and not hasattr(self.given, "submit"):
            if not callable(self.map):
                raise TypeError(
                    "workers must be a count, an executor or a map-like callable, not "
                    f"{self.given!r}."
                )
            if self.timeout is not None:
                raise ValueError("A map cannot give up on one call: pass a count or an executor.")

    @property
    def count(self) -> int:
        """Among how many a batched round is split. An executor of the user's gets it whole."""
        if not isinstance(self.given, numbers.Integral):
            return 1
        return num_cores() if self.given == -1 else int(self.given)

    @property
    def are_wanted(self) -> bool:
        return self.given not in (None, 1) or self.timeout is not None

    @property
    def map(self) -> Any:
        """The map-like callable, if that was given."""
        if isinstance(self.given, numbers.Integral | None) or hasattr(self.given, "submit"):
            return None
        return getattr(self.given, "map", self.given)

    def mapped(self, call: ObjectiveCall, tasks: list[Task]) -> Iterator[Any]:
        """Each task's value or error, through the map."""
        for sent in self.map(call.caught, tasks):
            yield sent.result() if hasattr(sent, "result") else sent

    def shares(self, rows: np.ndarray, most: int | None) -> list:
        """The row of each call; or for a batched objective its rows, which are `most` at most."""
        if most is None or not len(rows):
            return rows.tolist()
        return np.array_split(rows, min(max(self.count, -(-len(rows) // most)), len(rows)))

    @contextlib.contextmanager
    def pool(self, call: ObjectiveCall) -> Iterator["Pool | None"]:
        if not self.are_wanted or self.map is not None:
            yield None
            return
        pool = (
            Pool(call, self.timeout, self.given)
            if hasattr(self.given, "submit")
            else OwnPool(call, self.timeout, self.count)
        )
        try:
            pool.open()
            yield pool
        finally:
            pool.close()


@dataclasses.dataclass(eq=False)
class _Flight:
    future: Any
    ticket: Any  # None if no value is wanted of it
    name: str
    executor: Any
    deadline: float | None = None  # None until its worker is heard
    given_up: bool = False


class Pool:
    """A user's executor. A call that runs out of time is given up, but keeps its worker."""

    def __init__(self, call: ObjectiveCall, timeout: float | None, executor: Any) -> None:
        self.call, self.executor = call, executor
        self.flights: list[_Flight] = []
        self.capacity, self._news = _capacity(executor), threading.Event()
        self._log = None if timeout is None else Log(timeout)
        self._last_news, self._unheard = time.monotonic(), False

    def open(self) -> None:
        """With a time limit, find out whether the workers can be heard."""
        if self._log:
            name = uuid.uuid4().hex
            note = functools.partial(self._log.limit.note, left=math.inf)
            self._launch(self.executor, note, name, None, name)

    @property
    def has_room(self) -> bool:
        return len(self.flights) < self.capacity

    @property
    def owes_values(self) -> bool:
        return any(flight.ticket is not None for flight in self.flights)

    def submit(self, task: Task, ticket: Any) -> None:
        task = task._replace(limit=self._log.limit if self._log else None)
        self._launch(self._free_executor(), self.call, task, ticket, task.name)

    def collect(self, wait: float) -> list[tuple[Any, Any]]:
        """The tickets of the calls that have ended, each with its value or its error."""
        self._news.wait(wait)
        self._news.clear()
        done, ended = [flight for flight in self.flights if flight.future.done()], []
        self._listen()
        for flight in done:
            self.flights.remove(flight)
            outcome, self._last_news = _outcome(flight.future), time.monotonic()
            self._unheard |= flight.deadline is None and bool(flight.name)
            if flight.ticket is not None or self._is_broken(outcome):
                ended.append((flight.ticket, outcome))
        if self._log:
            ended += self._enforce(self._log.limit.seconds)
        return ended

    def outcomes(self, work: Iterator[tuple[Task, Any]]) -> Iterator[tuple[Any, Any]]:
        """`collect` until all of `work` is done, which holds tasks and their tickets."""
        waiting = next(work, None)
        while waiting or self.owes_values:
            while waiting and self.has_room:
                self.submit(*waiting)
                waiting = next(work, None)
            yield from self.collect(LOOK_SECONDS)

    def close(self) -> None:
        for flight in self.flights:
            flight.future.cancel()
        if self._log:
            self._log.close()

    def _launch(self, executor: Any, fn: Callable, item: Any, ticket: Any, name: str) -> None:
        future = executor.submit(fn, item)
        self.flights.append(_Flight(future, ticket, name, executor))
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: self._news.set())

    def _listen(self) -> None:
        if self._log and (heard := self._log.read()):
            self._last_news = time.monotonic()
            for flight in self.flights:
                if flight.name in heard:
                    flight.deadline = self._last_news + heard[flight.name]

    def _enforce(self, timeout: float) -> list[tuple[Any, Any]]:
        """Give up the calls that are out of time.

        Of workers that cannot be heard, it is the oldest call, once none has ended for long.
        """
        now, wanted = time.monotonic(), [f for f in self.flights if f.ticket is not None]
        late = [f for f in wanted if f.deadline is not None and f.deadline < now]
        silence, queued = now - self._last_news, [f for f in wanted if f.deadline is None]
        if self._unheard and silence > timeout + _START_SECONDS:
            late += queued[:1]
        ended: list[tuple[Any, Any]] = [(flight.ticket, math.inf) for flight in late]
        for flight in late:
            self._give_up(flight)
            self._last_news = now
        hung = any(flight.given_up for flight in self.flights)
        none_runs = not wanted if self._unheard else len(queued) == len(wanted)
        if hung and none_runs and not late and silence > _PATIENCE * timeout:
            for flight in queued:
                flight.ticket = None
            ended.append((None, TimeoutError(_ALL_HANG)))
        return ended

    def _free_executor(self) -> Any:
        return self.executor

    def _is_broken(self, outcome: Any) -> bool:
        """Whether the end of a call that was not waited for is news."""
        return False

    def _give_up(self, flight: _Flight) -> None:
        flight.ticket, flight.given_up = None, True


class OwnPool(Pool):
    """An executor for each process, so that one that hangs can be replaced alone."""

    def __init__(self, call: ObjectiveCall, timeout: float | None, count: int) -> None:
        super().__init__(call, timeout, None)
        self.capacity, self.executors = count, list[Any]()

    def open(self) -> None:
        warn_of_copied_generator(self.call)
        for _ in range(int(self.capacity)):
            self._start()

    def close(self) -> None:
        for executor in self.executors:
            executor.shutdown(kill_workers=any(f.executor is executor for f in self.flights))
        super().close()

    def _start(self) -> None:
        # Forking a process that runs JAX can deadlock. loky spawns, and also ships lambdas and
        # functions defined in a notebook.
        from loky import ProcessPoolExecutor

        name = "XLA_PYTHON_CLIENT_PREALLOCATE"  # or the first worker takes most of a shared GPU
        self.executors.append(ProcessPoolExecutor(1, env={name: os.environ.get(name, "false")}))
        self._launch(self.executors[-1], callable, self.call, None, "")  # to import what it needs

    def _free_executor(self) -> Any:
        busy = [flight.executor for flight in self.flights]
        return next(executor for executor in self.executors if executor not in busy)

    def _is_broken(self, outcome: Any) -> bool:
        return isinstance(outcome, BaseException)

    def _give_up(self, flight: _Flight) -> None:
        self.flights.remove(flight)
        self.executors.remove(flight.executor)
        flight.executor.shutdown(kill_workers=True)
        self._start()


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except BaseException as error:  # also Ctrl-C in a worker, and a cancellation
        return error


def _capacity(executor: Any) -> float:
    """How many calls it runs at once. One that does not say gets all, as does a Dask cluster that
    may grow to meet them."""
    return getattr(executor, "_max_workers", None) or math.inf
