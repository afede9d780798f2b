"""The one pure step of a run: sample a round, evaluate it, and update the state.

Every way to run jaxes ends in `step`. The drivers only decide where and when it runs, and whether
the objective is called within it or has been called already.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.outputs import Outputs
from jaxes.core.record import RecordBuffer
from jaxes.core.rounds import (
    Block,
    Budget,
    ConstraintValues,
    EvaluatedRound,
    Summaries,
    UpdateCarry,
    losses_of,
    rows_from,
)
from jaxes.core.state import Info, State
from jaxes.core.trial import Tally
from jaxes.core.wrapper import RoundStrategy
from jaxes.space.points import as_array
from jaxes.utils.batching import any_run, num_blocks
from jaxes.utils.pytree import PyTree, Scalar, select

# An objective for a block: it takes flat points in the user's coordinates, and a key for each.
Evaluate = Callable[[Array, Array], Outputs]


class _Gathered(NamedTuple):
    """What is kept of a round's evaluations, which is far less than its points."""

    losses: Array
    tally: Tally
    summaries: Summaries
    buffer: RecordBuffer | None


def step(
    strategy: RoundStrategy,
    state: State,
    objective: Evaluate | Outputs,
    *,
    capacity: int,
    block: int,
    active: Scalar = True,
    constraints: ConstraintValues = None,
    regrets: Callable[[Array], Array] | Array | None = None,
    budget: Budget | None = None,
    update_carry: UpdateCarry | None = None,
    sample: tuple[Array, PyTree] | None = None,
    buffer: RecordBuffer | None = None,
) -> tuple[State, RecordBuffer | None]:
    """Take one round of a run.

    Args:
        strategy: The run's algorithm within its wrappers.
        state: The state before the round.
        objective: The function to evaluate, or its outputs if the caller has evaluated it.
        capacity: The number of rows that the arrays have room for. The round must fit.
        block: The number of points that exist at a time. It divides `capacity`.
        active: If false, the state is returned unchanged. Under vmap, this lets a run idle.
        constraints: The user's constraints, if the run has any.
        regrets: For the running times of a noisy problem, a function that gives the noise-free
            regret for each point of a block, or those regrets for all rows of the round.
        budget: The budget and the target, if the run has them. They end it once they are reached.
        update_carry: The user's function of that name, if there is one.
        sample: The points and draws of the whole round, if the caller has drawn them already.
        buffer: A record, to which the round's evaluations are added.

    Returns:
        The state after the round, and the record.
    """
    size = jnp.where(active, strategy.round_size(state), 0)

    def run_block(first: Scalar, buffer: RecordBuffer | None) -> tuple[_Gathered, PyTree]:
        rows = rows_from(first, block)
        live = rows < size
        points, draws = sample or strategy.sample(state, rows)
        x = state.space.decode(points)
        if callable(objective):
            outputs = _evaluated(strategy, state, objective, x, rows, live)
        else:
            own_rows = slice(block) if block == capacity else rows
            outputs = jax.tree.map(lambda column: column[own_rows], objective)
        buffer = buffer and buffer.with_block(as_array(x), outputs, live, state.num_rounds)
        losses = losses_of(state, outputs.values, live)
        found = Block(rows, live, points, losses, outputs, constraints)
        if regrets is not None:
            found = found._replace(regrets=regrets(x) if callable(regrets) else regrets[rows])
        losses, summaries = strategy.read(state, found)
        tally = Tally.of(losses, live, points, outputs.aux)
        return _Gathered(losses, tally, summaries, buffer), draws

    if block == capacity:
        gathered, draws = run_block(0, buffer)
    else:
        gathered = _over_blocks(run_block, state, size, capacity, block, buffer)
        draws = None  # The update draws again the rows that it needs.
    evaluated = EvaluatedRound(
        losses=gathered.losses,
        size=size,
        tally=gathered.tally,
        counted=gathered.tally,
        summaries=gathered.summaries,
        constraints=constraints,
        budget=budget or Budget(),
        update_carry=update_carry,
        draws=draws,
        block=None if block == capacity else block,
    )
    state = select(active, strategy.update(state, evaluated), state)
    return strategy.settled(state, budget) if budget else state, gathered.buffer


def _evaluated(
    strategy: RoundStrategy, state: State, objective: Evaluate, x: Array, rows: Array, live: Array
) -> Outputs:
    """Evaluate a block. Compiled code cannot leave out one known row, but it can all of them."""
    keys = keys_of(strategy, state, rows)
    known = strategy.known_rows(state, x)
    if known is None:
        return objective(x, keys)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: objective(x, keys)))
    outputs = lax.cond(any_run(jnp.any(live & ~known)), lambda: objective(x, keys), lambda: blank)
    return outputs._replace(recalled=known)


def _over_blocks(
    run_block: Callable[[Scalar, RecordBuffer | None], tuple[_Gathered, PyTree]],
    state: State,
    size: Array,
    capacity: int,
    block: int,
    buffer: RecordBuffer | None,
) -> _Gathered:
    """Run the blocks that cover a round of `size` rows in a loop, and merge what they gather."""

    def add_block(i: Array, old: _Gathered) -> _Gathered:
        new, _ = run_block(i * block, old.buffer)
        losses = lax.dynamic_update_slice_in_dim(
            old.losses, new.losses, i * block, 0, allow_negative_indices=False
        )
        summaries = {
            name: select(i == 0, summary, old.summaries[name].merge(summary))
            for name, summary in new.summaries.items()
        }
        return _Gathered(losses, old.tally.merge(new.tally), summaries, new.buffer)

    summaries = jax.eval_shape(run_block, 0, None)[0].summaries
    empty = _Gathered(
        losses=jnp.full(capacity, jnp.inf, state.sign.dtype),
        tally=Tally.empty(state),
        summaries=jax.tree.map(jnp.zeros_like, summaries),
        buffer=buffer,
    )
    return lax.fori_loop(jnp.int32(0), num_blocks(size, block), add_block, empty)


def keys_of(strategy: RoundStrategy, state: State, rows: Array) -> Array:
    """Return the JAX key with which each of the `rows` is evaluated."""
    groups = strategy.key_groups(state, rows) if state.random.share_keys else rows
    return strategy.key_stream(state).keys(groups, state.random.key_kind)


def describe(strategy: RoundStrategy, state: State, before: State) -> Info:
    """Return the diagnostics of the round that led from `before` to `state`."""
    figures = dict(strategy.diagnostics(state))
    return Info(
        value=state.sign * state.last_loss,
        sigma=state.sigma,
        population_size=jnp.int32(figures.pop("population_size")),
        num_evals=state.num_evals - before.num_evals,
        num_failed=state.num_failed - before.num_failed,
        status=state.status,
        diagnostics=jax.tree.map(jnp.asarray, figures),
    )
