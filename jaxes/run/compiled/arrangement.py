"""How a sweep is laid out on its devices: its workers, buckets, chunks, and the compiler's effort."""

import dataclasses
import sys
from typing import Any

import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.core.linalg import LAPACK_FLOPS
from jaxes.core.state import State
from jaxes.run.compiled import buckets
from jaxes.run.compiled.bursts import refactor_period, with_bursts
from jaxes.run.compiled.placing import ObjectiveMesh, computations
from jaxes.run.compiled.shares import Sharing, sharing
from jaxes.run.inputs.variants import Variant
from jaxes.run.job import Job
from jaxes.run.xla import ProgramKind, num_cores
from jaxes.utils.pytree import num_bytes
from jaxes.wrappers.stack import wrapped

# An objective with larger arrays than this is better served by XLA's own threads and libraries.
_LIGHT_OBJECTIVE = 2**12
_MANY_OPERATIONS = 2**9  # as in a loop, where those threads gain little
# On factors of more weights they gain enough, and each share would hold the state twice more.
_WIDE_PRODUCTS = 2**20
# With no more runs and dimensions than these, a generation's arrays are too small to vectorise.
_FEW_RUNS, _FEW_DIMENSIONS = 2, 64
_DRAW = 32  # the numbers of an objective that take as long as a strategy's work on one coordinate


@dataclasses.dataclass(frozen=True)
class BucketPlan:
    bucket: buckets.Bucket
    chunk: int  # the runs that step together
    sharing: Sharing | None
    numbers: int  # in the largest array of the chunk


@dataclasses.dataclass(frozen=True)
class Arrangement:
    levels: list[BucketPlan]
    workers: list  # each is a host thread that feeds one device, or all if they split each round
    mesh: Mesh | None  # over which they do so
    effort: ProgramKind


def factored_row(job: Job, like: State, tuning: buckets.Tuning) -> int | None:
    """What a row of factors counts for in a block.

    Each block reads all the shared matrices, so it may be as large as those.
    """
    if not job.objective.factored:
        return None
    return -(-job.objective.largest_array // max(like.space.dimension // tuning.largest_block, 1))


def _cpu_effort(job: Job, like: State, row: int, few: bool) -> ProgramKind:
    """The compiler's options for evaluations whose largest array has `row` numbers.

    `few` says that the runs and their dimensions are too few to fill the processor's vectors.
    """
    episodic = job.objective.cost.operations >= _MANY_OPERATIONS
    if episodic and job.objective.factored:  # A row of factors is light, however large x is.
        return ProgramKind.LARGE if like.space.dimension > _WIDE_PRODUCTS else ProgramKind.TUNED
    if row > _LIGHT_OBJECTIVE:
        return ProgramKind.LARGE_EPISODES if episodic else ProgramKind.LARGE
    return ProgramKind.QUICK if few or episodic else ProgramKind.TUNED


def arrange(
    job: Job,
    like: State,
    variants: Variant,
    num_runs: int,
    devices: list,
    spread: ObjectiveMesh,
    tuning: buckets.Tuning,
) -> Arrangement:
    """Lay out runs whose states are `like` this one, and whose own options are the `variants`."""
    sizes, on_cpu = wrapped(job.strategy, like).sizes(like), devices[0].platform == "cpu"
    row = max(like.space.layout.size, job.objective.largest_array)
    numbers = max(row, sizes.largest_array)
    factored = factored_row(job, like, tuning)
    mostly_draws = not factored and job.objective.cost.numbers < _DRAW * like.space.dimension
    chosen = buckets.choose_buckets(sizes, factored or row, tuning, num_runs, mostly_draws)
    period = refactor_period(variants.strategy(job.strategy), like)
    chosen = with_bursts(chosen, job, tuning, period)

    few = num_runs <= _FEW_RUNS and numbers <= _FEW_DIMENSIONS
    effort = _cpu_effort(job, like, row, few) if on_cpu else ProgramKind.PLAIN

    def on(
        workers: list[Any],
        mesh: Mesh | None = None,
        cores_each: int = 1,
        most_rows: int = sys.maxsize,
    ) -> Arrangement:
        """Lay the runs out on these workers, with at most `most_rows` in a block of a chunk."""

        def level(bucket: buckets.Bucket) -> BucketPlan:
            each = -(-num_runs // len(workers))
            most_runs = min(tuning.chunk_runs, most_rows // bucket.block)
            capped = dataclasses.replace(tuning, chunk_runs=most_runs)
            chunk = buckets.chunk_size(bucket, numbers, num_bytes(like), each, capped)
            split = sharing(job, like, bucket, cores_each)
            return BucketPlan(bucket, chunk, split, chunk * bucket.block * numbers)

        return Arrangement(list(map(level, chosen)), workers, mesh, effort)

    if spread.mesh is not None:
        return on([spread.whole])
    if num_runs < len(devices) and sizes.most > 1:
        mesh = Mesh(np.array(devices), "rows")
        return on([NamedSharding(mesh, PartitionSpec())], mesh)
    if not on_cpu:
        return on(devices)
    cores = max(num_cores(), len(devices))
    xla_spreads = effort is ProgramKind.LARGE
    cores_each = 1 if mostly_draws or xla_spreads else max(cores // num_runs, 1)
    # A large batched LAPACK call waits for jaxlib's thread pool, and a pool full of such calls
    # waits for ever. So chunks are kept below that size, and where they cannot be, one worker steps.
    flops = max(part.cost.lapack_flops for part in computations(job))
    most_rows = LAPACK_FLOPS // flops if flops else sys.maxsize
    if any(bucket.block > most_rows for bucket in chosen):
        return on(devices[:1])
    return on([devices[i % len(devices)] for i in range(cores)], None, cores_each, most_rows)
