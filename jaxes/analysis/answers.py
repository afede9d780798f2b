"""What `assess` and `best_of` share: the points to judge, and keys that no search has seen.

An *answer* is a point to be judged, usually the `x` of a finished run.
"""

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
from jaxes.run.inputs.carry import read_carry
from jaxes.run.inputs.constraints import as_aux_constraints
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.inputs.objective import Function
from jaxes.space.foreign import native
from jaxes.space.layout import Layout
from jaxes.storage.result import Result
from jaxes.utils.checks import check_flag
from jaxes.utils.pytree import PyTree, is_array, is_traced

MOST_VALUES = 2**27  # The most evaluations that one call may hold in memory.

# Each purpose draws its keys from its own fork of the random stream. No search uses these forks.
ASSESSING = 253  # The evaluations of `assess`.
RACING = 252  # The race of `best_of`.
CONFIRMING = 251  # The fresh evaluations of the race's winner.

_KEY_BLOCK = 1024  # The number of keys that are generated at a time.


@dataclasses.dataclass(frozen=True)
class Answers:
    """The points to judge, and what is needed to evaluate them.

    Attributes:
        points: Each answer as a flat vector, with its run's `per_run_args` and carry.
        many: Whether the answers came from a sweep or a list, so that estimates get a run axis.
        sign: 1 if lower values are better, and −1 if higher ones are.
        layout: The structure of an answer.
        hardware: Where and how the objective is evaluated.
        stream: The random stream from which the objective's keys are drawn.
        kind: The implementation of those keys, or None for raw keys.
        has_aux: Whether the objective returned aux in the runs that gave the answers.
        has_carry: Whether the objective gets a carry.
    """

    points: list[tuple[np.ndarray, tuple]]
    many: bool
    sign: int
    layout: Layout
    hardware: Hardware
    stream: Stream
    kind: str | None
    has_aux: bool
    has_carry: bool

    @staticmethod
    def read(
        given: Any,
        maximize: bool | None,
        key: int | Array,
        hardware: Hardware,
        per_run_args: tuple = (),
        carry: PyTree = None,
    ) -> "Answers":
        """Read the answers from a point, a `Result`, or a list of the results of single runs."""
        if is_traced((given, key)):
            raise TypeError("assess and best_of run from the host: call them outside jit and vmap.")
        is_list = type(given) is list and bool(given) and all(isinstance(r, Result) for r in given)
        results = given if is_list else [given] if isinstance(given, Result) else []
        if is_list and any(np.ndim(result.status) for result in results):
            raise ValueError("A list must hold single runs. Pass a sweep's result by itself.")
        is_sweep = bool(results) and np.ndim(results[0].status) > 0
        points = _answers_of_sweep(given) if is_sweep else [r.x for r in results] or [given]
        like = given[0].x if is_sweep else points[0]
        hardware = hardware.with_precision_of(like)
        with hardware.entered():
            layout = Layout.of(like)
            seed = as_key(key)
            stream = Stream.from_key(seed)
        # A run's items of `per_run_args` are those at the number of its seed.
        seeds = [run.labels.get("seed", i) for i, run in enumerate(results)] or [0]
        seeds = given.labels.get("seed", range(len(points))) if is_sweep else seeds
        run_args = [_args_of_run(per_run_args, int(seed)) for seed in seeds]
        carries = [result.carry for result in results] or [None]
        if is_sweep:
            carries = [
                jax.tree.map(lambda a, i=i: np.asarray(a)[i], given.carry)
                for i in range(len(points))
            ]
        if carry is not None:
            with hardware.entered():
                carries = [read_carry(carry, None)] * len(points)
        if has_carry := carries[0] is not None:
            run_args = [(*args, own) for args, own in zip(run_args, carries, strict=True)]
        flat = [(layout.flatten(x), args) for x, args in zip(points, run_args, strict=True)]
        state = results[0].state if results else None
        # An int does not say which kind of key the objective expects, so the run's kind is kept.
        kind = state.random.key_kind if state and isinstance(key, int) else key_kind(seed)
        return Answers(
            points=flat,
            many=is_list or is_sweep,
            sign=_sign(results, maximize),
            layout=layout,
            hardware=hardware,
            stream=stream,
            kind=kind,
            has_aux=any(map(_had_aux, results)),
            has_carry=has_carry,
        )

    def words(self, purpose: int, first: int, count: int) -> np.ndarray:
        """Return the raw data of `count` keys for one `purpose`, from the key numbered `first` on.

        Keys are generated in whole blocks, so that one compilation serves every `count`.
        """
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
        aux_constraints: Callable | None,
    ) -> Iterator[Evaluate]:
        """Yield a function that evaluates `fn` at given points and under given keys."""
        has_aux = (self.has_aux or aux_constraints is not None) if has_aux is None else has_aux
        num_run_args = len(self.points[0][1]) - self.has_carry
        function = Function.of(fn, args, num_run_args, batched, has_aux, self.has_carry)
        constraints = as_aux_constraints(aux_constraints, function, num_run_args)
        with evaluator(function, constraints, self.layout, self.kind, self.hardware) as evaluate:
            yield evaluate

    def estimate(self, evaluate: Evaluate, words: np.ndarray, x0: PyTree) -> Estimate:
        """Estimate each answer's value under the keys `words`, and its gain over any `x0`."""
        start = None if x0 is None else self.layout.flatten(x0, "x0")
        outputs = evaluate(self.points, words)
        values, aux, constraints, *_ = (
            outputs if self.many else jax.tree.map(lambda rows: rows[0], outputs)
        )
        gain = None
        if start is not None:
            # x0 is evaluated once for all answers, unless each run has arguments of its own.
            compared = self.points if self.points[0][1] else self.points[:1]
            start_values = evaluate([(start, run_args) for _, run_args in compared], words).values
            start_losses = self.sign * (start_values if self.many else start_values[0])
            gain = gain_of(start_losses, self.sign * values, evaluate.noisy)
            gain = _without(gain, np.isnan(start_losses) | np.isnan(values))

        def mean_over_keys(rows: np.ndarray) -> Estimate:
            """Estimate the mean of the values, of one leaf of aux, or of the constraints."""
            estimate = Estimate.of(np.moveaxis(rows, values.ndim - 1, -1), None, evaluate.noisy)
            leaf_axes = range(values.ndim - 1, rows.ndim - 1)
            return _without(estimate, np.expand_dims(np.isnan(values), tuple(leaf_axes)))

        aux_layout = None if aux is None else evaluate.aux
        return dataclasses.replace(
            mean_over_keys(values),
            gain=gain,
            aux=aux_layout and jax.tree.map(mean_over_keys, aux_layout.unflatten(aux)),
            constraints=None
            if constraints is None
            else _unbounded(mean_over_keys(constraints), (constraints == np.inf).any(axis=-2)),
        )


def _without(estimate: Estimate, unmade: np.ndarray) -> Estimate:
    """Correct the counts for evaluations that were never made, which `unmade` marks by key."""
    count = unmade.sum(axis=-1) if unmade.ndim > 1 else int(unmade.sum())
    return dataclasses.replace(
        estimate, num_evals=estimate.num_evals - count, num_failed=estimate.num_failed - count
    )


def _unbounded(constraints: Estimate, where: np.ndarray) -> Estimate:
    """Set the estimate to +inf for the constraints that `where` marks.

    A constraint of +inf is no failure, but a violation that no other value makes up for.
    """
    names = "mean", "low", "high"
    fields: Any = {name: np.where(where, np.inf, getattr(constraints, name)) for name in names}
    return dataclasses.replace(constraints, **fields)


@functools.partial(jax.jit, static_argnums=2)
def _key_block(stream: Stream, number: Array, kind: str | None) -> Array:
    """Return the raw data of the keys in the block with this `number`."""
    rows = number * _KEY_BLOCK + jnp.arange(_KEY_BLOCK, dtype=jnp.int32)
    return jax.random.key_data(stream.keys(rows, kind))


def _had_aux(result: Result) -> bool:
    return result.best_aux is not None or bool(result.state and result.state.best.aux)


def _answers_of_sweep(runs: Result) -> list[PyTree]:
    """Split the `x` of a sweep into one pytree for each run."""
    x = jax.tree.map(lambda leaf: np.asarray(leaf) if is_array(leaf) else leaf, native(runs.x))
    return [
        jax.tree.map(lambda leaf, i=i: leaf[i] if is_array(leaf) else leaf, x)
        for i in range(len(runs.status))
    ]


def _args_of_run(per_run_args: tuple, seed: int) -> tuple:
    """Return the item of each of the `per_run_args` that belongs to the run with this `seed`."""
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
    """Return −1 if higher values are better, and 1 if lower ones are.

    Unless `maximize` is given, the first result tells: by its state, or else by the direction in
    which the best value in its history has moved.
    """
    if maximize is not None:
        check_flag("maximize", maximize)
        return -1 if maximize else 1
    if not results:
        return 1
    if results[0].state is not None:
        return int(np.ravel(results[0].state.sign)[0])
    best = np.asarray(results[0].history["best_value"])
    return -1 if np.any(best[..., -1] > best[..., 0]) else 1
