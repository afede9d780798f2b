"""One plain round of any strategy: sample, evaluate, update, count, judge."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core import algorithm
from jaxes.core.algorithm import Algorithm
from jaxes.core.bounding import kept_in_box
from jaxes.core.endings import first_status, judge
from jaxes.core.outputs import Outputs
from jaxes.core.random import Stream, key_kind
from jaxes.core.record import RecordBuffer
from jaxes.core.search import replaced, spread
from jaxes.core.state import MAX_EVALS, Batch, Info, Outcome, State
from jaxes.core.status import Status
from jaxes.core.trial import Tally, Trial
from jaxes.core.wrapper import Block, Told
from jaxes.lowrank.factors import built, with_shapes
from jaxes.space.space import Space, Start
from jaxes.utils.batching import any_run, num_blocks
from jaxes.utils.pytree import PyTree, Scalar, select


def begin(
    strategy: Algorithm, key: Array, start: Start, maximize: Scalar, share_keys: bool
) -> State:
    """A run without layers."""
    dtype, space, zero = start.layout.dtype, Space.around(start), jnp.uint32(0)
    mean = space.encode(start.x)
    search = algorithm.cast(strategy, dtype)._start(mean, space.sigma0)
    return State(
        search=with_shapes(search, space.shapes),
        space=space,
        seed=Stream.from_key(key),
        sign=jnp.where(maximize, -1, 1).astype(dtype),
        recommendation=mean,
        best_point=mean,
        best_loss=jnp.array(jnp.inf, dtype),
        worst_loss=jnp.array(-jnp.inf, dtype),
        last_loss=jnp.array(jnp.nan, dtype),
        num_rounds=zero,
        num_flat_rounds=zero,
        num_generations=zero,
        num_evals=zero,
        num_failed=zero,
        status=first_status((start.is_valid(), Status.RUNNING), default=Status.INVALID_INPUT),
        key_kind=key_kind(key),
        share_keys=share_keys,
    )


def layered(strategy: Algorithm, state: State) -> Algorithm:
    """The strategy within the run's layers. The first of those is the outermost."""
    strategy = algorithm.cast(strategy, state.sign.dtype)
    for layer in reversed(state.layers):
        strategy = layer.wrap(strategy, state)
    return strategy


class Sizes(NamedTuple):
    """What a run's rounds need."""

    fixed: int | None  # the evaluations of every round; None if they vary
    most: int  # of any round within the budget
    first: int  # of any round that no layer has widened
    largest_array: int  # the numbers that one row works on
    whole: bool  # whether a round cannot be streamed


def sizes(strategy: Algorithm, state: State, budget: int = MAX_EVALS + 1) -> Sizes:
    outer, n = layered(strategy, state), state.space.dimension
    most = outer._max_size(n, budget)
    whole = (
        isinstance(algorithm.innermost(strategy), algorithm.SamplesWholeRounds)
        or state.memory is not None
    )
    first = min(max(strategy._max_size(n, MAX_EVALS + 1), 2), most)
    return Sizes(outer._fixed_size(n), most, first, outer._largest_array(n), whole)


def round_size(strategy: Algorithm, state: State) -> Array:
    return jnp.int32(layered(strategy, state)._size(state.search))


def _rows(first: Scalar, count: int) -> Array:
    return first + jnp.arange(count, dtype=jnp.int32)


def sample(strategy: Algorithm, state: State, first: Scalar, count: int) -> tuple[Array, PyTree]:
    return layered(strategy, state)._sample_block(state.search, state.stream, _rows(first, count))


def keys_of(strategy: Algorithm, state: State, rows: Array) -> Array:
    if state.share_keys:
        rows = layered(strategy, state)._key_groups(state.search, rows)
    return state.stream.keys(rows, state.key_kind)


def recalled(state: State, x: Array, size: Scalar) -> Array | None:
    """Which of a round's flat points, in the user's coordinates, need no evaluation."""
    return state.memory and state.memory.knows(state, x) & (_rows(0, len(x)) < size)


def ask(strategy: Algorithm, state: State, capacity: int) -> Batch:
    rows, size = _rows(0, capacity), round_size(strategy, state)
    points, draws = sample(strategy, state, 0, capacity)
    x, mask = state.space.decode(points), (rows < size) & (size <= capacity) & state.running
    known = recalled(state, x, size)
    return Batch(
        x=state.space.layout.unflatten(x, constants=False),
        mask=mask if known is None else mask & ~known,
        keys=keys_of(strategy, state, rows),
        points=points,
        draws=draws,
        stream=state.stream,
    )


def tell(strategy: Algorithm, state: State, batch: Batch, values: Array) -> tuple[State, Info]:
    refusal = first_status(
        (~state.running, state.status),
        (jnp.any(batch.stream.key != state.stream.key), Status.STALE_BATCH),
        (round_size(strategy, state) > len(values), Status.CAPACITY_EXCEEDED),
        default=Status.RUNNING,
    )
    new, accepted = replace(state, status=refusal), refusal == Status.RUNNING.value
    outputs = Outputs(values, recalled=state.memory and ~batch.mask)
    new = take(strategy, new, batch.points, batch.draws, outputs, accepted)
    return new, describe(strategy, new, state)


def losses_of(state: State, values: Array, live: Scalar = True) -> Array:
    losses = state.sign * values.astype(state.sign.dtype)
    return jnp.where(live & jnp.isfinite(losses), losses, jnp.inf)


def _as_outputs(values: Outputs | Array) -> Outputs:
    return values if isinstance(values, Outputs) else Outputs(values)


def _read(
    state: State, points: Array, outputs: Outputs, first: Scalar, size: Array, extras: Any
) -> tuple[Array, Tally, list]:
    """The losses that the strategy is told, their tally, and each layer's note."""
    rows, notes = _rows(first, len(points)), []
    losses = losses_of(state, outputs.values, rows < size)
    for layer in state.layers:
        losses, note = layer.read(state, Block(rows, rows < size, points, losses, outputs), extras)
        notes.append(note)
    return losses, Tally.of(losses, rows < size, points, outputs.aux), notes


def take(
    strategy: Algorithm,
    state: State,
    points: Array,
    draws: PyTree,
    values: Outputs | Array,
    active: Scalar,
    extras: Any = None,
) -> State:
    """If `active`, end a round that is held whole. `extras` are for the layers."""
    size = jnp.where(active, round_size(strategy, state), 0)
    found = _read(state, points, _as_outputs(values), 0, size, extras)
    return select(active, _conclude(strategy, state, size, found, extras, stored=draws), state)


def _unless_known(evaluate: Callable[[], Outputs], known: Array | None, live: Array) -> Outputs:
    """Compiled code cannot leave a row out, but it can a round that no run needs."""
    if known is None:
        return evaluate()
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate))
    outputs = lax.cond(any_run(jnp.any(live & ~known)), evaluate, lambda: blank)
    return outputs._replace(recalled=known)


def step(strategy: Algorithm, state: State, *how: Any) -> State:
    return recorded_step(None, strategy, state, *how)[0]


def recorded_step(
    buffer: RecordBuffer | None,
    strategy: Algorithm,
    state: State,
    evaluate: Callable[[Array, Array], Outputs | Array] | Outputs,
    active: Scalar,
    capacity: int,
    block: int,
    extras: Any = None,
) -> tuple[State, RecordBuffer | None]:
    """Ask, evaluate and tell in one, if `active`. At most `block` points exist at a time.

    `evaluate(points, keys)` takes flat rows in the user's coordinates, unless it holds the outputs
    already. The round must fit in `capacity`, which is a multiple of `block`.
    """
    size = jnp.where(active, round_size(strategy, state), 0)

    def try_block(
        first: Scalar, buffer: RecordBuffer | None
    ) -> tuple[Array, PyTree, Outputs, RecordBuffer | None]:
        rows, (points, draws) = _rows(first, block), sample(strategy, state, first, block)
        x = state.space.decode(points)
        if callable(evaluate):
            keys, known = keys_of(strategy, state, rows), recalled(state, x, size)
            outputs = _unless_known(lambda: _as_outputs(evaluate(x, keys)), known, rows < size)
        else:
            outputs = jax.tree.map(lambda given: given[rows], evaluate)
        buffer = buffer and buffer.with_block(built(x), outputs, rows < size, state.num_rounds)
        return points, draws, outputs, buffer

    if capacity == block:
        points, draws, outputs, buffer = try_block(0, buffer)
        return take(strategy, state, points, draws, outputs, active, extras), buffer

    def read_block(
        i: Scalar, buffer: RecordBuffer | None
    ) -> tuple[Array, Tally, list, RecordBuffer | None]:
        points, _, outputs, buffer = try_block(i * block, buffer)
        return *_read(state, points, outputs, i * block, size, extras), buffer

    def add_block(i: Array, carry: tuple) -> tuple:
        losses, tally, notes, buffer = read_block(i, carry[3])
        merged = lax.dynamic_update_slice_in_dim(
            carry[0], losses, i * block, 0, allow_negative_indices=False
        )
        pairs = zip(carry[2], notes, strict=True)
        notes = [None if new is None else select(i == 0, new, old.merge(new)) for old, new in pairs]
        return merged, carry[1].merge(tally), notes, buffer

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(read_block, 0, None)[2])
    empty = jnp.full(capacity, jnp.inf, state.sign.dtype), Tally.empty(state), blank, buffer
    *found, buffer = lax.fori_loop(jnp.int32(0), num_blocks(size, block), add_block, empty)
    return select(
        active, _conclude(strategy, state, size, found, extras, block=block), state
    ), buffer


def _conclude(
    strategy: Algorithm, state: State, size: Array, found: Sequence, extras: Any, **held: Any
) -> State:
    (losses, tally, notes), outer, old = found, layered(strategy, state), state.search

    def redraw(rows: Array) -> PyTree:
        return outer._sample(old, state.stream, rows)[1]

    # Update
    trial = Trial(losses, size, tally, state, redraw, **held)
    for layer, note in zip(state.layers, notes, strict=True):
        trial = layer.told(trial, note)
    search, outcome = outer._update(old, trial)
    search = kept_in_box(state.space, search, size)
    widened = old
    if outcome.widening is not None:
        sigma = state.space.limit(outcome.widening * old.sigma, spread(search))
        widened = replaced(old, sigma=sigma)

    # Count
    for layer, note in zip(state.layers, notes, strict=True):
        tally = layer.counted(tally, note)
    new = _counted(state, trial, tally, outcome)

    # Judge
    told = Told(algorithm.cast(strategy, state.sign.dtype), trial, outcome, extras)
    verdict = judge(told, new, search)
    new = replace(
        new,
        search=select(verdict.moves, search, select(verdict.on_plateau, widened, old)),
        recommendation=select(verdict.moves, outer._recommend(search), state.recommendation),
        num_flat_rounds=verdict.num_flat_rounds,
        status=verdict.status,
    )
    for layer, note in zip(state.layers, notes, strict=True):
        new = layer.concluded(told, new, note)
    for layer, note in zip(state.layers, notes, strict=True):
        new = layer.revised(told, new, note)
    return new


def _counted(state: State, trial: Trial, tally: Tally, outcome: Outcome) -> State:
    size = jnp.uint32(trial.size)
    lowest = jnp.where(trial.tally.num_finite, trial.tally.lowest, -jnp.inf)
    better = tally.lowest < state.best_loss
    return replace(
        state,
        aux=state.aux and replace(state.aux, best=select(better, tally.best_aux, state.aux.best)),
        best_point=jnp.where(better, tally.best_point, state.best_point),
        best_loss=jnp.minimum(state.best_loss, tally.lowest),
        worst_loss=jnp.maximum(state.worst_loss, lowest),
        last_loss=jnp.where(jnp.isfinite(outcome.loss), outcome.loss, state.last_loss),
        num_rounds=state.num_rounds + 1,
        num_generations=state.num_generations + jnp.uint32(outcome.ends_generation),
        num_evals=state.num_evals + size,
        num_failed=state.num_failed + (size - jnp.uint32(tally.num_finite)),
    )


def describe(strategy: Algorithm, state: State, before: State) -> Info:
    figures = dict(layered(strategy, state)._diagnostics(state.search))
    for layer in state.layers:
        figures |= layer.diagnostics()
    return Info(
        value=state.sign * state.last_loss,
        sigma=state.sigma,
        population_size=jnp.int32(figures.pop("population_size")),
        num_evals=state.num_evals - before.num_evals,
        num_failed=state.num_failed - before.num_failed,
        status=state.status,
        diagnostics=jax.tree.map(jnp.asarray, figures),
    )
