"""Evaluates given points under given keys, outside any search."""

import contextlib
import dataclasses
import uuid
from collections.abc import Iterator, Sequence
from typing import Protocol

import jax
import numpy as np
from jax import Array

from jaxes.core.space.layout import Layout
from jaxes.engine.compiled.kernels import Kernels
from jaxes.engine.compiled.placing import Spread, sharding_of
from jaxes.engine.compiled.tracing import Computation, trace
from jaxes.engine.host.calls import Call, Task, key_from
from jaxes.engine.host.workers import Pool, Workers
from jaxes.engine.inputs.objective import Function
from jaxes.engine.inputs.place import Place

_BLOCK_NUMBERS, _BLOCK_ROWS = 2**20, 1024  # at most, in one call


class Evaluate(Protocol):
    noisy: bool | None  # after a call: whether values at one point can differ, if that is known

    def __call__(self, points: Sequence[tuple[np.ndarray, tuple]], words: np.ndarray) -> np.ndarray:
        """For each flat point with its own arguments, and each row of key words, a value.

        A failure is +inf.
        """


@contextlib.contextmanager
def evaluator(
    function: Function, layout: Layout, kind: str | None, place: Place, workers: Workers
) -> Iterator[Evaluate]:
    if place.compiled:
        with Kernels() as kernels:
            yield _Compiled(function, layout, kind, kernels)
    else:
        call, noisy = Call(function), None if function.position is None else True
        with workers.pool(call) as pool:
            yield _OnHost(call, layout, kind, workers, pool, noisy)


def _most_rows(numbers: int) -> int:
    return int(np.clip(_BLOCK_NUMBERS // numbers, 1, _BLOCK_ROWS))


class _Compiled:
    """The first call fixes the size of a block, so that there is one compilation."""

    def __init__(
        self, function: Function, layout: Layout, kind: str | None, kernels: Kernels
    ) -> None:
        self.function, self.layout, self.kind, self.kernels = function, layout, kind, kernels
        self.block = 0
        self.noisy: bool | None = None

    def __call__(self, points: Sequence[tuple[np.ndarray, tuple]], words: np.ndarray) -> np.ndarray:
        if not self.block:
            traced = trace(self.function, self.layout, key_from(words[0], self.kind), points[0][1])
            most = _most_rows(max(traced.largest_array, self.layout.size))
            self.block = -(-len(words) // -(-len(words) // most))
            self.noisy = bool(traced.program.draws) or (
                None if traced.program.calls_back else False
            )
            self.spread = Spread.of(traced)
            self.computation = self.spread.put(traced.at_rows(self.block), self.spread.whole)
        padded = np.resize(words, (-(-len(words) // self.block), self.block, words.shape[1]))
        keys = [key_from(block, self.kind) for block in padded]
        found = [self._at(x, keys, own) for x, own in points]
        values = np.array(jax.device_get(found), float).reshape(len(points), -1)[:, : len(words)]
        return np.where(np.isfinite(values), values, np.inf)

    def _at(self, x: np.ndarray, keys: list[Array], own: tuple) -> list[Array]:
        args = self.computation, x, keys[0], own
        with self.spread.entered():
            place = tuple(map(sharding_of, jax.tree.leaves(args)))
            kernel = self.kernels.get(_at_point, args, place=place)
        return [kernel(self.computation, x, block, own) for block in keys]


def _at_point(computation: Computation, x: Array, keys: Array, own: tuple) -> Array:
    return computation.on_rows(jax.numpy.broadcast_to(x, (len(keys), len(x))), keys, own)


@dataclasses.dataclass
class _OnHost:
    call: Call
    layout: Layout
    kind: str | None
    workers: Workers
    pool: Pool | None
    noisy: bool | None

    def __call__(self, points: Sequence[tuple[np.ndarray, tuple]], words: np.ndarray) -> np.ndarray:
        most = _most_rows(self.layout.size) if self.call.function.batched else None
        columns = self.workers.shares(np.arange(len(words)), most)
        tickets = [(i, column) for i in range(len(points)) for column in columns]

        def task(ticket: tuple) -> Task:
            (x, own), some = points[ticket[0]], words[ticket[1]]
            rows = np.tile(x, (*some.shape[:-1], 1))
            return Task(self.layout.as_given(rows), some, self.kind, own, uuid.uuid4().hex)

        values = np.empty((len(points), len(words)))
        for ticket, outcome in self._outcomes(tickets, map(task, tickets)):
            if isinstance(outcome, BaseException):
                raise outcome
            values[ticket] = outcome
        return values

    def _outcomes(self, tickets: list[tuple], tasks: Iterator[Task]) -> Iterator[tuple]:
        if self.pool is not None:
            return self.pool.outcomes(zip(tasks, tickets, strict=True))
        if self.workers.map is not None:
            return zip(tickets, self.workers.mapped(self.call, list(tasks)), strict=True)
        return zip(tickets, map(self.call.here, tasks), strict=True)
