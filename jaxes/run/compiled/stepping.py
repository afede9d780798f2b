"""One compiled round of one run, and its entry in the history. Every loop is made of these."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxes.core.outputs import Outputs
from jaxes.core.record import RecordBuffer
from jaxes.core.rounds import rows_from
from jaxes.core.state import State
from jaxes.core.step import Evaluate, step
from jaxes.core.wrapper import RoundStrategy
from jaxes.lowrank.strategy import sampling_factors
from jaxes.run.compiled.buckets import Bucket
from jaxes.run.compiled.pieces import Sharing, evaluate_share, in_order
from jaxes.run.job import Job
from jaxes.space.points import as_array
from jaxes.storage import history
from jaxes.storage.history import Log
from jaxes.utils.batching import max_over_runs, sum_over_runs
from jaxes.utils.pytree import Scalar
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.constraints.queries import guard_of
from jaxes.wrappers.stack import wrapped


def measure(job: Job, own_args: tuple, state: State) -> dict[str, Array]:
    """Return an entry of the history: the diagnostics, and the metrics of the recommendation.

    `own_args` are the run's part of `per_run_args`.
    """
    x = state.space.decode(state.recommendation)
    key = history.metric_key(state)
    own_args = Carry.appended_to(own_args, state)
    measured = {name: metric(x, key, own_args) for name, metric in job.metrics.items()}
    return {**history.observe(job.algorithm, state), **measured}


def blank_buffer(state: State, length: int) -> RecordBuffer:
    """Return an empty record of `length` rows, shaped for the run's points and aux."""
    layout = state.space.layout
    aux_width = len(state.best.aux.values) if state.best.aux else 0
    return RecordBuffer.blank(length, layout.size, aux_width, layout.dtype)


class DeviceShares(NamedTuple):
    """A mesh with one axis, whose devices each evaluate one share of every round."""

    mesh: Mesh
    split: Sharing


@dataclasses.dataclass(frozen=True)
class Stepping:
    """All that stays fixed while one run takes rounds in one bucket.

    Attributes:
        job: The strategy, with the run's own options, and the traced functions.
        bucket: The shape of the rounds.
        own_args: The run's part of `per_run_args`.
        live: Whether the run is real. A run that only pads its chunk takes no rounds.
        devices: The devices that share the evaluations, or None if one device makes them all.
    """

    job: Job
    bucket: Bucket
    own_args: tuple = ()
    live: Scalar = True
    devices: DeviceShares | None = None

    def strategy(self, state: State) -> RoundStrategy:
        """Return the run's strategy, which samples points in the form that the objective takes."""
        algorithm = self.job.algorithm
        return wrapped(
            sampling_factors(algorithm) if self.job.objective.factored else algorithm, state
        )

    def settled(self, state: State) -> State:
        """End the run if it has reached the target, or if its next round exceeds the budget."""
        return self.strategy(state).settled(state, self.job.budget)

    def next_size(self, state: State) -> Array:
        """Return the size of the next round, or 0 if the run has ended."""
        return jnp.where(state.running, wrapped(self.job.algorithm, state).round_size(state), 0)

    def size_if_due(self, state: State) -> Array:
        """Return the size of the next round if it is to be taken in this bucket, and else 0."""
        size = self.next_size(state)
        fits = (self.bucket.above < size) & (size <= self.bucket.capacity)
        return jnp.where(self.live & fits, size, 0)

    def load(self, size: Array) -> Array:
        """Return how many of the vmapped runs do useful work, on average over a round of `size`.

        All runs loop over as many blocks as the widest round has, so a narrower one counts in part.
        """
        block = self.bucket.block
        blocks = lax.div(size + (block - 1), jnp.int32(block)).astype(jnp.float32)
        return sum_over_runs(blocks) / jnp.maximum(max_over_runs(blocks), 1)

    def constraints(self, state: State) -> Any:
        """Return the user's constraints as a function of rows of flat points, or None."""
        key = history.metric_key(state)  # A `Computation` takes a key, which constraints ignore.
        return self.job.constraints and jax.vmap(
            lambda x: self.job.constraints(x, key, self.own_args)
        )

    def evaluator(self, state: State) -> Evaluate:
        """Return the objective as a function of a block, guarded if `keep_feasible` is set."""
        evaluate = functools.partial(
            self.job.objective.on_rows,
            own_args=Carry.appended_to(self.own_args, state),
            aux_constraints=self.job.aux_constraints,
        )
        if guard := guard_of(state):
            return guard.around(evaluate, self.constraints(state))
        return evaluate

    def share(self, state: State, size: Array, index: Array, split: Sharing) -> Outputs:
        """Evaluate share number `index` of a round of `size` rows."""
        evaluate = self.evaluator(state)
        return evaluate_share(self.strategy(state), state, evaluate, size, index, split)

    def _evaluated_on(self, devices: DeviceShares, state: State, active: Array) -> Outputs:
        """Let each device evaluate its share of the round, and give all outputs to every device.

        Nothing else passes between the devices, since each computes the whole update for itself.
        """
        strategy = self.strategy(state)
        size = jnp.where(active, strategy.round_size(state), 0)
        known = None
        if strategy.sizes(state).whole:
            rows = rows_from(0, self.bucket.capacity)
            known = strategy.known_rows(state, state.space.decode(strategy.sample(state, rows)[0]))
        if known is not None:
            size = jnp.where(jnp.any((rows < size) & ~known), size, 0)
        (axis,) = devices.mesh.axis_names
        whole = PartitionSpec()

        @jax.shard_map(mesh=devices.mesh, in_specs=whole, out_specs=whole, check_vma=False)
        def on_device(job: Job, own_args: tuple, state: State, size: Array) -> Outputs:
            run = Stepping(job, self.bucket, own_args)
            share = run.share(state, size, lax.axis_index(axis), devices.split)
            return lax.all_gather(share, axis, axis=1)

        return in_order(on_device(self.job, self.own_args, state, size))._replace(recalled=known)

    def regrets(self, state: State, x: Array) -> Array:
        """Return the noise-free regret of each point of a block, or that of the run's answer."""
        key = history.metric_key(state)
        own_args = Carry.appended_to(self.own_args, state)
        regret = self.job.metrics["regret"]
        if self.job.regret_of == "answers":
            return jnp.full(len(x), regret(state.space.decode(state.recommendation), key, own_args))
        return jax.vmap(regret, (0, None, None))(as_array(x), key, own_args)

    def step(
        self,
        state: State,
        buffer: RecordBuffer | None,
        active: Array,
        outputs: Outputs | None = None,
    ) -> tuple[State, RecordBuffer | None]:
        """Take one round if the run is `active`, and then apply the budget and the target.

        The objective is called, unless the round's `outputs` are given.
        """
        if self.devices:
            outputs = self._evaluated_on(self.devices, state, active)
        return step(
            self.strategy(state),
            state,
            self.evaluator(state) if outputs is None else outputs,
            capacity=self.bucket.capacity,
            block=self.bucket.block,
            active=active,
            constraints=self.constraints(state),
            regrets=functools.partial(self.regrets, state) if self.job.regret_of else None,
            budget=self.job.budget,
            update_carry=self.job.update_carry and self.job.update_carry.flat,
            buffer=buffer,
        )

    def logged(self, log: Log, state: State) -> Log:
        """Return the log with the state's entry, at the first grid point that it has not passed."""
        return log.record(history.slot(state.num_evals), measure(self.job, self.own_args, state))
