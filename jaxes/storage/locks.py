"""Keeps a second job from writing to a checkpoint or a folder that is in use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock


@contextlib.contextmanager
def exclusively(path: Path, lock_file: Path) -> Iterator[None]:
    """Hold the lock for `path` within this context, or raise an error if another call holds it.

    The operating system releases the lock when its process ends, so a kill leaves none behind.
    """
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(lock_file, blocking=False).acquire()
    except filelock.Timeout:
        raise ValueError(
            f"Another job is writing to {path}. Wait until it has ended, or give each job a path "
            "of its own."
        ) from None
    with held:
        yield
