"""Several processes that share one sweep, after `jax.distributed.initialize()`."""

import atexit
import functools
import itertools

import jax
from jax._src import distributed  # JAX has no public barrier that takes a time limit

_LONGEST_WAIT = 2**31 - 1  # milliseconds: 24 days


def divide(total: int, most: int, has_checkpoint: bool) -> list[list[range]]:
    """The waves of each process, for `total` runs of which `most` fit in memory."""
    count = jax.process_count()
    if count > 1 and (not has_checkpoint or total < count):
        raise ValueError(
            f"{count} processes share this sweep. It needs at least as many runs, and "
            "checkpoint=<a folder that all can write>, where jaxes.load joins their parts."
        )
    ends = [total * process // count for process in range(count + 1)]
    return [
        [range(i, min(i + most, b)) for i in range(a, b, most)] for a, b in itertools.pairwise(ends)
    ]


@functools.cache
def wait_for_the_others_at_exit() -> None:
    """JAX aborts all processes if one exits over 300 s before another. This handler runs first."""

    def wait() -> None:
        if (client := distributed.global_state.client) is not None:
            client.wait_at_barrier("jaxes: every share is done", _LONGEST_WAIT)

    atexit.register(wait)
