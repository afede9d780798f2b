"""Chooses the buckets: the few array shapes at which rounds of every size are compiled.

Padding every round to the largest one would multiply the work, but each further shape costs a
compilation. The tables `CPU` and `ACCELERATOR` hold the compromise for each kind of device.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import psutil

from jaxes.core.rounds import Sizes
from jaxes.strategies.common.counts import LARGEST_POPULATION


@dataclasses.dataclass(frozen=True)
class Bucket:
    """An array shape that serves the rounds with `above < size ≤ capacity`.

    Attributes:
        above: The capacity of the next smaller bucket, or 0.
        capacity: The number of rows in the largest round that fits.
        block: The number of rows that are evaluated at a time. If it is less than `capacity`, the
            bucket is streamed.
        burst: The number of rounds between two tests of whether to go on.
        cycle: Within a burst, only the last of this many rounds may factorise the covariance.
    """

    above: int
    capacity: int
    block: int
    burst: int = 1
    cycle: int = 1

    @property
    def quorum(self) -> float:
        """The fraction to which a chunk's useful work may fall before its runs are regrouped.

        It is lowest with bursts, since an accelerator must send the states to the host and back.
        """
        if self.capacity > self.block:
            return 0.8
        return 0.5 if self.burst > 1 else 0.7


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The array sizes that suit a kind of device.

    Attributes:
        bucket_sizes: The (capacity, block) of each bucket, for rounds whose size varies. A key is
            the number of runs from which its entry applies, since many runs repay the compilation
            of more buckets.
        largest_block: The most numbers in one block of one run.
        largest_round: The most numbers in a round that is held whole to save drawing it again.
        chunk_numbers: The most numbers in one block of all runs of a chunk together.
        chunk_bytes: The most bytes in the states of a chunk.
        chunk_runs: The most runs in a chunk.
        chunk_digits: The significant bits to which a chunk's size is rounded. More bits mean less
            padding, but more shapes to compile.
        burst: The length of a burst, for a bucket whose rounds are cheap.
    """

    bucket_sizes: dict[int, tuple[tuple[int, int], ...]]
    largest_block: int
    largest_round: int
    chunk_numbers: int
    chunk_bytes: int
    chunk_runs: int
    chunk_digits: int
    burst: int

    def limited_to(self, numbers: int) -> "Tuning":
        """Return a copy that allows at most `numbers` in one block of all runs of a chunk."""
        return dataclasses.replace(
            self,
            largest_block=min(self.largest_block, numbers),
            largest_round=min(self.largest_round, numbers),
            chunk_numbers=min(self.chunk_numbers, numbers),
        )


# A CPU is fastest on chunks that fit its caches, and an accelerator on few, large operations.
CPU = Tuning(
    bucket_sizes={
        1: ((32, 32), (2**14, 256), (2**20, 1024)),
        256: ((16, 16), (32, 32), (96, 96), (256, 256), (2**14, 256), (2**20, 1024)),
    },
    largest_block=2**19,
    largest_round=2**22,
    chunk_numbers=2**17,
    chunk_bytes=2**21,
    chunk_runs=512,
    chunk_digits=4,
    burst=1,
)
ACCELERATOR = Tuning(
    bucket_sizes={
        1: ((256, 256), (2**12, 2**12), (2**20, 2**14)),
        256: ((32, 32), (256, 256), (2**11, 2**11), (2**14, 2**11), (2**20, 2**14)),
    },
    largest_block=2**27,
    largest_round=2**27,
    chunk_numbers=2**27,
    chunk_bytes=2**30,
    chunk_runs=2**17,
    chunk_digits=5,
    burst=16,
)
# ACCELERATOR is sized for a device with this many bytes. They hold 16 float32 arrays as large as a
# chunk's largest.
_ASSUMED_MEMORY = 2**33
# Under the caller's jit a run leaves room for this many like it, since it cannot see a vmap.
_RUNS_UNDER_JIT = 8
# The buckets of a strategy whose rounds never exceed the last of these capacities. They are not
# streamed, unless a round exceeds `largest_block`.
_UNSTREAMED_CAPACITIES = (32, 128, 512)
# The ratio between successive capacities, for a population that starts small and grows.
_GROWTH_STEP = 4
# Up to this many rows, padding costs less than compiling a second bucket.
_ONE_BUCKET = 64


def tuning_for(platform: str, memory: int | None = None) -> Tuning:
    """Return the tuning of a platform. An accelerator's is scaled to its `memory`, in bytes."""
    if platform == "cpu":
        return CPU
    scale = (memory or _ASSUMED_MEMORY) / _ASSUMED_MEMORY
    return dataclasses.replace(
        ACCELERATOR,
        largest_block=int(scale * ACCELERATOR.largest_block),
        largest_round=int(scale * ACCELERATOR.largest_round),
        chunk_numbers=int(scale * ACCELERATOR.chunk_numbers),
        chunk_bytes=int(scale * ACCELERATOR.chunk_bytes),
    )


def device_memory(device: Any) -> int | None:
    """Return the bytes that JAX may allocate on the device, or None if it does not report them."""
    if device.platform == "cpu":
        return psutil.virtual_memory().total + psutil.swap_memory().total
    return (device.memory_stats() or {}).get("bytes_limit")


def tuning_under_jit() -> Tuning:
    """Return the tuning for a run inside the caller's program, whose use of memory is unknown."""
    device = jax.local_devices()[0]
    memory = device_memory(device) or _ASSUMED_MEMORY
    return tuning_for(device.platform, memory // _RUNS_UNDER_JIT)


def _power_of_two(at_least: float) -> int:
    return 1 << max(0, math.ceil(math.log2(max(at_least, 1))))


def choose_buckets(
    sizes: Sizes, row_numbers: int, tuning: Tuning, num_runs: int = 1, mostly_draws: bool = False
) -> tuple[Bucket, ...]:
    """Return the buckets for a strategy's rounds, in order of capacity.

    The scheduler compiles a bucket on first use, so buckets that no run reaches cost little.

    Args:
        sizes: The strategy's bounds on its rounds.
        row_numbers: How many numbers one evaluation holds.
        tuning: The sizes that suit the device.
        num_runs: The number of runs that will use the buckets.
        mostly_draws: Whether drawing the points is most of a round's work. A streamed round is
            drawn twice, so such a round is held whole up to a larger size.
    """
    if sizes.whole:
        return (Bucket(above=0, capacity=sizes.most, block=sizes.most),)
    # This is the largest power of two whose rows fit in a block, but at least 2.
    widest = max(2, _power_of_two(tuning.largest_block // row_numbers + 1) // 2)
    table_key = max(least for least in tuning.bucket_sizes if least <= num_runs)
    shapes = list(tuning.bucket_sizes[table_key])
    top_block = min(widest, shapes[-1][1])

    size = sizes.fixed
    if size is not None:
        most_numbers = tuning.largest_round if mostly_draws else tuning.largest_block
        if size <= max(2, most_numbers // row_numbers):
            return (Bucket(above=0, capacity=size, block=size),)
        return (Bucket(above=0, capacity=math.ceil(size / top_block) * top_block, block=top_block),)
    if sizes.most <= min(_ONE_BUCKET, widest):
        return (Bucket(above=0, capacity=sizes.most, block=sizes.most),)

    first = min(sizes.unwrapped, sizes.most)
    if first <= _ONE_BUCKET and first < sizes.most:
        # Only a wrapper, such as restarts, makes the rounds grow, and most of them stay small.
        widths = (first * _GROWTH_STEP**k for k in range(math.ceil(math.log2(sizes.most))))
        shapes = [(w, w) for w in widths if w < _GROWTH_STEP * sizes.most and w <= widest] or shapes
    elif sizes.most <= _UNSTREAMED_CAPACITIES[-1]:
        shapes = [(width, width) for width in _UNSTREAMED_CAPACITIES]
    while shapes[-1][0] < LARGEST_POPULATION:
        shapes.append((min(32 * shapes[-1][0], LARGEST_POPULATION), top_block))
    lower_bounds = [0] + [capacity for capacity, _ in shapes]
    return tuple(
        Bucket(above, capacity, min(block, widest))
        for above, (capacity, block) in zip(lower_bounds, shapes, strict=False)
    )


def within(buckets: tuple[Bucket, ...], max_size: int) -> tuple[Bucket, ...]:
    """Return the buckets that rounds of up to `max_size` can reach, the last one cut to fit."""
    *lower, top = [bucket for bucket in buckets if bucket.above < max_size]
    capacity = min(top.capacity, math.ceil(max_size / top.block) * top.block)
    return (*lower, dataclasses.replace(top, capacity=capacity))


def chunk_size(
    bucket: Bucket, row_numbers: int, state_bytes: int, runs_per_worker: int, tuning: Tuning
) -> int:
    """Return how many runs step together in a bucket.

    A worker's runs are divided evenly into as few chunks as `tuning` allows, so that the last chunk
    is not mostly padding.
    """
    most_runs = min(
        tuning.chunk_numbers // (bucket.block * row_numbers),
        tuning.chunk_bytes // state_bytes,
        tuning.chunk_runs,
    )
    if bucket.capacity > bucket.block:  # Streamed runs wait for the widest round of their chunk.
        most_runs = min(most_runs, tuning.chunk_numbers // (8 * bucket.capacity))
    most_runs = _rounded(max(most_runs, 1), tuning.chunk_digits, math.floor)
    num_chunks = math.ceil(runs_per_worker / most_runs)
    return _rounded(math.ceil(runs_per_worker / num_chunks), tuning.chunk_digits, math.ceil)


def _rounded(count: int, digits: int, direction: Callable[[float], int]) -> int:
    """Round `count` up or down to `digits` significant bits."""
    unit = 1 << max(0, count.bit_length() - digits)
    return direction(count / unit) * unit
