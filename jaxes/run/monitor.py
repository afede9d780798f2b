"""What the host sees to between steps: progress, Ctrl-C, time limit, callback and checkpoints."""

import dataclasses
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from jaxes.core.status import Status
from jaxes.run.ctrl_c import CtrlC
from jaxes.storage.result import Result
from jaxes.utils import settings
from jaxes.utils.checks import check_positive, check_range


def progress_bar(total: int, show: bool | None) -> Any:
    """A bar over evaluations. With `show=None`, only in terminals and notebooks, after a second."""
    with warnings.catch_warnings():  # without ipywidgets, tqdm warns and then draws plain text
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=" evals",
        unit_scale=True,
        disable=not (watched if show is None else show),
        delay=1 if show is None else 0,
    )


@dataclasses.dataclass(frozen=True)
class Monitoring:
    """What the caller wants seen to."""

    callback: Callable[[Result], Any] | None
    time_limit: float | None
    progress: bool | None
    checkpoint: str | os.PathLike | None
    checkpoint_interval: float

    def __post_init__(self) -> None:
        check_positive("time_limit", self.time_limit)
        check_range("checkpoint_interval", self.checkpoint_interval, 0)


class Monitor:
    """`stop` holds the status for unfinished runs once something has called a halt."""

    def __init__(self, bar: Any, ctrl_c: CtrlC, monitoring: Monitoring) -> None:
        self.bar, self.ctrl_c, self.callback = bar, ctrl_c, monitoring.callback
        self.deadline = time.monotonic() + (monitoring.time_limit or float("inf"))
        self.stop: Status | None = None
        self.save: Callable[[Result], None] | None = None
        self.save_interval, self.saved_at = monitoring.checkpoint_interval, time.monotonic()
        self.earlier_evals = 0  # of the waves that are over

    def halted(self) -> bool:
        if self.ctrl_c.pressed:
            self.stop = Status.INTERRUPTED
        elif self.stop is None and time.monotonic() > self.deadline:
            self.stop = Status.TIME_LIMIT
        return self.stop is not None

    def save_if_due(self, snapshot: Callable[[], Result]) -> None:
        if self.save is not None and time.monotonic() - self.saved_at >= self.save_interval:
            with self.ctrl_c.raising(False):
                self.save(snapshot())
            self.saved_at = time.monotonic()

    def __call__(self, progress: Callable[[], int], snapshot: Callable[[], Result]) -> bool:
        """Look at the runs, and say whether to halt. The arguments are computed only if needed."""
        if not self.bar.disable:
            self.bar.update(self.earlier_evals + progress() - self.bar.n)
        self.save_if_due(snapshot)
        if self.callback is not None:
            result = snapshot()
            with settings.as_called():
                if self.callback(result):
                    self.stop = Status.STOPPED
        return self.halted()
