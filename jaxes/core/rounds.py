"""One round of any strategy: sampling, counting, failed evaluations, and when a run ends."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.hooks import Hooks
from jaxes.core.lanes import num_blocks
from jaxes.core.pytree import PyTree, Scalar, select
from jaxes.core.random import Stream, key_kind
from jaxes.core.space.space import Space, Start
from jaxes.core.state import Batch, Info, Outcome, State
from jaxes.core.status import Status
from jaxes.core.trial import Tally, Trial

# A run gives up after this many rounds, and evaluations, in a row that told it nothing.
_BLIND_ROUNDS, _BLIND_EVALS = 10, 100
_PLATEAU_ROUNDS = 3  # of ties in a row, from which they are taken for a plateau and not for chance
_ROUNDING_ULPS = 64


def first_status(*cases: tuple[Scalar, Status | Scalar], default: Status | Scalar) -> Array:
    """The status of the first case whose condition holds."""

    def code(status: Status | Scalar) -> Array:
        return jnp.int32(status.value if isinstance(status, Status) else status)

    result = code(default)
    for condition, status in reversed(cases):
        result = jnp.where(condition, code(status), result)
    return result


def begin(
    strategy: Hooks, key: Array, start: Start, maximize: Scalar, share_keys: bool = False
) -> State:
    dtype = start.layout.dtype
    space = Space.around(start)
    mean, seed, zero = space.encode(start.x), Stream.from_key(key), jnp.uint32(0)
    state = State(
        search=strategy._cast(dtype)._begin(mean, space),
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
    )
    if start.warm is None:
        return state
    points, live = jax.vmap(space.encode)(start.warm[0]), jnp.ones(len(start.warm[1]), bool)
    losses = _losses(state, start.warm[1], live)
    search, tally = (
        strategy._cast(dtype)._absorb(state.search, points, losses),
        Tally.of(losses, live, points),
    )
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
    return strategy._cast(state.sign.dtype)._sample_block(state.search, state.stream, first, count)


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


def take(
    strategy: Hooks, state: State, points: Array, draws: PyTree, values: Array, active: Scalar
) -> State:
    """If `active`, end a round that is held whole."""
    size = jnp.where(active, round_size(strategy, state), 0)
    live = jnp.arange(len(values), dtype=jnp.int32) < size
    losses, redraw = _losses(state, values, live), partial(_redraw, strategy, state)
    trial = Trial(losses, size, Tally.of(losses, live, points), state.stream, redraw, stored=draws)
    return _conclude(strategy, state, trial, active)


def step(
    strategy: Hooks,
    state: State,
    evaluate: Callable[[Array, Array], Array] | Array,
    active: Scalar,
    capacity: int,
    block: int,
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
        return take(strategy, state, *try_block(0), active)
    size = jnp.where(active, round_size(strategy, state), 0)

    def add_block(i: Array, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        points, _, values = try_block(i * block)
        live = i * block + jnp.arange(block, dtype=jnp.int32) < size
        losses = _losses(state, values, live)
        merged = lax.dynamic_update_slice_in_dim(
            carry[0], losses, i * block, 0, allow_negative_indices=False
        )
        return merged, carry[1].merge(Tally.of(losses, live, points))

    empty = jnp.full(capacity, jnp.inf, state.sign.dtype), Tally.empty(state.best_point)
    losses, tally = lax.fori_loop(jnp.int32(0), num_blocks(size, block), add_block, empty)
    trial = Trial(losses, size, tally, state.stream, partial(_redraw, strategy, state), block=block)
    return _conclude(strategy, state, trial, active)


def _conclude(strategy: Hooks, state: State, trial: Trial, active: Scalar) -> State:
    """Update the search from a trial and keep the books. An inactive run stays as it is."""
    strategy = strategy._cast(state.sign.dtype)
    tally, size = trial.tally, jnp.uint32(trial.size)
    search, outcome = strategy._update(state.search, replace(trial, shared=state.share_keys))
    spread = strategy._spread(search)
    search = strategy._with_sigma(search, state.space.limit(search.sigma, spread))
    reach = search.sigma * spread
    finfo = jnp.finfo(reach.dtype)
    finite = jnp.all(jnp.isfinite(abs(search.mean) + 16 * reach))
    finite &= tally.lowest > -finfo.max / 2  # or it would seem to converge where values overflow
    tiny = jnp.all(reach < finfo.eps / 4 * abs(search.mean) + finfo.tiny / finfo.eps)
    blind = jnp.asarray(outcome.blind)
    moves = active & finite & ~blind

    num_blind = jnp.where(blind, state.num_blind_rounds + 1, 0)
    gives_up = (num_blind >= _BLIND_ROUNDS) & (num_blind * size >= _BLIND_EVALS)
    best_loss = jnp.minimum(state.best_loss, tally.lowest)
    worst_loss = jnp.maximum(state.worst_loss, jnp.where(tally.num_finite, tally.lowest, -jnp.inf))
    # Once the values have varied, ties at small steps are the objective's rounding at a minimum.
    resolved = worst_loss - best_loss >= 1024 * finfo.eps * abs(best_loss)
    narrow = jnp.max(reach) < state.space.sigma0 / 16
    settled, on_plateau = (
        resolved & narrow,
        active & (num_blind >= _PLATEAU_ROUNDS) & ~narrow & (tally.num_finite > 0),
    )
    widened = strategy._widen(state.search)
    if widened is not state.search:
        widened = strategy._with_sigma(widened, state.space.limit(widened.sigma, spread))
    sound = strategy._can_converge(len(search.mean))
    noisy = _scatters(state, trial, outcome, worst_loss - best_loss)
    counted = replace(
        state,
        best_point=jnp.where(tally.lowest < state.best_loss, tally.best_point, state.best_point),
        best_loss=best_loss,
        worst_loss=worst_loss,
        last_loss=jnp.where(jnp.isfinite(outcome.loss), outcome.loss, state.last_loss),
        num_rounds=state.num_rounds + 1,
        num_blind_rounds=num_blind,
        num_generations=state.num_generations + jnp.uint32(outcome.ends_generation),
        num_evals=state.num_evals + size,
        num_failed=state.num_failed + (size - jnp.uint32(tally.num_finite)),
        status=first_status(
            (gives_up & (tally.num_finite == 0), Status.EVALUATIONS_FAILED),
            (gives_up & settled, Status.CONVERGED if sound else Status.STALLED),
            (gives_up, Status.FLAT),
            (blind, Status.RUNNING),
            (~finite, Status.DIVERGED),
            (tiny & noisy & ~jnp.asarray(outcome.at_minimum), Status.STALLED),
            ((tiny | outcome.at_minimum) & resolved, Status.CONVERGED if sound else Status.STALLED),
            (tiny | outcome.at_minimum, Status.FLAT),
            default=Status.RUNNING,
        ),
    )
    new = replace(
        select(active, counted, state),
        search=select(moves, search, select(on_plateau, widened, state.search)),
        recommendation=select(moves, strategy._recommend(search), state.recommendation),
    )
    return select(active, _restarted(strategy, new, trial), new)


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


def ended_by_budget_alone(state: State) -> Array:
    """Whether a run is FLAT or failed only because its budget left no time to find otherwise."""
    in_vain = (state.status == Status.FLAT) | (state.status == Status.EVALUATIONS_FAILED)
    early = (state.num_blind_rounds < _BLIND_ROUNDS) | (state.num_evals < _BLIND_EVALS)
    return in_vain & (state.num_blind_rounds > 0) & early


def _scatters(state: State, trial: Trial, outcome: Outcome, span: Array) -> Array:
    """Whether a round's values differ by more than rounding explains, if its points are equal.

    `span` is the range of the run's values. Rounding x moves f as well, the more so the larger x
    is beside the first steps.
    """
    mean, lowest = trial.mean_value, trial.tally.lowest
    scatter = jnp.fmax(mean - lowest, abs(mean - outcome.loss))
    coarseness = jnp.maximum(jnp.max(abs(state.search.mean)) / state.space.sigma0, 1)
    return scatter > _ROUNDING_ULPS * jnp.finfo(mean.dtype).eps * (span * coarseness + abs(lowest))


def describe(strategy: Hooks, state: State, before: State) -> Info:
    strategy = strategy._cast(state.sign.dtype)
    return Info(
        value=state.sign * state.last_loss,
        sigma=state.sigma,
        population_size=jnp.int32(strategy._population_size(state.search)),
        num_evals=state.num_evals - before.num_evals,
        num_failed=state.num_failed - before.num_failed,
        status=state.status,
        diagnostics=jax.tree.map(jnp.asarray, strategy._diagnostics(state.search)),
    )
