"""Chooses how a sweep uses its devices: its workers, buckets, chunks and compiler options."""

import dataclasses
import sys
from typing import Any

import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.core.linalg import LAPACK_FLOPS
from jaxes.core.state import State
from jaxes.run.compiled import buckets
from jaxes.run.compiled.bursts import refactor_period, with_bursts
from jaxes.run.compiled.pieces import Sharing
from jaxes.run.compiled.placing import ObjectiveMesh, computations
from jaxes.run.compiled.shares import sharing
from jaxes.run.compiled.stepping import DeviceShares
from jaxes.run.inputs.variants import Variant
from jaxes.run.job import Job
from jaxes.run.xla import ProgramKind, num_cores
from jaxes.space.layout import LARGE_MODEL
from jaxes.utils.pytree import num_bytes
from jaxes.wrappers.restarts.wrapper import Restarts
from jaxes.wrappers.stack import wrapped

# A worker is named by the device that holds its arrays, or by their sharding over several devices.
Worker = Any

# An objective with larger arrays than this is better served by XLA's own threads and libraries.
_LIGHT_OBJECTIVE = 2**12
# An objective with this many operations is taken for a loop, such as an episode of a simulation.
# XLA's threads gain little there.
_MANY_OPERATIONS = 2**9
# With no more runs and dimensions than these, a generation's arrays are too small to vectorise.
_FEW_RUNS = 2
_FEW_DIMENSIONS = 64
# An objective computes about this many numbers in the time that a strategy spends on one
# coordinate of one point.
_DRAW = 32


@dataclasses.dataclass(frozen=True)
class BucketPlan:
    """A bucket, and how the runs in it are stepped.

    Attributes:
        bucket: The shape of the rounds.
        chunk: The number of runs that step together.
        sharing: How a round is divided among threads, or None if it is not.
        devices: How a round is divided among devices, or None if it is not.
        numbers: The size of the chunk's largest array.
    """

    bucket: buckets.Bucket
    chunk: int
    sharing: Sharing | None
    devices: DeviceShares | None
    numbers: int

    @property
    def rows_at_once(self) -> int:
        """The number of rows that a device evaluates together."""
        return self.devices.split.rows if self.devices else self.bucket.block


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """How a sweep is laid out on its devices.

    Attributes:
        levels: The buckets, in order of capacity.
        workers: An entry for each host thread. A thread feeds one device, or all of them if they
            split each round.
        program_kind: Selects the compiler's options.
    """

    levels: list[BucketPlan]
    workers: list[Worker]
    program_kind: ProgramKind


def factored_row(job: Job, like: State, tuning: buckets.Tuning) -> int | None:
    """Return how many numbers a row of low-rank factors counts for when a block is sized.

    Each block reads all the shared weight matrices anyway, so it may be as large as those. If they
    exceed the usual size of a block, a row therefore counts for less than it holds. The result is
    None if the objective is not evaluated on factors.
    """
    if not job.objective.factored:
        return None
    blocks_in_x = max(like.space.dimension // tuning.largest_block, 1)
    return -(-job.objective.largest_array // blocks_in_x)


def _cpu_program_kind(job: Job, like: State, row_numbers: int, is_tiny: bool) -> ProgramKind:
    """Choose the compiler's options for a sweep on a CPU.

    Args:
        job: The strategy and the traced objective.
        like: The state of one run.
        row_numbers: The size of the largest array of one evaluation.
        is_tiny: Whether the runs and their dimensions are too few to fill the processor's vectors.
    """
    episodic = job.objective.cost.operations >= _MANY_OPERATIONS
    if job.objective.factored and like.space.dimension > LARGE_MODEL:
        # XLA's threads gain enough on such products, even within a loop.
        return ProgramKind.LARGE_MODEL
    if job.objective.factored and episodic:  # A row of factors is light, however large x is.
        return ProgramKind.TUNED
    if row_numbers > _LIGHT_OBJECTIVE:
        return ProgramKind.LARGE_EPISODES if episodic else ProgramKind.LARGE
    return ProgramKind.QUICK if is_tiny or episodic else ProgramKind.TUNED


def _device_shares(mesh: Mesh, bucket: buckets.Bucket, fixed_size: int | None) -> DeviceShares:
    """Divide a bucket's rounds among the devices of a mesh, in pieces of at most a block.

    If the rounds vary in size, the pieces are smaller, so that a short round uses all devices.
    """
    rows = min(-(-(fixed_size or bucket.block) // mesh.size), bucket.block)
    return DeviceShares(mesh, Sharing(mesh.size, rows, bucket.capacity))


def arrange(
    job: Job,
    like: State,
    variants: Variant,
    num_runs: int,
    devices: list,
    objective_mesh: ObjectiveMesh,
    tuning: buckets.Tuning,
) -> Arrangement:
    """Lay out the runs of a sweep on the devices.

    Args:
        job: The strategy and the traced functions.
        like: The state of one run. The others have the same shapes.
        variants: The options in which the runs differ.
        num_runs: The number of runs in a wave.
        devices: The devices to use, which are all of one kind.
        objective_mesh: The mesh that the user's functions bring, if they bring one.
        tuning: The sizes that suit this kind of device.
    """
    sizes = wrapped(job.algorithm, like).sizes(like)
    on_cpu = devices[0].platform == "cpu"
    row_numbers = max(like.space.layout.size, job.objective.largest_array)
    largest_array = max(row_numbers, sizes.largest_array)
    factored_numbers = factored_row(job, like, tuning)
    mostly_draws = (
        not factored_numbers and job.objective.cost.numbers < _DRAW * like.space.dimension
    )
    chosen = buckets.choose_buckets(
        sizes, factored_numbers or row_numbers, tuning, num_runs, mostly_draws
    )
    period = refactor_period(variants.strategy(job.algorithm), like)
    chosen = with_bursts(chosen, job, tuning, period)

    is_tiny = num_runs <= _FEW_RUNS and largest_array <= _FEW_DIMENSIONS
    kind = _cpu_program_kind(job, like, row_numbers, is_tiny) if on_cpu else ProgramKind.PLAIN

    # Restarts scatter the runs over the buckets, where they fill chunks of half the size better.
    num_parts = 2 if on_cpu and Restarts.is_in(like) and len(chosen) > 1 else 1

    def on_workers(
        workers: list[Worker],
        mesh: Mesh | None = None,
        cores_per_run: int = 1,
        most_rows: int = sys.maxsize,
    ) -> Arrangement:
        """Lay the runs out on these workers, with at most `most_rows` in a block of a chunk."""

        def plan_bucket(bucket: buckets.Bucket) -> BucketPlan:
            runs_per_worker = -(-num_runs // (len(workers) * num_parts))
            most_runs = min(tuning.chunk_runs, most_rows // bucket.block)
            capped = dataclasses.replace(tuning, chunk_runs=most_runs)
            chunk = buckets.chunk_size(
                bucket, largest_array, num_bytes(like), runs_per_worker, capped
            )
            split = sharing(job, like, bucket, cores_per_run)
            shares = None if mesh is None else _device_shares(mesh, bucket, sizes.fixed)
            return BucketPlan(bucket, chunk, split, shares, chunk * bucket.block * largest_array)

        return Arrangement(list(map(plan_bucket, chosen)), workers, kind)

    if objective_mesh.mesh is not None:  # Each evaluation already takes all the devices.
        return on_workers([objective_mesh.whole])
    spans_processes = len({device.process_index for device in devices}) > 1
    if spans_processes or (num_runs < len(devices) and sizes.most > 1):
        # There are too few runs to give each device one, so the devices split each round.
        mesh = Mesh(np.array(devices), "rows")
        return on_workers([NamedSharding(mesh, PartitionSpec())], mesh)
    if not on_cpu:
        return on_workers(devices)

    cores = max(num_cores(), len(devices))
    xla_uses_all_cores = kind in (ProgramKind.LARGE, ProgramKind.LARGE_MODEL)
    cores_per_run = 1 if mostly_draws or xla_uses_all_cores else max(cores // num_runs, 1)
    # A large batched LAPACK call waits for jaxlib's thread pool, and a pool full of such calls
    # waits for ever. So chunks are kept below that size. If even one run exceeds it, the sweep gets
    # a single worker.
    flops = max(computation.cost.lapack_flops for computation in computations(job))
    most_rows = LAPACK_FLOPS // flops if flops else sys.maxsize
    if any(bucket.block > most_rows for bucket in chosen):
        return on_workers(devices[:1])
    workers = [devices[i % len(devices)] for i in range(cores)]
    return on_workers(workers, cores_per_run=cores_per_run, most_rows=most_rows)
