"""Defers Ctrl-C to a safe moment, so that no state is left half updated and no result is lost."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Self


class CtrlC:
    """A context in which a first Ctrl-C only sets a flag, and a second raises `KeyboardInterrupt`.

    The context does nothing if the program has a signal handler of its own. Nor does it outside the
    main thread, because Python delivers signals to that thread alone.

    Attributes:
        pressed: Whether Ctrl-C has been pressed within the context.
    """

    def __init__(self) -> None:
        self.pressed = False
        self._raises_at_once = False
        self._installed = False
        self._deferred = False  # Whether the last press was held back, so that the next one raises.

    def __enter__(self) -> Self:
        self._installed = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._installed:
            signal.signal(signal.SIGINT, self._on_press)
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed and signal.getsignal(signal.SIGINT) == self._on_press:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextlib.contextmanager
    def raising(self, at_once: bool) -> Iterator[None]:
        """Choose whether the first press raises, as it should in an objective that takes hours."""
        before = self._raises_at_once
        self._raises_at_once = at_once
        try:
            yield
        finally:
            self._raises_at_once = before

    def _on_press(self, *_: object) -> None:
        self.pressed = True
        self._deferred = not (self._raises_at_once or self._deferred)
        if not self._deferred:
            raise KeyboardInterrupt
