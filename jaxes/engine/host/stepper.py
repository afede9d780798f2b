"""One run stepped from the host, with one compiled call a round.

A call costs time for each array that it passes, so the state travels packed: one vector a dtype.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import rounds
from jaxes.core.pytree import PyTree
from jaxes.core.state import State
from jaxes.core.strategy import Strategy
from jaxes.engine.job import Job
from jaxes.engine.objective import Function
from jaxes.engine.runs import Runs
from jaxes.results import history

_HELD_NUMBERS = 2**24  # a round with more is drawn block by block


@dataclasses.dataclass(frozen=True)
class _Packing:
    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]

    @staticmethod
    def of(tree: PyTree) -> "_Packing":
        leaves, treedef = jax.tree.flatten(tree)
        return _Packing(treedef, tuple(map(np.shape, leaves)), tuple(a.dtype.name for a in leaves))

    def pack(self, tree: PyTree, xp: Any) -> dict[str, Any]:
        groups: dict[str, list] = {dtype: [] for dtype in self.dtypes}
        for leaf, dtype in zip(jax.tree.leaves(tree), self.dtypes, strict=True):
            groups[dtype].append(xp.ravel(leaf))
        return {dtype: xp.concatenate(group) for dtype, group in groups.items()}

    def unpack(self, packed: dict[str, Any]) -> PyTree:
        used, leaves = dict.fromkeys(packed, 0), []
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            start, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            leaves.append(packed[dtype][start : used[dtype]].reshape(shape))
        return jax.tree.unflatten(self.treedef, leaves)


@functools.lru_cache(maxsize=64)
def _turn_for(packing: _Packing, capacity: int, block: int) -> Callable:
    def turn(packed: dict[str, Array], message: Array) -> tuple[dict, Array | None, Array]:
        """Tell `message[1:]` if `message[0]` says so, and ask. A wide round is drawn later."""
        strategy, goal, state = packing.unpack(packed)
        state = rounds.step(strategy, state, message[1:], message[0] > 0, capacity, block)
        state = goal.settle(strategy, state)
        size = jnp.where(state.running, rounds.round_size(strategy, state), 0)
        counts = jnp.stack([jnp.uint32(size), state.num_evals])
        keys = rounds.keys_of(strategy, state, jnp.arange(capacity, dtype=jnp.int32))
        words = jnp.concatenate([counts, jax.random.key_data(keys).ravel()])
        packed = packing.pack((strategy, goal, state), jnp)
        return packed, _points(packing, packed, 0, block) if block == capacity else None, words

    return jax.jit(turn)


@jax.jit(static_argnums=(0, 3))
def _points(packing: _Packing, packed: dict[str, Array], first: Array, block: int) -> Array:
    strategy, _, state = packing.unpack(packed)
    return state.space.decode(rounds.sample(strategy, state, first, block)[0])


@jax.jit
def _observe(strategy: Strategy, state: State) -> tuple[dict[str, Array], Array, Array]:
    x = state.space.decode(state.recommendation)
    return history.observe(strategy, state), x, history.metric_key(state)


class _Round(NamedTuple):
    packed: dict[str, Any]
    points: dict[int, np.ndarray]  # the latest block by its number; flat, in the user's coordinates
    key_words: np.ndarray
    values: np.ndarray  # NaN until finished; a failure is +inf
    num_evals: int  # before this round


def measure(
    strategy: Strategy, state: State, metrics: dict[str, Function], x64: bool
) -> dict[str, np.ndarray]:
    """An entry of the history, with the metrics called as plain Python."""
    with jax.enable_x64(x64):
        entry, x, key = _observe(strategy, state)
    point = np.asarray(x)
    measured = {name: f(state.space.layout.unflatten(point), key) for name, f in metrics.items()}
    return {name: np.asarray(value) for name, value in (entry | measured).items()}


class Stepper:
    """Run `index` of `runs`. `round` is replaced in one assignment, so Ctrl-C cannot tear it."""

    def __init__(self, job: Job, runs: Runs, index: int) -> None:
        job, self.own_args = job.for_run(runs.variants[index]), runs.variants[index].args
        strategy, goal, metrics = job.strategy, job.goal, job.metrics
        state = jax.tree.map(lambda leaf: leaf[index], runs.states)
        self.strategy, self.metrics, self.runs, self.index = strategy, metrics, runs, index
        self.layout, self.key_kind = state.space.layout, state.key_kind
        self.x64 = self.layout.dtype == np.float64
        self._fixed_size = strategy._fixed_size(self.layout.size)
        self._packing = _Packing.of((strategy, goal, state))
        self._capacity, self._mark = 0, 0
        self._turn(self._packing.pack((strategy, goal, state), np), None, int(runs.sizes[index]))
        known = min(len(self.round.values), runs.pending.shape[1])
        self.round.values[:known] = runs.pending[index, :known]
        self._record()

    @property
    def done(self) -> bool:
        return len(self.round.values) == 0

    def x(self, rows: int | np.ndarray) -> PyTree:
        """A copy of some points of the round, which the objective is free to change."""
        numbers, places = np.divmod(rows, self.rows_at_a_time)
        if np.ndim(rows) == 0:
            return self.layout.unflatten(self._block(int(numbers))[places].copy())
        parts = [self._block(int(i))[places[numbers == i]] for i in np.unique(numbers)]
        return self.layout.unflatten(np.concatenate(parts))

    def _block(self, number: int) -> np.ndarray:
        held, block = self.round.points, self.rows_at_a_time
        if number not in held:
            held.clear()
            with jax.enable_x64(self.x64):
                points = _points(self._packing, self.round.packed, number * block, block)
            held[number] = np.asarray(points)
        return held[number]

    def key(self, rows: int | np.ndarray) -> Array:
        words = self.round.key_words[rows]
        return (
            jnp.asarray(words)
            if self.key_kind is None
            else jax.random.wrap_key_data(words, impl=self.key_kind)
        )

    def advance(self) -> None:
        """Tell the values, which are all finished, and open the next round."""
        self._turn(self.round.packed, self.round.values, len(self.round.values))
        if self.done or self.round.num_evals + len(self.round.values) > self._mark:
            self._record()

    def sync(self) -> None:
        """Bring `runs` up to date."""
        runs, values = self.runs, self.round.values
        state = self._record()
        for mine, new in zip(jax.tree.leaves(runs.states), jax.tree.leaves(state), strict=True):
            mine[self.index] = new
        runs.sizes[self.index] = len(values)
        known = np.flatnonzero(~np.isnan(values))
        missing = (known[-1] + 1 if len(known) else 0) - runs.pending.shape[1]
        if missing > 0:
            runs.pending = np.pad(runs.pending, ((0, 0), (0, missing)), constant_values=np.nan)
        runs.pending[self.index] = np.nan
        runs.pending[self.index, known] = values[known]

    def _turn(self, packed: dict, values: np.ndarray | None, size: int) -> None:
        capacity = self._capacity_for(size)
        if capacity != self._capacity:
            fitting = 1 << max(1, (_HELD_NUMBERS // self.layout.size).bit_length() - 1)
            self._capacity, self.rows_at_a_time = capacity, min(capacity, fitting)
            self._width = -(-capacity // self.rows_at_a_time) * self.rows_at_a_time
            self._compiled = _turn_for(self._packing, self._width, self.rows_at_a_time)
        message = np.zeros(self._width + 1, self.layout.dtype)
        if values is not None:
            with np.errstate(over="ignore"):
                message[0], message[1 : size + 1] = 1, values
        with jax.enable_x64(self.x64):
            packed, points, words = self._compiled(packed, message)
        words = np.asarray(words)
        size, num_evals = words[:2].tolist()
        if size and self._capacity_for(size) != capacity:
            self._turn(packed, None, size)
        else:
            keys = words[2:].reshape(self._width, -1)[:size]
            held = {} if points is None else {0: np.asarray(points)}
            self.round = _Round(packed, held, keys, np.full(size, np.nan), num_evals)

    def _capacity_for(self, size: int) -> int:
        return self._fixed_size or 32 * 8 ** max(0, math.ceil(math.log2(max(size, 1) / 32) / 3))

    def _record(self) -> State:
        state = self._packing.unpack({k: np.asarray(v) for k, v in self.round.packed.items()})[2]
        log, num_evals = self.runs.log, self.round.num_evals
        slot = min(int(np.searchsorted(history.GRID, num_evals)), log.written.shape[1] - 1)
        for name, value in measure(self.strategy, state, self.metrics, self.x64).items():
            log.columns[name][self.index, slot] = value
        log.written[self.index, slot] = True
        self._mark = int(
            history.GRID[np.searchsorted(history.GRID, num_evals + len(self.round.values))]
        )
        return state

    def __getstate__(self) -> dict:
        packed = {k: np.asarray(v) for k, v in self.round.packed.items()}
        return vars(self) | {
            "round": self.round._replace(packed=packed),
            "_capacity": 0,
            "_compiled": None,
        }
