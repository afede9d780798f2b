"""Pools that make calls of a Python objective side by side, and give values as they finish."""

import contextlib
import dataclasses
import math
import numbers
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxes.core.checks import check_count, check_positive
from jaxes.engine.host.calls import Call, Task, warn_of_copied_generator
from jaxes.engine.xla import num_cores

_PATIENCE = 10  # times eval_timeout, for an executor whose workers all hang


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

    @contextlib.contextmanager
    def pool(self, call: Call) -> Iterator["Pool | None"]:
        if not self.are_wanted or self.map is not None:
            yield None
            return
        timeout = self.timeout or math.inf
        pool = (
            Pool(call, timeout, self.given)
            if hasattr(self.given, "submit")
            else OwnPool(call, timeout, self.count)
        )
        try:
            yield pool
        finally:
            pool.close()


@dataclasses.dataclass(eq=False)
class _Flight:
    future: Any
    ticket: Any  # None if no value is wanted of it
    deadline: float
    executor: Any


class Pool:
    """A user's executor. A call that runs out of time is given up, but keeps its worker."""

    def __init__(self, call: Call, timeout: float, executor: Any) -> None:
        self.call, self.timeout, self.executor = call, timeout, executor
        self.flights: list[_Flight] = []
        self.capacity, self._news = _capacity(executor), threading.Event()

    @property
    def has_room(self) -> bool:
        return len(self.flights) < self.capacity

    @property
    def owes_values(self) -> bool:
        return any(flight.ticket is not None for flight in self.flights)

    def submit(self, task: Task, ticket: Any) -> None:
        self._launch(self._free_executor(), self.call, task, ticket, self.timeout)

    def collect(self, wait: float) -> list[tuple[Any, Any]]:
        """The tickets of the calls that have ended, each with its value or its error."""
        soonest = min((flight.deadline for flight in self.flights), default=math.inf)
        self._news.wait(max(0, min(wait, soonest - time.monotonic())))
        self._news.clear()
        ended = []
        for flight in list(self.flights):
            if flight.future.done():
                self.flights.remove(flight)
                outcome = _outcome(flight.future)
                if flight.ticket is not None or self._is_broken(outcome):
                    ended.append((flight.ticket, outcome))
            elif time.monotonic() >= flight.deadline:
                if flight.ticket is not None:
                    ended.append((flight.ticket, math.inf))
                ended += self._give_up(flight)
        return ended

    def close(self) -> None:
        for flight in self.flights:
            flight.future.cancel()

    def _launch(self, executor: Any, fn: Callable, item: Any, ticket: Any, limit: float) -> None:
        future = executor.submit(fn, item)
        self.flights.append(_Flight(future, ticket, time.monotonic() + limit, executor))
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: self._news.set())

    def _free_executor(self) -> Any:
        return self.executor

    def _is_broken(self, outcome: Any) -> bool:
        """Whether the end of a call that was not waited for is news."""
        return False

    def _give_up(self, flight: _Flight) -> list[tuple[Any, Any]]:
        stuck = flight.ticket is None and not self.has_room and not self.owes_values
        flight.ticket, flight.deadline = None, time.monotonic() + _PATIENCE * self.timeout
        flight.future.cancel()
        message = (
            "Every worker of the executor hangs in a call that passed eval_timeout, and jaxes "
            "cannot end those. Pass a count as workers, and it replaces them."
        )
        return [(None, TimeoutError(message))] if stuck else []


class OwnPool(Pool):
    """An executor for each process, so that one that hangs can be replaced alone."""

    def __init__(self, call: Call, timeout: float, count: int) -> None:
        super().__init__(call, timeout, None)
        warn_of_copied_generator(call)
        self.capacity, self.executors = count, list[Any]()
        for _ in range(count):
            self._start()

    def close(self) -> None:
        for executor in self.executors:
            executor.shutdown(kill_workers=any(f.executor is executor for f in self.flights))

    def _start(self) -> None:
        # Forking a process that runs JAX can deadlock. loky spawns, and also ships lambdas and
        # functions defined in a notebook.
        from loky import ProcessPoolExecutor

        name = "XLA_PYTHON_CLIENT_PREALLOCATE"  # or the first worker takes most of a shared GPU
        self.executors.append(ProcessPoolExecutor(1, env={name: os.environ.get(name, "false")}))
        # Starting, and importing what the objective needs, does not count as time of a call.
        self._launch(self.executors[-1], callable, self.call, None, math.inf)

    def _free_executor(self) -> Any:
        busy = [flight.executor for flight in self.flights]
        return next(executor for executor in self.executors if executor not in busy)

    def _is_broken(self, outcome: Any) -> bool:
        return isinstance(outcome, BaseException)

    def _give_up(self, flight: _Flight) -> list[tuple[Any, Any]]:
        self.flights.remove(flight)
        self.executors.remove(flight.executor)
        flight.executor.shutdown(kill_workers=True)
        self._start()
        return []


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except BaseException as error:  # also Ctrl-C in a worker, and a cancellation
        return error


def _capacity(executor: Any) -> float:
    """How many calls it runs at once. One that does not say gets all, as does a Dask cluster that
    may grow to meet them."""
    return getattr(executor, "_max_workers", None) or math.inf
