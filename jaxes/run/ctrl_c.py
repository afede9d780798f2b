"""Makes Ctrl-C wait for the engine's bookkeeping, so that it tears no state and drops no result."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Self


class CtrlC:
    """While this is entered, a press only sets `pressed`, and it takes another to raise.

    A program's own handler stays in charge. Python delivers signals to the main thread alone.
    """

    def __init__(self) -> None:
        self.pressed = self._raises = self._installed = self._waiting = False

    def __enter__(self) -> Self:
        self._installed = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._installed:
            signal.signal(signal.SIGINT, self._hear)
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed and signal.getsignal(signal.SIGINT) == self._hear:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextlib.contextmanager
    def raising(self, at_once: bool) -> Iterator[None]:
        """Choose whether the first press raises, as it should in an objective that takes hours."""
        before, self._raises = self._raises, at_once
        try:
            yield
        finally:
            self._raises = before

    def _hear(self, *_: object) -> None:
        self.pressed, self._waiting = True, not (self._raises or self._waiting)
        if not self._waiting:
            raise KeyboardInterrupt
