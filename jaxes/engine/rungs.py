"""The few array shapes at which rounds of every size are compiled."""

import dataclasses
import math

from jaxes.core.strategy import Strategy


@dataclasses.dataclass(frozen=True)
class Rung:
    """Serves rounds with `above < size ≤ capacity`, `block` rows at a time."""

    above: int
    capacity: int
    block: int


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What suits a kind of device."""

    ladder: tuple[tuple[int, int], ...]  # (capacity, block) for rounds whose size varies
    largest_block: int  # numbers in one block of one run
    tile: int  # numbers in one block of all runs of a tile
    tile_bytes: int  # of the states of a tile


# A CPU wants tiles that fit its caches; an accelerator wants few, large kernels.
CPU = Tuning(((32, 32), (1024, 128), (2**15, 512)), 2**19, 2**15, 2**20)
ACCELERATOR = Tuning(((32, 32), (256, 256), (2**11, 2**11), (2**17, 2**13)), 2**24, 2**25, 2**29)


def tuning_for(platform: str) -> Tuning:
    return CPU if platform == "cpu" else ACCELERATOR


def _power_of_two(at_least: float) -> int:
    return 1 << max(0, math.ceil(math.log2(max(at_least, 1))))


def ladder(strategy: Strategy, n: int, tuning: Tuning) -> tuple[Rung, ...]:
    """The rungs, in order. A rung is compiled when a run first reaches it."""
    widest = max(2, _power_of_two(tuning.largest_block // n + 1) // 2)
    top_block = min(widest, tuning.ladder[-1][1])
    size = strategy._fixed_size(n)
    if size is not None:
        if size <= max(2, tuning.largest_block // n):
            return (Rung(0, size, size),)
        return (Rung(0, math.ceil(size / top_block) * top_block, top_block),)
    steps = list(tuning.ladder)
    while steps[-1][0] < 2**30:
        steps.append((min(32 * steps[-1][0], 2**30), top_block))
    above = [0] + [capacity for capacity, _ in steps]
    return tuple(Rung(low, c, min(block, widest)) for low, (c, block) in zip(above, steps, strict=False))


def within(rungs: tuple[Rung, ...], max_size: int) -> tuple[Rung, ...]:
    """The rungs that rounds of up to `max_size` can reach, the last one cut to fit."""
    *lower, top = [rung for rung in rungs if rung.above < max_size]
    capacity = min(top.capacity, math.ceil(max_size / top.block) * top.block)
    return (*lower, dataclasses.replace(top, capacity=capacity))


def tile_size(rung: Rung, n: int, state_bytes: int, share: int, tuning: Tuning) -> int:
    """How many runs step together, given that one worker has `share` runs to do."""
    most = min(tuning.tile // (rung.block * max(n, 8)), tuning.tile_bytes // state_bytes, 512 if tuning is CPU else 2**20)
    if rung.capacity > rung.block:  # runs that stream wait for the widest of their tile
        most = min(most, tuning.tile // (4 * rung.capacity))
    return min(_power_of_two(most + 1) // 2 or 1, _power_of_two(share))
