"""The few array shapes at which rounds of every size are compiled."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxes.core.rounds import Sizes
from jaxes.strategies.common.counts import LARGEST_POPULATION


@dataclasses.dataclass(frozen=True)
class Bucket:
    """Serves rounds with `above < size ≤ capacity`, `block` rows at a time."""

    above: int
    capacity: int
    block: int
    burst: int = 1  # the rounds between two looks at whether to go on
    cycle: int = 1  # within a burst, only the last of so many rounds may factorise the covariance

    @property
    def quorum(self) -> float:
        """A chunk is regrouped once its useful work has fallen to this share."""
        return 0.5 if self.capacity == self.block else 0.8


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What suits a kind of device."""

    # From a number of runs on, the (capacity, block) of each bucket for rounds whose size varies.
    # Many runs repay the compilation of more buckets.
    bucket_sizes: dict[int, tuple[tuple[int, int], ...]]
    largest_block: int  # numbers in one block of one run
    largest_round: int  # that is held whole, to save drawing it again
    chunk_numbers: int  # in one block of all runs of a chunk
    chunk_bytes: int  # of the states of a chunk
    chunk_runs: int
    chunk_digits: int  # significant bits of a chunk's size: more pad less, and compile more shapes
    burst: int  # of a bucket whose rounds are light

    def limited_to(self, numbers: int) -> "Tuning":
        """The same, with no more than `numbers` in one block of all runs of a chunk."""
        return dataclasses.replace(
            self,
            largest_block=min(self.largest_block, numbers),
            largest_round=min(self.largest_round, numbers),
            chunk_numbers=min(self.chunk_numbers, numbers),
        )


# A CPU wants chunks that fit its caches; an accelerator wants few, large kernels.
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
# What ACCELERATOR is sized for: it has room for 16 float32 arrays as large as a chunk's largest.
_ASSUMED_MEMORY = 2**33
# Under the caller's jit a run leaves room for this many like it, since a vmap cannot be seen.
_RUNS_UNDER_JIT = 8
# A strategy whose rounds never exceed the last of these widths is not streamed.
_WHOLE = (32, 128, 512)
_GROWTH_STEP = 4
_ONE_BUCKET = 64  # up to this width, padding costs less than a second compilation


def tuning_for(platform: str, memory: int | None = None) -> Tuning:
    """`memory` is the device's, in bytes, if it reports that."""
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
    """The bytes that JAX may allocate on the device, if it reports them."""
    return (device.memory_stats() or {}).get("bytes_limit")


def tuning_under_jit() -> Tuning:
    """For a run inside the caller's own program, whose use of the device is unknown."""
    device = jax.local_devices()[0]
    memory = device_memory(device) or _ASSUMED_MEMORY
    return tuning_for(device.platform, memory // _RUNS_UNDER_JIT)


def _power_of_two(at_least: float) -> int:
    return 1 << max(0, math.ceil(math.log2(max(at_least, 1))))


def choose_buckets(
    sizes: Sizes, n: int, tuning: Tuning, num_runs: int = 1, mostly_draws: bool = False
) -> tuple[Bucket, ...]:
    """The buckets, in order, if one evaluation holds `n` numbers. Each compiles on first use.

    A streamed round is drawn twice, so one whose work is `mostly_draws` is held whole for longer.
    """
    size = sizes.fixed
    if sizes.whole:
        return (Bucket(0, sizes.most, sizes.most),)
    widest = max(2, _power_of_two(tuning.largest_block // n + 1) // 2)
    steps = list(
        tuning.bucket_sizes[max(least for least in tuning.bucket_sizes if least <= num_runs)]
    )
    top_block = min(widest, steps[-1][1])
    if size is not None:
        if size <= max(2, (tuning.largest_round if mostly_draws else tuning.largest_block) // n):
            return (Bucket(0, size, size),)
        return (Bucket(0, math.ceil(size / top_block) * top_block, top_block),)
    if sizes.most <= min(_ONE_BUCKET, widest):
        return (Bucket(0, sizes.most, sizes.most),)
    first = min(sizes.unwrapped, sizes.most)
    if first <= _ONE_BUCKET and first < sizes.most:  # restarts, mostly with small rounds
        widths = (first * _GROWTH_STEP**k for k in range(math.ceil(math.log2(sizes.most))))
        steps = [(w, w) for w in widths if w < _GROWTH_STEP * sizes.most and w <= widest] or steps
    elif sizes.most <= _WHOLE[-1]:
        steps = [(width, width) for width in _WHOLE]
    while steps[-1][0] < LARGEST_POPULATION:
        steps.append((min(32 * steps[-1][0], LARGEST_POPULATION), top_block))
    above = [0] + [capacity for capacity, _ in steps]
    return tuple(
        Bucket(low, c, min(block, widest)) for low, (c, block) in zip(above, steps, strict=False)
    )


def within(buckets: tuple[Bucket, ...], max_size: int) -> tuple[Bucket, ...]:
    """The buckets that rounds of up to `max_size` can reach, the last one cut to fit."""
    *lower, top = [bucket for bucket in buckets if bucket.above < max_size]
    capacity = min(top.capacity, math.ceil(max_size / top.block) * top.block)
    return (*lower, dataclasses.replace(top, capacity=capacity))


def chunk_size(bucket: Bucket, n: int, state_bytes: int, share: int, tuning: Tuning) -> int:
    """How many runs step together, given that one worker has `share` runs to do."""
    most = min(
        tuning.chunk_numbers // (bucket.block * n),
        tuning.chunk_bytes // state_bytes,
        tuning.chunk_runs,
    )
    if bucket.capacity > bucket.block:  # runs that stream wait for the widest of their chunk
        most = min(most, tuning.chunk_numbers // (8 * bucket.capacity))
    most = _rounded(max(most, 1), tuning.chunk_digits, math.floor)
    even = math.ceil(share / math.ceil(share / most))
    return _rounded(even, tuning.chunk_digits, math.ceil)


def _rounded(count: int, digits: int, direction: Callable[[float], int]) -> int:
    unit = 1 << max(0, count.bit_length() - digits)
    return direction(count / unit) * unit
