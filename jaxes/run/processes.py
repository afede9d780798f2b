"""Shares one sweep between several processes, after `jax.distributed.initialize()`."""

import atexit
import contextlib
import itertools
import sys
from collections.abc import Iterator

import jax

from jaxes.run.signals import Signals
from jaxes.utils import internals

_LONGEST_WAIT = 2**31 - 1  # This many milliseconds are 24 days.
_WAIT_FOR_SAVES = 20_000  # SLURM kills a job 30 s after its SIGTERM. This is in milliseconds.
_sweep_numbers = itertools.count()  # All processes make the same sweeps, in the same order.


def divide(total: int, wave_size: int, has_checkpoint: bool) -> list[list[range]]:
    """Return the waves of each process, for `total` runs of which `wave_size` fit in memory.

    Several processes need a checkpoint, because its folder is where their results come together.
    """
    count = jax.process_count()
    if count > 1 and (not has_checkpoint or total < count):
        raise ValueError(
            f"{count} processes share this sweep. It needs at least as many runs, and "
            "checkpoint=<a folder that all can write>, where jaxes.load joins their parts."
        )
    ends = [total * process // count for process in range(count + 1)]
    return [
        [range(first, min(first + wave_size, stop)) for first in range(start, stop, wave_size)]
        for start, stop in itertools.pairwise(ends)
    ]


@contextlib.contextmanager
def sharing_a_sweep(signals: Signals) -> Iterator[None]:
    """Announce when this process has done its share, and make its exit wait for the other shares.

    JAX aborts all processes if one exits over 300 s before another, and shares can differ by hours.
    The exit waits for the others' shares and not for their exits, so it cannot deadlock with a
    process that is waiting for this one elsewhere.
    """
    client = internals.distributed_client()
    name = f"jaxes/sweep-{next(_sweep_numbers)}"

    def wait_for_the_others(longest: int = _LONGEST_WAIT) -> None:
        if hasattr(sys, "last_value"):  # After an uncaught exception the job should end at once.
            return
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # JAX's own handler reports it.
            for process in range(count):
                client.blocking_key_value_get(f"{name}/{process}", longest)

    count = jax.process_count()
    atexit.register(wait_for_the_others)  # The latest handler runs first, and so before JAX's.
    try:
        yield
    finally:
        client.key_value_set(f"{name}/{jax.process_index()}", "done")
        if signals.terminated:  # An exit now would abort the others while they save.
            wait_for_the_others(_WAIT_FOR_SAVES)
