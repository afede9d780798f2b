"""The compiled loop. It is written for one run, and vmapped over many."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core import rounds
from jaxes.core.lanes import any_run, max_over_runs, sum_over_runs
from jaxes.core.pytree import Scalar
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.engine.compiled.rungs import Rung
from jaxes.engine.job import Job
from jaxes.engine.variants import Variant
from jaxes.results import history
from jaxes.results.history import Log


def blank_log(job: Job, state: State) -> Log:
    return Log.blank(jax.eval_shape(history.measure, job, state), history.GRID.shape)


def advance(
    job: Job, state: State, log: Log, rung: Rung, live: Scalar = True, work: Scalar = None
) -> tuple[State, Log]:
    """Step a run for as long as its rounds belong to `rung`.

    Given `work`, also stop after that many evaluations a run, or when the runs that are vmapped
    together wait too much for each other, so that the scheduler can regroup them.
    """

    def size_if_due(state: State) -> Array:
        size = rounds.round_size(job.strategy, state)
        return jnp.where(
            live & state.running & (rung.above < size) & (size <= rung.capacity), size, 0
        )

    def load(size: Array) -> Array:
        """How many of the vmapped runs do useful work, on average over a round."""
        blocks = lax.div(size + (rung.block - 1), jnp.int32(rung.block)).astype(jnp.float32)
        return sum_over_runs(blocks) / jnp.maximum(max_over_runs(blocks), 1)

    state = job.goal.settle(job.strategy, state)
    size = size_if_due(state)
    quorum = 0 if work is None else load(size) * (0.5 if rung.capacity == rung.block else 0.8)

    def goes_on(size: Array, done: Array) -> Array:
        return (load(size) > quorum) & (True if work is None else done < work)

    def step(carry: tuple) -> tuple:
        state, size, done = carry
        state = rounds.step(
            job.strategy, state, job.evaluate(state), size > 0, rung.capacity, rung.block
        )
        state = job.goal.settle(job.strategy, state)
        return state, size_if_due(state), done + max_over_runs(size)

    def stretch(carry: tuple) -> tuple:
        """Step until a run is about to pass its `mark` on the grid; then write the history."""
        inner, log, mark, _ = carry

        def below_mark(inner: tuple) -> Array:
            state, size, done = inner
            return goes_on(size, done) & ~any_run(state.num_evals + jnp.uint32(size) > mark)

        state, size, done = lax.while_loop(below_mark, step, inner)
        log = log.record(history.slot(state.num_evals), history.measure(job, state))
        mark = jnp.asarray(history.GRID)[history.slot(state.num_evals + jnp.uint32(size))]
        return (state, size, done), log, mark, goes_on(size, done)

    carry = (state, size, jnp.int32(0)), log, jnp.uint32(0), jnp.array(True)
    (state, _, _), log, _, _ = lax.while_loop(lambda carry: carry[3], stretch, carry)
    return state, log


@jax.jit(static_argnums=2)
def run_fused(job: Job, state: State, rungs: tuple[Rung, ...]) -> tuple[State, Log]:
    """A whole run in one computation, for use inside jit and vmap."""

    def climb(carry: tuple) -> tuple:
        state, log, _ = carry
        for rung in rungs:
            state, log = advance(job, state, log, rung)
        too_wide = state.running & (rounds.round_size(job.strategy, state) > rungs[-1].capacity)
        status = jnp.where(too_wide, Status.CAPACITY_EXCEEDED.value, state.status)
        return replace(state, status=status), log, any_run(state.running & ~too_wide)

    carry = state, blank_log(job, state), jnp.array(True)
    return lax.while_loop(lambda carry: carry[2], climb, carry)[:2]


def advance_tile(
    job: Job, states: State, variants: Variant, live: Array, work: Array, rung: Rung
) -> tuple[State, Log, Array]:
    """`advance` for a tile of runs. Also gives each run's next size, or 0 if it has ended."""

    def one(state: State, variant: Variant, live: Array) -> tuple[State, Log, Array]:
        own = job.for_run(variant)
        state, log = advance(own, state, blank_log(own, state), rung, live, work)
        return state, log, jnp.where(state.running, rounds.round_size(own.strategy, state), 0)

    return jax.vmap(one)(states, variants, live)
