"""Measures a call's time against its limit, in the worker where the call runs.

The clock starts with the call, so waiting in an executor's queue or for a worker to start is free.
The clock stands still while JAX traces and compiles. The worker notes each start and stop in a log
file, from which the pool learns when to give a call up.
"""

import contextlib
import functools
import math
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

_COMPILE_EVENTS = "/jax/core/compile/"  # JAX's events for tracing and compiling have this prefix.
_LONGEST_COMPILATION = 600.0  # The pool waits this many more seconds for a call that is compiling.

_running = threading.local()  # Its attribute `clock` times the call that this thread is making.


class Limit(NamedTuple):
    """The time limit that is sent to a worker with each call.

    Attributes:
        seconds: How long the call may take.
        log: The path of the log file.
    """

    seconds: float
    log: str

    def note(self, name: str, left: float) -> None:
        """Tell the pool to wait `left` seconds from now for the call with this name.

        A worker on another machine has no log file, so the pool never hears from it.
        """
        with contextlib.suppress(OSError):
            file = os.open(self.log, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(file, f"{name} {left}\n".encode())
            finally:
                os.close(file)


class Log:
    """The pool's end of the log file. It creates the file, and reads the workers' notes.

    Attributes:
        limit: The `Limit` with which a worker writes to this file.
    """

    def __init__(self, seconds: float) -> None:
        descriptor, path = tempfile.mkstemp(prefix="jaxes-calls-")
        self._file = os.fdopen(descriptor, "rb", buffering=0)
        self._unfinished_line = b""
        self.limit = Limit(seconds, path)

    def read(self) -> dict[str, float]:
        """Return the seconds left to each call that has written since the last reading, by name."""
        *lines, self._unfinished_line = (self._unfinished_line + self._file.read()).split(b"\n")
        return {name.decode(): float(left) for name, left in map(bytes.split, lines)}

    def close(self) -> None:
        """Close the file and delete it."""
        self._file.close()
        with contextlib.suppress(OSError):
            os.unlink(self.limit.log)


class Clock:
    """A countdown for one call. It begins stopped.

    Stops can nest, as JAX's traces do. The clock runs only once each `stop` has had its `go`.

    Attributes:
        limit: The call's time limit.
        name: The call's name in the log file.
        left: The seconds that were left at the last stop. They are negative if the call is late.
    """

    def __init__(self, limit: Limit, name: str) -> None:
        self.limit = limit
        self.name = name
        self.left = limit.seconds
        self._started_at = math.nan
        self._num_stops = 1

    def go(self) -> None:
        """Undo one stop. If that was the last one, start counting down and tell the pool."""
        self._num_stops -= 1
        if not self._num_stops:
            self.limit.note(self.name, self.left)
            self._started_at = time.monotonic()

    def stop(self, allowance: float = _LONGEST_COMPILATION) -> None:
        """Stop counting down, and tell the pool to wait `allowance` seconds longer."""
        if not self._num_stops:
            self.left -= time.monotonic() - self._started_at
            self.limit.note(self.name, self.left + allowance)
        self._num_stops += 1

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Run the clock within this context, except while JAX compiles in this thread."""
        outer = getattr(_running, "clock", None)
        _running.clock = self
        self.go()
        try:
            yield
        finally:
            self.stop(math.inf)  # The call has ended, but its value may take long to arrive.
            _running.clock = outer


def _on_event(method: Callable[[Clock], None], event: str, *_: Any, **__: Any) -> None:
    """Apply `method` to this thread's clock, if it has one and the event is about compiling."""
    if event.startswith(_COMPILE_EVENTS) and (clock := getattr(_running, "clock", None)):
        method(clock)


# JAX reports a scalar when it begins to trace or compile, and a duration when it has finished.
jax.monitoring.register_scalar_listener(functools.partial(_on_event, Clock.stop))
jax.monitoring.register_event_duration_secs_listener(functools.partial(_on_event, Clock.go))
