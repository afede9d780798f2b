"""One round of any strategy: sampling, counting, failed evaluations, and when a run ends."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core import integers
from jaxes.core.constraints.limits import Findings, Limits
from jaxes.core.endings import first_status, judge
from jaxes.core.hooks import Hooks
from jaxes.core.lanes import num_blocks
from jaxes.core.pytree import PyTree, Scalar, select
from jaxes.core.random import Stream, key_kind
from jaxes.core.space.space import Space, Start
from jaxes.core.state import Batch, Info, Outcome, State
from jaxes.core.status import Status
from jaxes.core.trial import Tally, Trial

# The constraints: a function of flat rows in the user's coordinates, or their known values for the
# round's rows and then for its probes. None if the run has none.
Constraints = Callable[[Array], Array] | Array | None


def begin(
    strategy: Hooks, key: Array, start: Start, maximize: Scalar, share_keys: bool = False
) -> State:
    dtype = start.layout.dtype
    strategy, space = strategy._cast(dtype), Space.around(start)
    mean, seed, zero = space.encode(start.x), Stream.from_key(key), jnp.uint32(0)
    state = State(
        search=integers.kept_moving(strategy, space, strategy._begin(mean, space)),
        space=space,
        seed=seed,
        sign=jnp.where(maximize, -1, 1).astype(dtype),
        recommendation=mean,
        best_point=mean,
        best_loss=jnp.array(jnp.inf, dtype),
        worst_loss=jnp.array(-jnp.inf, dtype),
        last_loss=jnp.array(jnp.nan, dtype),
        num_rounds=zero,
        num_blind_rounds=zero,
        num_generations=zero,
        num_evals=zero,
        num_failed=zero,
        status=first_status((start.is_valid(), Status.RUNNING), default=Status.INVALID_INPUT),
        key_kind=key_kind(key),
        share_keys=share_keys,
        limits=Limits.at(mean, start.num_constraints) if start.num_constraints else None,
    )
    if start.warm is None:
        return state
    points, live = jax.vmap(space.encode)(start.warm[0]), jnp.ones(len(start.warm[1]), bool)
    losses = _losses(state, start.warm[1], live)
    search, tally = strategy._absorb(state.search, points, losses), Tally.of(losses, live, points)
    if state.limits is not None:  # which of them are feasible is not known
        return replace(state, search=search)
    return replace(
        state,
        search=search,
        recommendation=search.mean,
        best_point=tally.best_point,
        best_loss=tally.lowest,
    )


def round_size(strategy: Hooks, state: State) -> Array:
    return jnp.int32(strategy._cast(state.sign.dtype)._size(state.search))


def _redraw(strategy: Hooks, state: State, rows: Array) -> PyTree:
    return strategy._cast(state.sign.dtype)._sample(state.search, state.stream, rows)[1]


def sample(strategy: Hooks, state: State, first: Scalar, count: int) -> tuple[Array, PyTree]:
    strategy, search = strategy._cast(state.sign.dtype), state.search
    points, draws = strategy._sample_block(search, state.stream, first, count)
    if (factors := integers.outer_stretch(strategy, state.space, search)) is not None:
        points = _stretched(points, search.mean[None], factors[None])
    return points, draws


def _stretched(points: Array, centre: Array, factors: Array) -> Array:
    return jnp.where(factors == 1, points, centre + factors * (points - centre))


def keys_of(strategy: Hooks, state: State, rows: Array) -> Array:
    if state.share_keys:
        rows = strategy._cast(state.sign.dtype)._key_groups(state.search, rows)
    return state.stream.keys(rows, state.key_kind)


def _losses(state: State, values: Array, live: Array) -> Array:
    losses = state.sign * values.astype(state.sign.dtype)
    return jnp.where(live & jnp.isfinite(losses), losses, jnp.inf)


def ask(strategy: Hooks, state: State, capacity: int) -> Batch:
    rows, size = jnp.arange(capacity, dtype=jnp.int32), round_size(strategy, state)
    points, draws = sample(strategy, state, 0, capacity)
    return Batch(
        x=state.space.layout.unflatten(state.space.decode(points), constants=False),
        mask=(rows < size) & (size <= capacity) & state.running,
        keys=keys_of(strategy, state, rows),
        points=points,
        draws=draws,
        stream=state.stream,
    )


def tell(strategy: Hooks, state: State, batch: Batch, values: Array) -> tuple[State, Info]:
    refusal = first_status(
        (~state.running, state.status),
        (jnp.any(batch.stream.key != state.stream.key), Status.STALE_BATCH),
        (round_size(strategy, state) > len(values), Status.CAPACITY_EXCEEDED),
        default=Status.RUNNING,
    )
    accepted = refusal == Status.RUNNING.value
    new = take(
        strategy, replace(state, status=refusal), batch.points, batch.draws, values, accepted
    )
    return new, describe(strategy, new, state)


def probes(strategy: Hooks, state: State) -> Array:
    """The further points at which this round needs the constraints."""
    assert state.limits is not None
    strategy = strategy._cast(state.sign.dtype)
    return state.limits.probes(state.search.mean, strategy._recommend(state.search))


def _limits_at(state: State, constraints: Constraints, points: Array, rows: Any) -> Array:
    assert constraints is not None
    g = constraints(state.space.decode(points)) if callable(constraints) else constraints[rows]
    return g.astype(state.sign.dtype)


def _read(
    state: State, points: Array, values: Array, rows: Array, size: Array, constraints: Constraints
) -> tuple[Array, Tally, Findings | None]:
    """The losses that the strategy is told, and what is counted of them."""
    live = rows < size
    losses, found = _losses(state, values, live), None
    if state.limits is not None:
        g = _limits_at(state, constraints, points, rows)
        found = Findings.of(losses, g, live, points)
        losses = jnp.where(live, state.limits.lagrangian.penalised(losses, g), jnp.inf)
    return losses, Tally.of(losses, live, points), found


def take(
    strategy: Hooks,
    state: State,
    points: Array,
    draws: PyTree,
    values: Array,
    active: Scalar,
    constraints: Constraints = None,
) -> State:
    """If `active`, end a round that is held whole."""
    size = jnp.where(active, round_size(strategy, state), 0)
    rows, redraw = jnp.arange(len(values), dtype=jnp.int32), partial(_redraw, strategy, state)
    losses, tally, found = _read(state, points, values, rows, size, constraints)
    trial = Trial(losses, size, tally, state.stream, redraw, stored=draws)
    return select(active, _conclude(strategy, state, trial, found, constraints), state)


def step(
    strategy: Hooks,
    state: State,
    evaluate: Callable[[Array, Array], Array] | Array,
    active: Scalar,
    capacity: int,
    block: int,
    constraints: Constraints = None,
) -> State:
    """Ask, evaluate and tell in one, if `active`. At most `block` points exist at a time.

    `evaluate(points, keys)` takes flat rows in the user's coordinates; an array gives values that
    are known already. The round must fit in `capacity`, which is a multiple of `block`.
    """

    def try_block(first: Scalar) -> tuple[Array, PyTree, Array]:
        rows = first + jnp.arange(block, dtype=jnp.int32)
        points, draws = sample(strategy, state, first, block)
        if not callable(evaluate):
            return points, draws, evaluate[rows]
        return points, draws, evaluate(state.space.decode(points), keys_of(strategy, state, rows))

    if capacity == block:
        return take(strategy, state, *try_block(0), active, constraints)
    size = jnp.where(active, round_size(strategy, state), 0)

    def read_block(i: Scalar) -> tuple[Array, Tally, Findings | None]:
        points, _, values = try_block(i * block)
        rows = i * block + jnp.arange(block, dtype=jnp.int32)
        return _read(state, points, values, rows, size, constraints)

    def add_block(i: Array, carry: tuple) -> tuple:
        losses, tally, found = read_block(i)
        merged = lax.dynamic_update_slice_in_dim(
            carry[0], losses, i * block, 0, allow_negative_indices=False
        )
        return merged, carry[1].merge(tally), found and select(i == 0, found, carry[2].merge(found))

    nothing = state.limits and jax.tree.map(jnp.zeros_like, jax.eval_shape(read_block, 0)[2])
    empty = jnp.full(capacity, jnp.inf, state.sign.dtype), Tally.empty(state.best_point), nothing
    losses, tally, found = lax.fori_loop(jnp.int32(0), num_blocks(size, block), add_block, empty)
    trial = Trial(losses, size, tally, state.stream, partial(_redraw, strategy, state), block=block)
    return select(active, _conclude(strategy, state, trial, found, constraints), state)


def _conclude(
    strategy: Hooks, state: State, trial: Trial, found: Findings | None, constraints: Constraints
) -> State:
    """Update the search from a trial, and keep the books."""
    strategy, space, old = strategy._cast(state.sign.dtype), state.space, state.search
    search, outcome = strategy._update(old, replace(trial, shared=state.share_keys, space=space))
    if (factors := integers.outer_stretch(strategy, space, old)) is not None:
        search = strategy._with(search, mean=_stretched(search.mean, old.mean, factors))
    spread = strategy._spread(search)
    search = strategy._with(search, sigma=space.limit(search.sigma, spread))
    widened = strategy._widen(old)
    if widened is not old:
        widened = strategy._with(widened, sigma=space.limit(widened.sigma, spread))

    new = _counted(state, trial, found, outcome)
    verdict = judge(strategy, state, new, search, trial, outcome)
    new = replace(
        new,
        search=select(verdict.moves, search, select(verdict.on_plateau, widened, old)),
        recommendation=select(verdict.moves, strategy._recommend(search), state.recommendation),
        num_blind_rounds=verdict.num_blind_rounds,
        status=verdict.status,
    )
    if space.has_integers:  # the mean drifts on its plateau, and may just have crossed the edge
        found_best = (new.status == Status.CONVERGED.value) & (trial.tally.lowest <= new.best_loss)
        answer = select(found_best, trial.tally.best_point, new.recommendation)
        new = replace(new, recommendation=answer)
    new = _restarted(strategy, new, trial)
    new = replace(new, search=integers.kept_moving(strategy, space, new.search))
    if found is None:
        return new
    points = probes(strategy, state)
    g = _limits_at(state, constraints, points, slice(-len(points), None))
    return _constrained(strategy, new, trial, found, (points, g), outcome)


def _counted(state: State, trial: Trial, found: Findings | None, outcome: Outcome) -> State:
    tally, size = trial.tally, jnp.uint32(trial.size)
    best, num_finite = (found.feasible, found.num_finite) if found else (tally, tally.num_finite)
    lowest = jnp.where(tally.num_finite, tally.lowest, -jnp.inf)
    return replace(
        state,
        best_point=jnp.where(best.lowest < state.best_loss, best.best_point, state.best_point),
        best_loss=jnp.minimum(state.best_loss, best.lowest),
        worst_loss=jnp.maximum(state.worst_loss, lowest),
        last_loss=jnp.where(jnp.isfinite(outcome.loss), outcome.loss, state.last_loss),
        num_rounds=state.num_rounds + 1,
        num_generations=state.num_generations + jnp.uint32(outcome.ends_generation),
        num_evals=state.num_evals + size,
        num_failed=state.num_failed + (size - jnp.uint32(num_finite)),
    )


def _restarted(strategy: Hooks, state: State, trial: Trial) -> State:
    """With restarts, only divergence ends a run: it would win every race, and hide its cause."""
    diverged = state.status == Status.DIVERGED.value
    if (going_on := strategy._go_on(state.search, trial, ~state.running & ~diverged)) is None:
        return state
    search, void = going_on
    return replace(
        state,
        search=search,
        recommendation=strategy._recommend(search),
        num_blind_rounds=jnp.where(void, 0, state.num_blind_rounds),
        status=jnp.where(void, Status.RUNNING.value, state.status),
    )


def _constrained(
    strategy: Hooks,
    state: State,
    trial: Trial,
    found: Findings,
    probed: tuple[Array, Array],
    outcome: Outcome,
) -> State:
    assert state.limits is not None
    search, n = state.search, len(state.recommendation)
    steps = jnp.broadcast_to(search.sigma * strategy._spread(search), (n,))
    adapts = jnp.asarray(outcome.ends_generation)
    size = jnp.where(adapts, trial.size, 0)
    limits, changed = state.limits.after_round(found, size, *probed, steps, adapts)
    if strategy._first_size(n) <= 2:  # it compares with values that it remembers
        search = select(changed, strategy._revalued(search), search)
    answer = limits.repair.answer
    best_point = jnp.where(state.best_loss < jnp.inf, state.best_point, answer)
    return replace(
        state, search=search, limits=limits, recommendation=answer, best_point=best_point
    )


def describe(strategy: Hooks, state: State, before: State) -> Info:
    strategy = strategy._cast(state.sign.dtype)
    violation = {"violation": state.limits.repair.violation} if state.limits else {}
    return Info(
        value=state.sign * state.last_loss,
        sigma=state.sigma,
        population_size=jnp.int32(strategy._population_size(state.search)),
        num_evals=state.num_evals - before.num_evals,
        num_failed=state.num_failed - before.num_failed,
        status=state.status,
        diagnostics=jax.tree.map(jnp.asarray, strategy._diagnostics(state.search) | violation),
    )
