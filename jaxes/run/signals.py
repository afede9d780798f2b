"""Defers Ctrl-C and SIGTERM to a safe moment, so that no state is torn and no result is lost."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

_DEFAULT_HANDLERS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Signals:
    """A context in which a first Ctrl-C only sets a flag, and a second raises `KeyboardInterrupt`.

    SIGTERM, by which a cluster ends a job, acts like a first Ctrl-C. It then ends the process when
    the context is left.

    A signal for which the program has a handler of its own is left alone. So are all signals
    outside the main thread, because Python delivers them to that thread alone.

    Args:
        defers_termination: Whether to handle SIGTERM, which pays only if there is work to save.

    Attributes:
        received: Whether either signal has come within the context.
        terminated: Whether SIGTERM has.
    """

    def __init__(self, defers_termination: bool) -> None:
        self.received = False
        self.terminated = False
        self._wanted = [signal.SIGINT, signal.SIGTERM] if defers_termination else [signal.SIGINT]
        self._process = os.getpid()
        self._raises_at_once = False
        self._deferred = False  # Whether the last signal was held back, so that Ctrl-C now raises.

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._wanted:
                if signal.getsignal(number) is _DEFAULT_HANDLERS[number]:
                    signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *_: object) -> None:
        self._restore_handlers()
        if self.terminated:
            signal.raise_signal(signal.SIGTERM)

    @contextlib.contextmanager
    def raising(self, at_once: bool) -> Iterator[None]:
        """Choose whether the first signal raises, as it should in an objective that takes hours."""
        before = self._raises_at_once
        self._raises_at_once = at_once
        try:
            yield
        finally:
            self._raises_at_once = before

    def _restore_handlers(self) -> None:
        for number in self._wanted:
            if signal.getsignal(number) == self._on_signal:
                signal.signal(number, _DEFAULT_HANDLERS[number])

    def _on_signal(self, number: int, _: object) -> None:
        if os.getpid() != self._process:  # The objective has forked, and the child has no run.
            self._restore_handlers()
            signal.raise_signal(number)
            return
        if number == signal.SIGTERM:
            self.terminated = True
            if self.received:  # A cluster may send several, and none must cut the last save short.
                return
        self.received = True
        self._deferred = not (self._raises_at_once or self._deferred)
        if not self._deferred:
            raise KeyboardInterrupt
