"""Evaluates given points under given keys, outside any search."""

import contextlib
import dataclasses
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxes.core.outputs import Outputs
from jaxes.core.random import key_from
from jaxes.run.compiled.kernels import Kernels
from jaxes.run.compiled.placing import ObjectiveMesh, sharding_of
from jaxes.run.compiled.tracing import Computation, trace
from jaxes.run.host.aux_reader import AuxReader
from jaxes.run.host.calls import ObjectiveCall, Task
from jaxes.run.host.workers import Pool, Workers
from jaxes.run.inputs.constraints import with_aux_constraints
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout

_BLOCK_NUMBERS, _BLOCK_ROWS = 2**20, 1024  # at most, in one call


class Evaluate(Protocol):
    noisy: bool | None  # after a call: whether values at one point can differ, if that is known
    aux: Layout | None  # likewise

    def __call__(self, points: Sequence[tuple[np.ndarray, tuple]], words: np.ndarray) -> Outputs:
        """By flat point with its own arguments, and by row of key words. A failure is +inf."""


@contextlib.contextmanager
def evaluator(
    function: Function,
    limits: Function | None,
    layout: Layout,
    kind: str | None,
    hardware: Hardware,
) -> Iterator[Evaluate]:
    if hardware.compiled:
        with Kernels() as kernels:
            yield _Compiled(function, limits, layout, kind, kernels)
    else:
        workers = hardware.workers
        call, noisy = ObjectiveCall(function), None if function.position is None else True
        with workers.pool(call) as pool:
            yield _OnHost(call, AuxReader(limits, float), layout, kind, workers, pool, noisy)


def _most_rows(numbers: int) -> int:
    return int(np.clip(_BLOCK_NUMBERS // numbers, 1, _BLOCK_ROWS))


@dataclasses.dataclass
class _Compiled:
    """The first call fixes the size of a block, so that there is one compilation."""

    function: Function
    limits: Function | None
    layout: Layout
    kind: str | None
    kernels: Kernels
    block: int = 0
    noisy: bool | None = None
    aux: Layout | None = None

    def __call__(self, points: Sequence[tuple[np.ndarray, tuple]], words: np.ndarray) -> Outputs:
        if not self.block:
            self._trace(len(words), key_from(words[0], self.kind), points[0][1])
        padded = np.resize(words, (-(-len(words) // self.block), self.block, words.shape[1]))
        keys = [key_from(block, self.kind) for block in padded]

        def joined(*blocks: np.ndarray) -> np.ndarray:
            shape = len(points), len(keys) * self.block, *blocks[0].shape[1:]
            return np.array(blocks, float).reshape(shape)[:, : len(words)]

        blocks = [block for x, own in points for block in self._at(x, keys, own)]
        found = jax.tree.map(joined, *jax.device_get(blocks))
        return found._replace(values=np.where(np.isfinite(found.values), found.values, np.inf))

    def _trace(self, count: int, key: Array, own: tuple) -> None:
        traced = trace(self.function, self.layout, key, own)
        most = _most_rows(max(traced.largest_array, self.layout.size))
        self.block, self.aux = -(-count // -(-count // most)), traced.aux
        self.noisy = bool(traced.program.draws) or (None if traced.program.calls_back else False)
        self.spread, limits = (
            ObjectiveMesh.of(traced),
            with_aux_constraints(traced, self.limits, key, own),
        )
        self.parts = self.spread.put((traced.at_rows(self.block), limits[0]), self.spread.whole)

    def _at(self, x: np.ndarray, keys: list[Array], own: tuple) -> list[Outputs]:
        args = *self.parts, x, keys[0], own
        with self.spread.entered():
            place = tuple(map(sharding_of, jax.tree.leaves(args)))
            kernel = self.kernels.get(_at_point, args, place=place)
        return [kernel(*self.parts, x, block, own) for block in keys]


def _at_point(objective: Computation, limits: Any, x: Array, keys: Array, own: tuple) -> Outputs:
    return objective.on_rows(jax.numpy.broadcast_to(x, (len(keys), len(x))), keys, own, limits)


@dataclasses.dataclass
class _OnHost:
    call: ObjectiveCall
    reader: AuxReader
    layout: Layout
    kind: str | None
    workers: Workers
    pool: Pool | None
    noisy: bool | None
    aux: Layout | None = None

    def __call__(self, points: Sequence[tuple[np.ndarray, tuple]], words: np.ndarray) -> Outputs:
        most = _most_rows(self.layout.size) if self.call.function.batched else None
        columns = self.workers.shares(np.arange(len(words)), most)
        tickets = [(i, column) for i in range(len(points)) for column in columns]

        def task(ticket: tuple) -> Task:
            (x, own), some = points[ticket[0]], words[ticket[1]]
            rows = np.tile(x, (*some.shape[:-1], 1))
            return Task(self.layout.as_given(rows), some, self.kind, own, uuid.uuid4().hex)

        found: dict[str, np.ndarray] = {}
        for ticket, outcome in self._outcomes(tickets, map(task, tickets)):
            if isinstance(outcome, BaseException):
                raise outcome
            for name, part in self.reader.read(outcome, points[ticket[0]][1])._asdict().items():
                if part is not None:
                    if name not in found:
                        own = np.shape(part)[np.ndim(ticket[1]) :]
                        found[name] = np.full((len(points), len(words), *own), np.nan)
                    found[name][ticket] = part
        self.aux = self.reader.layout
        return Outputs(**found)

    def _outcomes(self, tickets: list[tuple], tasks: Iterator[Task]) -> Iterator[tuple]:
        if self.pool is not None:
            return self.pool.outcomes(zip(tasks, tickets, strict=True))
        if self.workers.map is not None:
            return zip(tickets, self.workers.mapped(self.call, list(tasks)), strict=True)
        return zip(tickets, map(self.call.here, tasks), strict=True)
