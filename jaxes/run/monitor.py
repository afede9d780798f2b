"""Handles the progress bar, Ctrl-C, the time limit, the callback and checkpoints between steps."""

import dataclasses
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from jaxes.core.status import Status
from jaxes.run.signals import Signals
from jaxes.run.team import Team
from jaxes.storage.result import Result
from jaxes.utils import settings
from jaxes.utils.checks import check_positive, check_range

# A bar of tqdm's, which is imported only when a bar is made.
ProgressBar = Any


def progress_bar(total: int, show: bool | None) -> ProgressBar:
    """Return a progress bar for `total` evaluations.

    If `show` is None, the bar appears only in terminals and notebooks, and only after a second.
    """
    with warnings.catch_warnings():  # Without ipywidgets, tqdm warns and then draws plain text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=" evals",
        unit_scale=True,
        disable=not (interactive if show is None else show),
        delay=1 if show is None else 0,
    )


@dataclasses.dataclass(frozen=True)
class Monitoring:
    """The callback, time limit, progress bar and checkpoint settings of one call.

    The fields are the arguments of `minimize` that have the same names.
    """

    callback: Callable[[Result], Any] | None
    time_limit: float | None
    progress: bool | None
    checkpoint: str | os.PathLike | None
    checkpoint_interval: float

    def __post_init__(self) -> None:
        check_positive("time_limit", self.time_limit)
        check_range("checkpoint_interval", self.checkpoint_interval, 0)


class Monitor:
    """Reports the progress of a call, saves its checkpoints, and tells the driver when to halt.

    One monitor serves all waves of the call.

    Attributes:
        stop: The status to give to unfinished runs, or None as long as nothing has halted them.
        save: The function that saves the current wave, or None without a checkpoint.
        check: A function that raises an error if the first result is unusable, or None.
        earlier_evals: The budget of earlier waves and calls, which the bar counts as spent.
    """

    def __init__(
        self, bar: ProgressBar, signals: Signals, monitoring: Monitoring, team: Team
    ) -> None:
        self.team = team
        self.bar = bar
        self.signals = signals
        self.callback = monitoring.callback
        self.deadline = time.monotonic() + (monitoring.time_limit or float("inf"))
        self.stop: Status | None = None
        self.save: Callable[[Result], None] | None = None
        self.check: Callable[[Result], None] | None = None
        self.save_interval = monitoring.checkpoint_interval
        self.saved_at = time.monotonic()
        self.earlier_evals = bar.n
        self._has_warned = False

    def warn_of_ties(self) -> None:
        """Warn, once for the whole call, that a run has seen only ties."""
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The objective has given the same value at every point so far. The search goes on "
                "to its budget. If it finds nothing, raise sigma0, or start where values differ.",
                stacklevel=2,
            )

    def halted(self) -> bool:
        """Check for Ctrl-C and the time limit, and return whether anything has halted the runs."""
        if self.signals.received:
            self.stop = Status.INTERRUPTED
        elif self.stop is None and time.monotonic() > self.deadline:
            self.stop = Status.TIME_LIMIT
        if self.team.devices:  # What halts one of the processes that share a run halts them all.
            stop = max(self.team.gathered(self.stop or Status.RUNNING))
            self.stop = None if stop == Status.RUNNING else Status(stop)
        return self.stop is not None

    def save_if_due(self, snapshot: Callable[[], Result]) -> None:
        """Save a snapshot if the interval has passed. A first Ctrl-C does not interrupt that."""
        if self.save is not None and time.monotonic() - self.saved_at >= self.save_interval:
            with self.signals.raising(False):
                self.save(snapshot())
            self.saved_at = time.monotonic()

    def __call__(self, progress: Callable[[], int], snapshot: Callable[[], Result]) -> bool:
        """Update the bar, save if that is due, run the callback, and return whether to halt.

        Args:
            progress: A function that returns the evaluations which the current wave has spent.
            snapshot: A function that returns the result so far. Each is called only if needed.
        """
        if not self.bar.disable:
            self.bar.update(self.earlier_evals + progress() - self.bar.n)
        if self.check is not None and progress() > 0:
            self.check(snapshot())
            self.check = None
        self.save_if_due(snapshot)
        if self.callback is not None:
            result = snapshot()
            with settings.as_called():
                if self.callback(result):
                    self.stop = Status.STOPPED
        return self.halted()
