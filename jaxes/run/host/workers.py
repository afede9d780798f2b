"""Reads the arguments `workers` and `eval_timeout`, and opens the pool that they ask for."""

import contextlib
import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxes.run.host.calls import ObjectiveCall, Outcome, Task
from jaxes.run.host.pools import OwnPool, Pool, size_of
from jaxes.run.xla import num_cores
from jaxes.utils.checks import check_count, check_positive


@dataclasses.dataclass(frozen=True)
class Workers:
    """The checked arguments `workers` and `eval_timeout`.

    Attributes:
        given: A count of processes (−1 for all cores), an executor, a map-like callable, or None.
        timeout: The seconds after which a call counts as failed, or None.
    """

    given: Any
    timeout: float | None

    @staticmethod
    def read(jit: bool, given: Any, eval_timeout: float | None) -> "Workers":
        """Check the user's arguments, and refuse them for an objective that is compiled."""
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
        """The number of processes that jaxes starts, among which it splits a batched round.

        The count is 1 for a user's executor or map, which gets such a round whole.
        """
        if not isinstance(self.given, numbers.Integral):
            return 1
        return num_cores() if self.given == -1 else int(self.given)

    @property
    def at_a_time(self) -> int:
        """How many calls can run at once. It is 1 for an executor or a map that does not say."""
        return size_of(self.given) or self.count

    @property
    def are_wanted(self) -> bool:
        """Whether calls go to workers. A time limit needs one even if the user asked for none."""
        return self.given not in (None, 1) or self.timeout is not None

    @property
    def map(self) -> Any:
        """The user's map-like callable, or None if the user gave something else."""
        if isinstance(self.given, numbers.Integral | None) or hasattr(self.given, "submit"):
            return None
        return getattr(self.given, "map", self.given)

    def mapped(self, call: ObjectiveCall, tasks: list[Task]) -> Iterator[Outcome]:
        """Yield each task's outcome or error, from the user's map. That map may return futures."""
        for item in self.map(call.caught, tasks):
            yield item.result() if hasattr(item, "result") else item

    def shares(self, rows: np.ndarray, max_rows: int | None) -> list:
        """Divide `rows` into calls, and return the row or the rows of each call.

        Args:
            rows: The numbers of the rows to evaluate.
            max_rows: The most rows in a call of a batched objective. If it is None, each call gets
                one row, as an int.
        """
        if max_rows is None or not len(rows):
            return rows.tolist()
        num_calls = min(max(self.count, -(-len(rows) // max_rows)), len(rows))
        return np.array_split(rows, num_calls)

    @contextlib.contextmanager
    def pool(self, call: ObjectiveCall) -> Iterator[Pool | None]:
        """Open a pool for this context. Calls in this thread or through a map need none."""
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
