"""The compiled loop. It is written for one run, and vmapped over many."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.core import rounds
from jaxes.core.lanes import any_run, max_over_runs, sum_over_runs
from jaxes.core.pytree import Scalar
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.engine.compiled.rungs import Rung
from jaxes.engine.inputs.variants import Variant
from jaxes.engine.job import Job
from jaxes.results import history
from jaxes.results.history import Log


def measure(job: Job, own: tuple, state: State) -> dict[str, Array]:
    """An entry of the history. `own` are the run's own arguments."""
    x, key = state.space.decode(state.recommendation), history.metric_key(state)
    measured = {name: metric(x, key, own) for name, metric in job.metrics.items()}
    return {**history.observe(job.strategy, state), **measured}


def _evaluator(job: Job, own: tuple, mesh: Mesh | None) -> Callable[[Array, Array], Array]:
    """With a `mesh`, each of its devices evaluates a share of the rows."""
    if mesh is None:
        return lambda points, keys: job.objective.on_rows(points, keys, own)

    def share(objective: Any, own: tuple, points: Array, keys: Array) -> Array:
        return objective.on_rows(points, keys, own)

    def evaluate(points: Array, keys: Array) -> Array:
        whole, rows = PartitionSpec(), PartitionSpec(mesh.axis_names)
        padded = np.arange(len(points) + -len(points) % mesh.size, dtype=np.int32) % len(points)
        values = jax.shard_map(
            share, mesh=mesh, in_specs=(whole, whole, rows, rows), out_specs=rows, check_vma=False
        )(job.objective, own, points[padded], keys[padded])
        return lax.with_sharding_constraint(values, NamedSharding(mesh, whole))[: len(points)]

    return evaluate


def advance(
    job: Job,
    state: State,
    log: Log,
    rung: Rung,
    own: tuple = (),
    live: Scalar = True,
    work: Scalar = None,
    mesh: Mesh | None = None,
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

    evaluate, state = _evaluator(job, own, mesh), job.goal.settle(job.strategy, state)
    key = history.metric_key(state)  # which the constraints do not read
    constraints = job.constraints and jax.vmap(lambda x: job.constraints(x, key, own))
    if state.limits and state.limits.guard:
        evaluate = state.limits.guard.around(evaluate, constraints)
    size = size_if_due(state)
    quorum = 0 if work is None else load(size) * rung.quorum

    def goes_on(size: Array, done: Array) -> Array:
        return (load(size) > quorum) & (True if work is None else done < work)

    def step(carry: tuple) -> tuple:
        state, size, done = carry
        shape = rung.capacity, rung.block
        state = rounds.step(job.strategy, state, evaluate, size > 0, *shape, constraints)
        state = job.goal.settle(job.strategy, state)
        return state, size_if_due(state), done + max_over_runs(size)

    def stretch(carry: tuple) -> tuple:
        """Step until a run is about to pass its `mark` on the grid; then write the history."""
        inner, log, mark, _ = carry

        def below_mark(inner: tuple) -> Array:
            state, size, done = inner
            return goes_on(size, done) & ~any_run(state.num_evals + jnp.uint32(size) > mark)

        state, size, done = lax.while_loop(below_mark, step, inner)
        log = log.record(history.slot(state.num_evals), measure(job, own, state))
        mark = jnp.asarray(history.GRID)[history.slot(state.num_evals + jnp.uint32(size))]
        return (state, size, done), log, mark, goes_on(size, done)

    carry = (state, size, jnp.int32(0)), log, jnp.uint32(0), jnp.array(True)
    (state, _, _), log, _, _ = lax.while_loop(lambda carry: carry[3], stretch, carry)
    return state, log


def run_fused(
    job: Job, objectives: tuple, state: State, rungs: tuple[Rung, ...]
) -> tuple[State, Log]:
    """A whole run in one computation, for use inside jit and vmap. Each rung has its objective."""

    def climb(carry: tuple) -> tuple:
        state, log, _ = carry
        for rung, objective in zip(rungs, objectives, strict=True):
            state, log = advance(replace(job, objective=objective), state, log, rung)
        too_wide = state.running & (rounds.round_size(job.strategy, state) > rungs[-1].capacity)
        status = jnp.where(too_wide, Status.CAPACITY_EXCEEDED.value, state.status)
        return replace(state, status=status), log, any_run(state.running & ~too_wide)

    log = Log.blank(jax.eval_shape(lambda: measure(job, (), state)), history.GRID.shape)
    carry = state, log, jnp.array(True)
    return lax.while_loop(lambda carry: carry[2], climb, carry)[:2]


def advance_tile(
    job: Job,
    states: State,
    logs: Log,
    variants: Variant,
    live: Array,
    work: Array,
    rung: Rung,
    mesh: Mesh | None = None,
) -> tuple[State, Log, Array]:
    """`advance` for a tile of runs. Also gives each run's next size, or 0 if it has ended."""

    def one(state: State, log: Log, variant: Variant, live: Array) -> tuple[State, Log, Array]:
        own = job.for_run(variant)
        state, log = advance(own, state, log, rung, variant.args, live, work, mesh)
        return state, log, jnp.where(state.running, rounds.round_size(own.strategy, state), 0)

    return jax.vmap(one)(states, logs, variants, live)
