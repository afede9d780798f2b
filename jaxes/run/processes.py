"""Several processes that share one sweep, after `jax.distributed.initialize()`."""

import atexit
import contextlib
import functools
import itertools
import sys
from typing import Any, NoReturn

import jax

from jaxes.utils import internals

_LONGEST_WAIT = 2**31 - 1  # milliseconds: 24 days
_AFTER_A_CRASH = 1000  # enough to pass a barrier at which the others wait already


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
    """JAX aborts all processes if one exits over 300 s before another. This handler runs first.

    A process that has failed does not wait, since the others may be waiting for it elsewhere.
    """
    codes, leave = [None], sys.exit

    def noting_exit(code: Any = None, /) -> NoReturn:
        """Python tells a handler nothing of the status."""
        codes.append(code)
        leave(code)

    def wait() -> None:
        failed = hasattr(sys, "last_value") or bool(codes[-1])
        if (client := internals.distributed_client()) is not None:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # JAX's own handler reports it
                limit = _AFTER_A_CRASH if failed else _LONGEST_WAIT
                client.wait_at_barrier("jaxes: every share is done", limit)

    sys.exit = noting_exit
    atexit.register(wait)
