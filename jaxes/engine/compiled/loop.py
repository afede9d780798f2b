"""The compiled loop. It is written for one run, and vmapped over many."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.core import rounds
from jaxes.core.lanes import any_run, max_over_runs, sum_over_runs
from jaxes.core.outputs import Outputs
from jaxes.core.pytree import Scalar
from jaxes.core.record import Tape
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


def _evaluator(job: Job, own: tuple, mesh: Mesh | None) -> Callable[[Array, Array], Outputs]:
    """With a `mesh`, each of its devices evaluates a share of the rows."""

    def share(job: Job, own: tuple, points: Array, keys: Array) -> Outputs:
        return job.objective.on_rows(points, keys, own, job.aux_constraints)

    if mesh is None:
        return functools.partial(share, job, own)

    def evaluate(points: Array, keys: Array) -> Outputs:
        whole, rows = PartitionSpec(), PartitionSpec(mesh.axis_names)
        padded = np.arange(len(points) + -len(points) % mesh.size, dtype=np.int32) % len(points)
        outputs = jax.shard_map(
            share, mesh=mesh, in_specs=(whole, whole, rows, rows), out_specs=rows, check_vma=False
        )(job, own, points[padded], keys[padded])
        outputs = lax.with_sharding_constraint(outputs, NamedSharding(mesh, whole))
        return jax.tree.map(lambda column: column[: len(points)], outputs)

    return evaluate


def _tape(state: State, length: int, rung: Rung) -> Tape | None:
    """With room for `length` evaluations, unless that is 0."""
    layout, width = state.space.layout, len(state.aux.best) if state.aux else 0
    return Tape.blank(length + rung.block, layout.size, width, layout.dtype) if length else None


def advance(
    job: Job,
    state: State,
    log: Log,
    tape: Tape | None,
    rung: Rung,
    own: tuple = (),
    live: Scalar = True,
    work: Scalar = None,
    mesh: Mesh | None = None,
) -> tuple[State, Log, Tape | None]:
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

    @jax.jit  # so that vmap goes through it once
    def step(carry: tuple) -> tuple:
        state, size, done, tape = carry
        how = evaluate, size > 0, rung.capacity, rung.block, constraints
        state, tape = rounds.recorded_step(tape, job.strategy, state, *how)
        state = job.goal.settle(job.strategy, state)
        return state, size_if_due(state), done + max_over_runs(size), tape

    def stretch(carry: tuple) -> tuple:
        """Step until a run is about to pass its `mark` on the grid; then write the history."""
        inner, log, mark, _ = carry

        def below_mark(inner: tuple) -> Array:
            state, size, done, _ = inner
            return goes_on(size, done) & ~any_run(state.num_evals + jnp.uint32(size) > mark)

        state, size, done, tape = lax.while_loop(below_mark, step, inner)
        log = log.record(history.slot(state.num_evals), measure(job, own, state))
        mark = jnp.asarray(history.GRID)[history.slot(state.num_evals + jnp.uint32(size))]
        return (state, size, done, tape), log, mark, goes_on(size, done)

    carry = (state, size, jnp.int32(0), tape), log, jnp.uint32(0), jnp.array(True)
    (state, _, _, tape), log, _, _ = lax.while_loop(lambda carry: carry[3], stretch, carry)
    return state, log, tape


def run_fused(
    job: Job, objectives: tuple, state: State, rungs: tuple[Rung, ...], recorded: int
) -> tuple[State, Log, Tape | None]:
    """A whole run in one computation, for use inside jit and vmap. Each rung has its objective."""

    def climb(carry: tuple) -> tuple:
        state, log, tape, _ = carry
        for rung, objective in zip(rungs, objectives, strict=True):
            state, log, tape = advance(replace(job, objective=objective), state, log, tape, rung)
        too_wide = state.running & (rounds.round_size(job.strategy, state) > rungs[-1].capacity)
        status = jnp.where(too_wide, Status.CAPACITY_EXCEEDED.value, state.status)
        return replace(state, status=status), log, tape, any_run(state.running & ~too_wide)

    log = Log.blank(jax.eval_shape(lambda: measure(job, (), state)), history.GRID.shape)
    tape = _tape(state, recorded, max(rungs, key=lambda rung: rung.block))
    return lax.while_loop(lambda carry: carry[3], climb, (state, log, tape, jnp.array(True)))[:3]


def advance_tile(
    job: Job,
    states: State,
    logs: Log,
    variants: Variant,
    live: Array,
    work: Array,
    rung: Rung,
    mesh: Mesh | None = None,
    recorded: int = 0,
) -> tuple[State, Log, Tape | None, Array]:
    """`advance` for a tile of runs. Also gives each run's next size, or 0 if it has ended."""

    def one(state: State, log: Log, variant: Variant, live: Array) -> tuple:
        own, tape = job.for_run(variant), _tape(state, recorded, rung)
        state, log, tape = advance(own, state, log, tape, rung, variant.args, live, work, mesh)
        size = jnp.where(state.running, rounds.round_size(own.strategy, state), 0)
        return state, log, tape, size

    if len(live) > 1:
        return jax.vmap(one)(states, logs, variants, live)
    # Batching the loops would take longer than tracing them did.
    ends = one(*jax.tree.map(lambda leaf: leaf[0], (states, logs, variants, live)))
    return jax.tree.map(lambda leaf: leaf[None], ends)
