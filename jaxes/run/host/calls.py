"""One call of a Python objective, in this process or in a worker."""

import contextlib
import math
import os
import random
import warnings
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np
from jax import Array

from jaxes.core.outputs import as_arrays, pair
from jaxes.core.random import key_from
from jaxes.run.host import forks
from jaxes.run.host.clock import Clock, Limit
from jaxes.run.inputs.objective import Function, not_one_each
from jaxes.utils import settings
from jaxes.utils.pytree import is_array
from jaxes.utils.values import as_value, as_values

_UNTIMED = contextlib.nullcontext()


class Task(NamedTuple):
    """Plain NumPy, so that receiving it starts no JAX backend."""

    x: Any
    key_words: np.ndarray
    key_kind: str | None
    own_args: tuple
    name: str = ""  # Dask merges calls with equal arguments, but each repeat must be made
    limit: Limit | None = None


def read_returned(returned: Any, count: int | None, has_aux: bool) -> Any:
    """The value of one point, or those of `count`. With aux, a pair; a failure needs none."""
    bare = isinstance(returned, float) or is_array(returned)
    if has_aux and bare and not np.isfinite(returned).any():
        return math.inf
    value, aux = pair(returned) if has_aux else (returned, None)
    values = as_value(value) if count is None else as_values(value, count)
    if values is None:
        raise not_one_each(value, count or 1)
    return (values, as_arrays(aux)) if has_aux else values


class ObjectiveCall:
    """The objective as a function of one task. It pickles if the objective does."""

    def __init__(self, function: Function) -> None:
        self.function = function
        with settings.as_called():
            self.settings = settings.Settings.here()

    def __call__(self, task: Task) -> Any:
        """In a worker."""
        return self.settings.call(self._in_worker, task)

    def _in_worker(self, task: Task) -> Any:
        if forks.is_unsafe():
            with forks.refusing_jax(self.function.position is not None):
                return self._timed(task)
        with settings.unguarded():
            return self._timed(task)

    def _timed(self, task: Task) -> Any:
        if task.limit is None:
            return self.here(task)
        clock = Clock(task.limit, task.name)
        value = self.here(task, clock.running())
        return value if clock.left >= 0 else math.inf

    def here(self, task: Task, timed: Any = _UNTIMED) -> Any:
        """In the thread that runs the engine."""
        key = None if self.function.position is None else _on_cpu(task)
        with timed:
            with settings.as_called():
                value = self.function(task.x, key, task.own_args)
            count = len(task.key_words) if self.function.batched else None
            return read_returned(value, count, self.function.has_aux)

    def caught(self, task: Task) -> Any:
        """For `map`, where a raised error would take the other values with it."""
        try:
            return self(task)
        except Exception as error:
            return error


def warn_of_copied_generator(call: ObjectiveCall) -> None:
    """For other processes, which get a new copy of the objective with each call."""
    if call.function.position is not None:  # it has a key to draw from
        return
    found = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, np.random.Generator | np.random.RandomState | random.Random):
                found.append(part)
            return super().reducer_override(part)

    # The pool reports what cannot be pickled.
    with open(os.devnull, "wb") as nowhere, contextlib.suppress(Exception):
        Finder(nowhere).dump(call)
    if found:
        warnings.warn(
            "The objective holds a generator of random numbers. Each call in a worker gets a copy, "
            "and so draws the same numbers. Give the objective a parameter `key`, and use "
            "np.random.default_rng(jax.random.key_data(key).tolist()).",
            stacklevel=2,
        )


def _on_cpu(task: Task) -> Array:
    """The first array on a GPU would reserve most of its memory."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS can leave the CPU out
        cpu = None
    with jax.default_device(cpu):
        return key_from(task.key_words, task.key_kind)
