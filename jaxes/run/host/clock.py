"""The time limit of a call, kept where the call runs.

The clock starts with the call, and so not in an executor's queue or while a worker starts. It
stands still while JAX traces and compiles. The worker notes each start and stop in a file, from
which the pool learns when to give a call up.
"""

import contextlib
import functools
import math
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

_COMPILING = "/jax/core/compile/"  # begins the names of JAX's events for it
_LONGEST_COMPILATION = 600.0  # seconds

_running = threading.local()


class Limit(NamedTuple):
    seconds: float
    log: str  # the path of that file

    def note(self, name: str, left: float) -> None:
        """A worker on another machine has no such file, and goes unheard."""
        with contextlib.suppress(OSError):
            file = os.open(self.log, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(file, f"{name} {left}\n".encode())
            finally:
                os.close(file)


class Log:
    """The pool's end."""

    def __init__(self, seconds: float) -> None:
        number, path = tempfile.mkstemp(prefix="jaxes-calls-")
        self._file, self._rest, self.limit = os.fdopen(number, "rb", 0), b"", Limit(seconds, path)

    def read(self) -> dict[str, float]:
        """The seconds left to each call that was heard of since the last reading."""
        *lines, self._rest = (self._rest + self._file.read()).split(b"\n")
        return {name.decode(): float(left) for name, left in map(bytes.split, lines)}

    def close(self) -> None:
        self._file.close()
        with contextlib.suppress(OSError):
            os.unlink(self.limit.log)


class Clock:
    def __init__(self, limit: Limit, name: str) -> None:
        self.limit, self.name, self.left = limit, name, limit.seconds
        self._since, self._stops = math.nan, 1

    def go(self) -> None:
        self._stops -= 1
        if not self._stops:
            self.limit.note(self.name, self.left)
            self._since = time.monotonic()

    def stop(self, allowance: float = _LONGEST_COMPILATION) -> None:
        if not self._stops:
            self.left -= time.monotonic() - self._since
            self.limit.note(self.name, self.left + allowance)
        self._stops += 1

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        outer, _running.clock = getattr(_running, "clock", None), self
        self.go()
        try:
            yield
        finally:
            self.stop(math.inf)  # the value may be long on its way
            _running.clock = outer


def _hear(method: Any, event: str, *_: Any, **__: Any) -> None:
    if event.startswith(_COMPILING) and (clock := getattr(_running, "clock", None)):
        method(clock)


jax.monitoring.register_scalar_listener(functools.partial(_hear, Clock.stop))
jax.monitoring.register_event_duration_secs_listener(functools.partial(_hear, Clock.go))
