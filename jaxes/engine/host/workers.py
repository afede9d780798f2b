"""Calls a Python objective on many points, here or through an executor, once each."""

import contextlib
import numbers
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxes.core.checks import check_count
from jaxes.core.pytree import is_array
from jaxes.engine.objective import Function, check_one_each, check_one_number
from jaxes.engine.xla import num_cores

# The evaluations to make, as (x, key, the run's own args), and where to deliver the value of the
# i-th one. A delivery returns True to stop early.
Tasks = Iterable[tuple[Any, Any, tuple]]
Deliver = Callable[[int, Any], bool]
Evaluate = Callable[[Tasks, Deliver], None]


class Call:
    """The objective as a function of one task. It pickles if the objective does."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, task: tuple) -> Any:
        value = self.function(*task[:3])
        if self.function.batched:
            values = np.asarray(value)
            check_one_each(values, len(next(filter(is_array, jax.tree.leaves(task[0])))))
            values = values.astype(float).reshape(-1)
            return np.where(np.isfinite(values), values, np.inf)
        if not isinstance(value, float):
            array = np.asarray(value) if isinstance(value, numbers.Real) else value
            check_one_number(array)
            value = float(array.item())
        return value if abs(value) < np.inf else np.inf

    def caught(self, task: tuple) -> float | Exception:
        """For `map`, where a raised error would take the other values with it."""
        try:
            return self(task)
        except Exception as error:
            return error


def _unique(tasks: Tasks) -> list[tuple]:
    """Dask merges calls with equal arguments, but each repeat of a noisy point must be made."""
    return [(*task, uuid.uuid4().hex) for task in tasks]


def _serially(call: Call) -> Evaluate:
    def evaluate(tasks: Tasks, deliver: Deliver) -> None:
        for i, task in enumerate(tasks):
            if deliver(i, call(task)):
                return

    return evaluate


def _by_submitting(call: Call, executor: Any) -> Evaluate:
    def evaluate(tasks: Tasks, deliver: Deliver) -> None:
        open_futures = dict(enumerate(executor.submit(call, task) for task in _unique(tasks)))
        try:
            for i in list(open_futures):
                stop = deliver(i, open_futures[i].result())
                del open_futures[i]
                if stop:
                    return
        finally:  # drop what has not begun, and keep what has
            begun = [(i, f) for i, f in open_futures.items() if f.done() or not f.cancel()]
            for i, future in begun:
                with contextlib.suppress(BaseException):
                    deliver(i, future.result())

    return evaluate


def _by_mapping(call: Call, map_like: Callable) -> Evaluate:
    def evaluate(tasks: Tasks, deliver: Deliver) -> None:
        errors = []
        for i, outcome in enumerate(map_like(call.caught, _unique(tasks))):
            outcome = outcome.result() if hasattr(outcome, "result") else outcome
            if isinstance(outcome, Exception):
                errors.append(outcome)
            else:
                deliver(i, outcome)
        if errors:
            raise errors[0]

    return evaluate


def num_workers(workers: Any) -> int:
    """Among how many a batched round is split. An executor of the user's gets it whole."""
    if not isinstance(workers, numbers.Integral):
        return 1
    return num_cores() if workers == -1 else int(workers)


@contextlib.contextmanager
def evaluator(function: Function, workers: Any) -> Iterator[Evaluate]:
    """`workers` is a count of processes (−1 for all cores), an executor, or a map-like callable."""
    call = Call(function)
    if workers is None or (isinstance(workers, numbers.Integral) and workers == 1):
        yield _serially(call)
    elif isinstance(workers, numbers.Integral):
        # Forking a process that runs JAX can deadlock. loky spawns, and also ships lambdas and
        # functions defined in a notebook.
        from loky import ProcessPoolExecutor

        count = num_workers(workers)
        check_count("workers", count)
        with ProcessPoolExecutor(count) as pool:
            yield _by_submitting(call, pool)
    elif hasattr(workers, "submit"):
        yield _by_submitting(call, workers)
    elif hasattr(workers, "map") or callable(workers):
        yield _by_mapping(call, getattr(workers, "map", workers))
    else:
        raise TypeError(
            f"workers must be a count, an executor or a map-like callable, not {workers!r}."
        )
