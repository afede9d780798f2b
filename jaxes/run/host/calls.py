"""Makes one call of a Python objective, in this process or in a worker."""

import contextlib
import functools
import math
import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes.core.outputs import as_arrays, pair
from jaxes.core.random import key_from
from jaxes.run.host import forks, generators
from jaxes.run.host.clock import Clock, Limit
from jaxes.run.inputs.objective import Function, not_one_each
from jaxes.run.python_data import reads
from jaxes.utils import settings
from jaxes.utils.pytree import PyTree, is_array
from jaxes.utils.values import as_value, as_values

# What came of one call: its value, or an array of values if it was batched. With `has_aux` it is a
# pair of that and the aux. Where a docstring says so, it may also be the error that was raised.
Outcome = Any

_UNTIMED = contextlib.nullcontext()


class Task(NamedTuple):
    """The inputs of one call. The arrays are NumPy's, so receiving them starts no JAX backend.

    Attributes:
        x: The point, or for a batched objective the points along a leading axis.
        key_words: The raw data of the JAX key of each point.
        key_kind: The implementation of those keys, or None for legacy keys.
        own_args: The arguments that belong to the run.
        name: A unique name for a call that goes to a worker. Dask merges calls with equal
            arguments, but each repeat must be made. The clock also reports under this name.
        limit: The time limit of the call, if it has one.
    """

    x: PyTree
    key_words: np.ndarray
    key_kind: str | None
    own_args: tuple
    name: str = ""
    limit: Limit | None = None


def read_returned(returned: Any, count: int | None, has_aux: bool) -> Outcome:
    """Check what the objective returned, and convert it to floats, with +inf for a failure.

    Args:
        returned: The objective's return value.
        count: The number of points in a batched call, or None for a call with one point.
        has_aux: Whether a pair of value and aux is expected. A failed call need not give an aux.
    """
    lacks_aux = isinstance(returned, float) or is_array(returned)
    if has_aux and lacks_aux and not np.isfinite(returned).any():
        return math.inf
    value, aux = pair(returned) if has_aux else (returned, None)
    values = as_value(value) if count is None else as_values(value, count)
    if values is None:
        raise not_one_each(value, count or 1)
    return (values, as_arrays(aux)) if has_aux else values


class ObjectiveCall:
    """The objective as a function of one `Task`. It can be pickled if the objective can.

    Attributes:
        function: The objective, with the arguments that all runs share.
        settings: The caller's settings of JAX, which a worker adopts for each call.
    """

    # A copy has each generator of the objective, with the entropy that it arrived with.
    _copied: Sequence[tuple[generators.Generator, int]] = ()

    def __init__(self, function: Function) -> None:
        self.function = function
        with settings.as_called():
            self.settings = settings.Settings.here()

    @functools.cached_property
    def _held(self) -> list[generators.Generator]:
        return generators.within(self.function)

    def __getstate__(self) -> dict[str, Any]:
        """Send the generators along, so that a copy can find its own copies of them."""
        return {"function": self.function, "settings": self.settings, "_held": self._held}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # The globals of a module are not pickled, but each worker's import gives the same ones.
        imported = generators.among(reads(self.function.fn).values())
        self._copied = [(each, generators.entropy_of(each)) for each in self._held + imported]

    def __call__(self, task: Task) -> Outcome:
        """Make the call in a worker, under the caller's settings."""
        for index, (generator, entropy) in enumerate(self._copied):
            generators.reseed(generator, [*task.key_words.ravel().tolist(), index, entropy])
        return self.settings.call(self._in_worker, task)

    def _in_worker(self, task: Task) -> Outcome:
        """Make the call, and forbid it to use JAX if JAX would hang in this worker."""
        if forks.is_unsafe():
            takes_key = self.function.takes_key
            with forks.refusing_jax(takes_key):
                return self._timed(task)
        with settings.unguarded():
            return self._timed(task)

    def _timed(self, task: Task) -> Outcome:
        """Make the call, and count it as failed if it ends after its time limit."""
        if task.limit is None:
            return self.here(task)
        clock = Clock(task.limit, task.name)
        outcome = self.here(task, clock.running())
        return outcome if clock.left >= 0 else math.inf

    def here(self, task: Task, timed: contextlib.AbstractContextManager = _UNTIMED) -> Outcome:
        """Make the call in the present thread, which must have the caller's settings already.

        The context `timed` surrounds the objective, but not the making of its key.
        """
        key = None if not self.function.takes_key else _key_on_cpu(task)
        with timed:
            with settings.as_called():
                returned = self.function(task.x, key, task.own_args)
            count = len(task.key_words) if self.function.batched else None
            return read_returned(returned, count, self.function.has_aux)

    def caught(self, task: Task) -> Outcome:
        """Make the call in a worker, and return an error instead of raising it.

        This is for a map, which would lose the values of the other calls if one call raised.
        """
        try:
            return self(task)
        except Exception as error:
            return error


@functools.lru_cache(maxsize=1)
def _loaded(path: str) -> ObjectiveCall:
    """Return the objective that is pickled in this file. A worker reads the file only once."""
    with open(path, "rb") as file:
        return pickle.load(file)


def load_pickled(path: str) -> None:
    """Load the objective, which makes a new worker do its imports."""
    _loaded(path)


def call_pickled(path: str, task: Task) -> Outcome:
    """Make a call of the objective that is pickled in this file."""
    return _loaded(path)(task)


def _key_on_cpu(task: Task) -> Array:
    """Make the task's key on the CPU. The first array on a GPU would reserve most of its memory."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS can leave the CPU out.
        cpu = None
    with jax.default_device(cpu):
        return key_from(task.key_words, task.key_kind)
