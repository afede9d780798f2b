"""One compiled round of one run, and its entry in the history. Every loop is made of these."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.core.outputs import Outputs
from jaxes.core.record import RecordBuffer
from jaxes.core.state import State
from jaxes.core.step import Evaluate, step
from jaxes.core.wrapper import RoundStrategy
from jaxes.lowrank.factors import along_rows
from jaxes.lowrank.strategy import sampling_factors
from jaxes.run.compiled.buckets import Bucket
from jaxes.run.job import Job
from jaxes.storage import history
from jaxes.storage.history import Log
from jaxes.utils.batching import max_over_runs, sum_over_runs
from jaxes.utils.pytree import Scalar
from jaxes.wrappers.constraints.queries import guard_of
from jaxes.wrappers.stack import wrapped


def measure(job: Job, own: tuple, state: State) -> dict[str, Array]:
    """An entry of the history. `own` are the run's own arguments."""
    x, key = state.space.decode(state.recommendation), history.metric_key(state)
    measured = {name: metric(x, key, own) for name, metric in job.metrics.items()}
    return {**history.observe(job.strategy, state), **measured}


def blank_buffer(state: State, length: int) -> RecordBuffer:
    layout, width = state.space.layout, len(state.best.aux.values) if state.best.aux else 0
    return RecordBuffer.blank(length, layout.size, width, layout.dtype)


@dataclasses.dataclass(frozen=True)
class Stepping:
    """A run on a bucket. With a `mesh`, each of its devices evaluates a share of the rows."""

    job: Job
    bucket: Bucket
    own: tuple = ()  # the run's own arguments
    live: Scalar = True  # whether it is no padding
    mesh: Mesh | None = None

    def strategy(self, state: State) -> RoundStrategy:
        """Return the run's strategy, which samples points in the form that the objective takes."""
        algorithm = self.job.strategy
        return wrapped(
            sampling_factors(algorithm) if self.job.objective.factored else algorithm, state
        )

    def settled(self, state: State) -> State:
        return self.job.budget.settle(self.job.strategy, state)

    def next_size(self, state: State) -> Array:
        """Of the next round, or 0 if the run has ended."""
        return jnp.where(state.running, wrapped(self.job.strategy, state).round_size(state), 0)

    def size_if_due(self, state: State) -> Array:
        """Likewise, and 0 if that round belongs to another bucket."""
        size = self.next_size(state)
        fits = (self.bucket.above < size) & (size <= self.bucket.capacity)
        return jnp.where(self.live & fits, size, 0)

    def load(self, size: Array) -> Array:
        """How many of the vmapped runs do useful work, on average over a round."""
        block = self.bucket.block
        blocks = lax.div(size + (block - 1), jnp.int32(block)).astype(jnp.float32)
        return sum_over_runs(blocks) / jnp.maximum(max_over_runs(blocks), 1)

    def constraints(self, state: State) -> Any:
        key = history.metric_key(state)  # which they do not read
        return self.job.constraints and jax.vmap(lambda x: self.job.constraints(x, key, self.own))

    def evaluator(self, state: State) -> Evaluate:
        on_rows: Callable = functools.partial(_on_mesh, self.mesh) if self.mesh else _on_rows
        evaluate = functools.partial(on_rows, self.job, self.own)
        if guard := guard_of(state):
            return guard.around(evaluate, self.constraints(state))
        return evaluate

    def step(
        self,
        state: State,
        buffer: RecordBuffer | None,
        active: Array,
        outputs: Outputs | None = None,
    ) -> tuple[State, RecordBuffer | None]:
        """The round is evaluated, unless its `outputs` are given."""
        state, buffer = step(
            self.strategy(state),
            state,
            self.evaluator(state) if outputs is None else outputs,
            capacity=self.bucket.capacity,
            block=self.bucket.block,
            active=active,
            constraints=self.constraints(state),
            buffer=buffer,
        )
        return self.settled(state), buffer

    def logged(self, log: Log, state: State) -> Log:
        return log.record(history.slot(state.num_evals), measure(self.job, self.own, state))


def _on_rows(job: Job, own: tuple, points: Array, keys: Array) -> Outputs:
    return job.objective.on_rows(points, keys, own, job.aux_constraints)


def _on_mesh(mesh: Mesh, job: Job, own: tuple, points: Array, keys: Array) -> Outputs:
    whole, rows = PartitionSpec(), PartitionSpec(mesh.axis_names)
    padded = np.arange(len(points) + -len(points) % mesh.size, dtype=np.int32) % len(points)
    specs = whole, whole, along_rows(points, whole, rows), rows
    on_rows = jax.shard_map(_on_rows, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    outputs = on_rows(job, own, points[padded], keys[padded])
    outputs = lax.with_sharding_constraint(outputs, NamedSharding(mesh, whole))
    return jax.tree.map(lambda column: column[: len(points)], outputs)
