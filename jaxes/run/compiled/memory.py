"""Detects that a compiled chunk needs more memory than its device has.

Chunks are first sized from the largest array of one evaluation, but an objective may hold many such
arrays at once. The compiler knows the true need. Another program may also have taken some of the
device, which shows only when an allocation fails. In both cases the scheduler tries a smaller
chunk.
"""

import contextlib
import weakref
from collections.abc import Iterator

import jax

# The fraction of a device's memory that a program may need. The rest is left for fragmentation and
# for libraries.
_USABLE = 0.9
# The compiler's analysis of a program takes as long as a short run, so later calls reuse it.
_bytes_needed: weakref.WeakKeyDictionary[jax.stages.Compiled, int] = weakref.WeakKeyDictionary()


class DoesNotFit(Exception):
    """A chunk is too large for its device.

    Attributes:
        level: The index of the chunk's bucket.
        fraction: The part of the chunk's size that is likely to fit.
    """

    def __init__(self, level: int, fraction: float, detail: str) -> None:
        super().__init__(detail)
        self.level = level
        self.fraction = fraction

    def as_memory_error(self, rows: int) -> MemoryError:
        """Return the error for the user, once even one run with a block of `rows` does not fit."""
        return MemoryError(
            f"The device has too little memory even for one run with {rows:,} points at a time. "
            f"{self} Make the objective or x0 smaller, free the device of other programs, or pass "
            "a larger device as devices=."
        )


def require_room(compiled: jax.stages.Compiled, memory: int | None, level: int) -> None:
    """Raise `DoesNotFit` if the program needs more than the device's `memory`, in bytes."""
    if memory is None:
        return
    if compiled not in _bytes_needed:
        _bytes_needed[compiled] = _analysed(compiled)
    needed = _bytes_needed[compiled]
    usable = int(_USABLE * memory)
    if needed > usable:
        detail = f"The program needs {needed:,} bytes, and {usable:,} are available."
        raise DoesNotFit(level, usable / needed, detail)


def _analysed(compiled: jax.stages.Compiled) -> int:
    """Return the bytes that a program needs, or 0 if its device's compiler does not say."""
    if (usage := compiled.memory_analysis()) is None:
        return 0
    total = usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes
    return total - usage.alias_size_in_bytes


@contextlib.contextmanager
def reporting_shortage(level: int) -> Iterator[None]:
    """Turn XLA's error for a failed allocation into `DoesNotFit`, which asks for half the size."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise DoesNotFit(level, 0.5, "An allocation failed.") from error
