"""What `assess` and `best_of` share: the points to judge, and keys that no search has seen."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.analysis.estimate import Estimate, gain_of
from jaxes.core.random import Stream, as_key, key_kind
from jaxes.run.evaluator import Evaluate, evaluator
from jaxes.run.inputs.constraints import as_aux_constraints
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.inputs.objective import Function
from jaxes.space.foreign import native
from jaxes.space.layout import Layout
from jaxes.storage.result import Result
from jaxes.utils.checks import check_flag
from jaxes.utils.pytree import PyTree, is_array, is_traced

MOST_VALUES = 2**27  # that one call holds
# Forks of a key's stream that no search takes.
ASSESSING, RACING, CONFIRMING = 253, 252, 251
_KEY_BLOCK = 1024


@dataclasses.dataclass(frozen=True)
class Answers:
    points: list[tuple[np.ndarray, tuple]]  # flat, each with its own arguments
    many: bool  # whether they came with a run axis
    sign: int
    layout: Layout
    hardware: Hardware
    stream: Stream
    kind: str | None
    has_aux: bool  # whether their runs had one

    @staticmethod
    def read(
        given: Any,
        maximize: bool | None,
        key: int | Array,
        hardware: Hardware,
        per_run_args: tuple = (),
    ) -> "Answers":
        """From a point, a `Result`, or a list of the results of single runs."""
        if is_traced((given, key)):
            raise TypeError("assess and best_of run from the host: call them outside jit and vmap.")
        listed = type(given) is list and bool(given) and all(isinstance(r, Result) for r in given)
        results = given if listed else [given] if isinstance(given, Result) else []
        if listed and any(np.ndim(result.status) for result in results):
            raise ValueError("A list must hold single runs. Pass a sweep's result by itself.")
        swept = bool(results) and np.ndim(results[0].status) > 0
        points = _rows(given) if swept else [r.x for r in results] or [given]
        like = given[0].x if swept else points[0]
        hardware = hardware.suiting(like)
        with hardware.entered():
            layout, seed = Layout.of(like), as_key(key)
            stream = Stream.from_key(seed)
        seeds = [run.labels.get("seed", i) for i, run in enumerate(results)] or [0]
        seeds = given.labels.get("seed", range(len(points))) if swept else seeds
        own = [_own(per_run_args, int(seed)) for seed in seeds]
        flat = [(layout.flatten(x), args) for x, args in zip(points, own, strict=True)]
        state = results[0].state if results else None
        kind = state.random.key_kind if state and isinstance(key, int) else key_kind(seed)
        sign, has_aux = _sign(results, maximize), any(map(_had_aux, results))
        return Answers(flat, listed or swept, sign, layout, hardware, stream, kind, has_aux)

    def words(self, purpose: int, first: int, count: int) -> np.ndarray:
        """The data of `count` keys. The whole blocks that they lie in share one compilation."""
        blocks = range(first // _KEY_BLOCK, -(-(first + count) // _KEY_BLOCK))
        with self.hardware.entered():
            stream = self.stream.fork(purpose)
            words = np.concatenate([_key_block(stream, np.int32(i), self.kind) for i in blocks])
        return words[first % _KEY_BLOCK :][:count]

    @contextlib.contextmanager
    def evaluating(
        self,
        fn: Callable,
        args: tuple,
        batched: bool,
        has_aux: bool | None,
        g: Any,
    ) -> Iterator[Evaluate]:
        has_aux = (self.has_aux or g is not None) if has_aux is None else has_aux
        function = Function.of(fn, args, num_own := len(self.points[0][1]), batched, has_aux)
        limits = as_aux_constraints(g, function, num_own)
        with evaluator(function, limits, self.layout, self.kind, self.hardware) as evaluate:
            yield evaluate

    def estimate(self, evaluate: Evaluate, words: np.ndarray, x0: PyTree) -> Estimate:
        """Of every point, and of its gain over `x0` if that is given."""
        start = None if x0 is None else self.layout.flatten(x0, "x0")
        found, gain = evaluate(self.points, words), None
        values, aux, g, *_ = found if self.many else jax.tree.map(lambda rows: rows[0], found)
        if start is not None:
            each = self.points if self.points[0][1] else self.points[:1]
            before = evaluate([(start, own) for _, own in each], words).values
            old = self.sign * (before if self.many else before[0])
            gain = gain_of(old, self.sign * values, evaluate.noisy)

        def of_leaf(rows: np.ndarray) -> Estimate:
            return Estimate.of(np.moveaxis(rows, values.ndim - 1, -1), None, evaluate.noisy)

        layout = None if aux is None else evaluate.aux
        return dataclasses.replace(
            Estimate.of(values, gain, evaluate.noisy),
            aux=layout and jax.tree.map(of_leaf, layout.unflatten(aux)),
            constraints=None if g is None else _unbounded(of_leaf(g), (g == np.inf).any(axis=-2)),
        )


def _unbounded(constraints: Estimate, where: np.ndarray) -> Estimate:
    """A constraint of +inf is no failure, but a violation that no other value makes up for."""
    names = "mean", "low", "high"
    fields: Any = {name: np.where(where, np.inf, getattr(constraints, name)) for name in names}
    return dataclasses.replace(constraints, **fields)


@functools.partial(jax.jit, static_argnums=2)
def _key_block(stream: Stream, number: Array, kind: str | None) -> Array:
    rows = number * _KEY_BLOCK + jnp.arange(_KEY_BLOCK, dtype=jnp.int32)
    return jax.random.key_data(stream.keys(rows, kind))


def _had_aux(result: Result) -> bool:
    return result.best_aux is not None or bool(result.state and result.state.best.aux)


def _rows(runs: Result) -> list[PyTree]:
    x = jax.tree.map(lambda leaf: np.asarray(leaf) if is_array(leaf) else leaf, native(runs.x))
    return [
        jax.tree.map(lambda leaf, i=i: leaf[i] if is_array(leaf) else leaf, x)
        for i in range(len(runs.status))
    ]


def _own(per_run_args: tuple, seed: int) -> tuple:
    if not isinstance(per_run_args, tuple):
        raise TypeError("per_run_args must be a tuple, as for sweep.")
    try:
        return tuple(
            arg[seed] if type(arg) is list else jax.tree.map(lambda a: np.asarray(a)[seed], arg)
            for arg in per_run_args
        )
    except IndexError:
        raise ValueError(f"per_run_args has no item for seed {seed}: pass the sweep's.") from None


def _sign(results: list[Result], maximize: bool | None) -> int:
    """A result knows whether it maximised: from its state, or else from its history."""
    if maximize is not None:
        check_flag("maximize", maximize)
        return -1 if maximize else 1
    if not results:
        return 1
    if results[0].state is not None:
        return int(np.ravel(results[0].state.sign)[0])
    best = np.asarray(results[0].history["best_value"])
    return -1 if np.any(best[..., -1] > best[..., 0]) else 1
