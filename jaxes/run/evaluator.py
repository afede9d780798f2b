"""Evaluates given points under given keys, outside any search.

The analysis of a result uses this to measure points again. One interface, `Evaluate`, serves both
compiled and Python objectives.
"""

import contextlib
import dataclasses
import itertools
import uuid
from collections.abc import Iterator, Sequence
from typing import Protocol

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
from jaxes.run.host.pools import Pool
from jaxes.run.host.workers import Workers
from jaxes.run.inputs.constraints import with_aux_constraints
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout

_BLOCK_NUMBERS = 2**20  # One call works on at most this many numbers, unless one row has more.
_BLOCK_ROWS = 1024  # One call makes at most this many evaluations.

# Flat points in the user's coordinates, each with the arguments that belong to its run.
Points = Sequence[tuple[np.ndarray, tuple]]


class Evaluate(Protocol):
    """A function that evaluates each of some points under each of some keys.

    Attributes:
        noisy: After a call, whether the values at one point can differ, or None if that is unknown.
        aux: After a call, the structure of the objective's side results, if that is known.
        failure: The error or the Ctrl-C that has cut a call of a Python objective short, or None.
    """

    noisy: bool | None
    aux: Layout | None
    failure: BaseException | None

    def __call__(self, points: Points, words: np.ndarray) -> Outputs:
        """Return outputs whose first two axes are the point and the key. A failure is +inf.

        Each row of `words` is the raw data of one key. Once there is a `failure`, no more
        evaluations are made, and the outputs that are missing are NaN.
        """


@contextlib.contextmanager
def evaluator(
    function: Function,
    aux_constraints: Function | None,
    layout: Layout,
    kind: str | None,
    hardware: Hardware,
) -> Iterator[Evaluate]:
    """Provide an `Evaluate` for this context, and release its kernels or workers afterwards.

    Args:
        function: The objective.
        aux_constraints: The constraints on the objective's side results, or None.
        layout: The structure of x.
        kind: The implementation of the keys, or None for legacy keys.
        hardware: Whether the objective is compiled, and otherwise which workers call it.
    """
    if hardware.compiled:
        with Kernels() as kernels:
            yield _Compiled(function, aux_constraints, layout, kind, kernels)
    else:
        workers = hardware.workers
        call = ObjectiveCall(function)
        # A Python objective that takes no key may still have noise from another source.
        noisy = None if not function.takes_key else True
        with workers.pool(call) as pool:
            reader = AuxReader(aux_constraints, float)
            yield _OnHost(call, reader, layout, kind, workers, pool, noisy)


def _most_rows(numbers: int) -> int:
    """Return how many evaluations fit in one call, if each works on so many numbers."""
    return int(np.clip(_BLOCK_NUMBERS // numbers, 1, _BLOCK_ROWS))


@dataclasses.dataclass
class _Compiled:
    """The `Evaluate` of a compiled objective. It evaluates one point under a block of keys at once.

    The first call fixes `block`, the number of those keys, so that there is only one compilation.
    """

    function: Function
    aux_constraints: Function | None
    layout: Layout
    key_kind: str | None
    kernels: Kernels
    block: int = 0
    noisy: bool | None = None
    aux: Layout | None = None
    failure: BaseException | None = None

    def __call__(self, points: Points, words: np.ndarray) -> Outputs:
        if not self.block:
            self._trace(len(words), key_from(words[0], self.key_kind), points[0][1])
        # The last block is filled up with repeated keys, whose outputs are dropped.
        num_blocks = -(-len(words) // self.block)
        padded = np.resize(words, (num_blocks, self.block, words.shape[1]))
        keys = [key_from(block, self.key_kind) for block in padded]

        def joined(*blocks: np.ndarray) -> np.ndarray:
            shape = len(points), len(keys) * self.block, *blocks[0].shape[1:]
            return np.array(blocks, float).reshape(shape)[:, : len(words)]

        blocks = [block for x, own_args in points for block in self._blocks_at(x, keys, own_args)]
        outputs = jax.tree.map(joined, *jax.device_get(blocks))
        values = np.where(np.isfinite(outputs.values), outputs.values, np.inf)
        return outputs._replace(values=values)

    def _trace(self, num_keys: int, key: Array, own_args: tuple) -> None:
        """Trace the objective and the constraints, and choose the block for `num_keys` keys."""
        traced = trace(self.function, self.layout, key, own_args)
        max_rows = _most_rows(max(traced.largest_array, self.layout.size))
        # The keys are spread evenly over the fewest blocks, which leaves little padding.
        num_blocks = -(-num_keys // max_rows)
        self.block = -(-num_keys // num_blocks)
        self.aux = traced.aux
        # An objective that draws no random numbers can have noise only through a callback.
        self.noisy = bool(traced.program.draws) or (None if traced.program.calls_back else False)
        self.mesh = ObjectiveMesh.of(traced)
        constraints, _ = with_aux_constraints(traced, self.aux_constraints, key, own_args)
        self.computations = self.mesh.put(
            (traced.at_rows(self.block), constraints), self.mesh.whole
        )

    def _blocks_at(self, x: np.ndarray, keys: list[Array], own_args: tuple) -> list[Outputs]:
        """Return the outputs at one point for each block of keys."""
        args = *self.computations, x, keys[0], own_args
        with self.mesh.entered():
            shardings = tuple(map(sharding_of, jax.tree.leaves(args)))
            kernel = self.kernels.get(_at_point, args, place=shardings)
        return [kernel(*self.computations, x, block, own_args) for block in keys]


def _at_point(
    objective: Computation,
    aux_constraints: Computation | None,
    x: Array,
    keys: Array,
    own_args: tuple,
) -> Outputs:
    """Evaluate one flat point under each of the `keys`."""
    copies = jax.numpy.broadcast_to(x, (len(keys), len(x)))
    return objective.on_rows(copies, keys, own_args, aux_constraints)


@dataclasses.dataclass
class _OnHost:
    """The `Evaluate` of a Python objective, which is called here, through a map or in a pool."""

    call: ObjectiveCall
    reader: AuxReader
    layout: Layout
    key_kind: str | None
    workers: Workers
    pool: Pool | None
    noisy: bool | None
    aux: Layout | None = None
    failure: BaseException | None = None

    def __call__(self, points: Points, words: np.ndarray) -> Outputs:
        fields = {"values": np.full((len(points), len(words)), np.nan)}
        try:
            self._fill(fields, points, words)
        except (Exception, KeyboardInterrupt) as error:
            self.failure = error
        self.aux = self.reader.layout
        return Outputs(**fields)

    def _fill(self, fields: dict[str, np.ndarray], points: Points, words: np.ndarray) -> None:
        """Make the calls, and write the outputs of each into `fields` as soon as it has ended."""
        max_rows = _most_rows(self.layout.size) if self.call.function.batched else None
        shares = self.workers.shares(np.arange(len(words)), max_rows)
        # A ticket holds the index of a call's point, and the index or indices of its keys. So it is
        # also the index of the call's outputs within the result.
        # All points are evaluated under one key before the next, so that a failure leaves none out.
        tickets = ((i, share) for share in shares for i in range(len(points)))

        def task(ticket: tuple) -> Task:
            x, own_args = points[ticket[0]]
            key_words = words[ticket[1]]
            copies = self.layout.as_given(np.tile(x, (*key_words.shape[:-1], 1)))
            return Task(copies, key_words, self.key_kind, own_args, name=uuid.uuid4().hex)

        work = ((task(ticket), ticket) for ticket in tickets)
        until_failure = itertools.takewhile(lambda _: self.failure is None, work)
        for ticket, outcome in self._outcomes(until_failure):
            if isinstance(outcome, BaseException):  # The calls in flight are still collected.
                self.failure = self.failure or outcome
                continue
            outputs = self.reader.read(outcome, points[ticket[0]][1])
            for name, part in outputs._asdict().items():
                if part is not None:
                    if name not in fields:
                        shape_of_one = np.shape(part)[np.ndim(ticket[1]) :]
                        fields[name] = np.full((len(points), len(words), *shape_of_one), np.nan)
                    fields[name][ticket] = part

    def _outcomes(self, work: Iterator[tuple[Task, tuple]]) -> Iterator[tuple]:
        """Make the calls, and return each ticket with its outcome or error, in any order."""
        if self.pool is not None:
            return self.pool.outcomes(work)
        if self.workers.map is None:
            return ((ticket, self.call.here(task)) for task, ticket in work)
        pairs = list(work)
        outcomes = self.workers.mapped(self.call, [task for task, _ in pairs])
        return zip((ticket for _, ticket in pairs), outcomes, strict=True)
