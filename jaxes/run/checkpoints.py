"""Writes and reads checkpoints, which hold the progress of a call on disk.

A checkpoint is either one saved `Result`, or a folder with a saved result for each wave of runs.
Each such file is called a *part*.
"""

import contextlib
import glob
import os
import warnings
from pathlib import Path

import jax

from jaxes.run.identity import CallIdentity
from jaxes.storage import reading, writing
from jaxes.storage.loading import parts_in
from jaxes.storage.locks import exclusively
from jaxes.storage.result import Result


def wave_size(path: str | os.PathLike | None, total: int) -> int | None:
    """Return the size of a wave in the checkpoint of a sweep of `total` runs, or None without one.

    A sweep must keep the waves that it began with. Computing their size again could give another,
    because a new release may change the size of a state.
    """
    if path is None or not (real_path := writing.real_path(path)).exists():
        return None
    sizes = (
        [len(runs) for runs, all_runs, _ in parts_in(real_path) if all_runs == total]
        if real_path.is_dir()
        else [total]
    )
    return max(sizes, default=None)


class Checkpoint:
    """The file or the folder in which one call saves its waves.

    Args:
        path: The user's `checkpoint`. A folder is made if it is missing.
        waves: The ranges of runs of all processes. A folder with other parts is refused.
        identity: The digests by which a file is recognised as this call's.
    """

    def __init__(self, path: str | os.PathLike, waves: list[range], identity: CallIdentity) -> None:
        self.identity = identity
        self.path = writing.real_path(path)
        self.total = waves[-1].stop
        self.one_file = len(waves) == 1 and Path(path).suffix == ".npz" and not self.path.is_dir()
        if self.one_file:
            return
        if self.path.is_file():
            raise ValueError(
                f"This call keeps its checkpoint in a folder, but {path} is a file. Name another."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        for runs, total, file in parts_in(self.path):
            if runs not in waves or total != self.total:
                raise ValueError(
                    f"{file} belongs to another division of the runs. Call with the same num_runs, "
                    "grid and number of processes, or name another checkpoint."
                )

    def locked(self) -> contextlib.AbstractContextManager:
        """Return a context in which no other job can write this process's parts."""
        if self.one_file:
            return exclusively(self.path, self.path.with_name(f".{self.path.name}.lock"))
        return exclusively(self.path, self.path / f".process-{jax.process_index()}.lock")

    def _file(self, runs: range) -> Path:
        if self.one_file:
            return self.path
        return self.path / f"runs-{runs[0]}-{runs[-1]}-of-{self.total}.npz"

    def read(self, runs: range) -> Result | None:
        """Return the saved result of these runs, or None. The file of another call is refused."""
        file = self._file(runs)
        # A process that was killed while it wrote has left its temporary file behind.
        for draft in file.parent.glob(f".{glob.escape(file.name)}.*.tmp"):
            draft.unlink()
        if not file.exists():
            return None
        result, header = reading.read(file)
        self.identity.check(file, header)
        return result

    def write(self, runs: range, result: Result, *, must: bool = False) -> None:
        """Save the result of these runs.

        Unless the write `must` succeed, a failure only warns, because the work in memory is worth
        more than one save.
        """
        try:
            writing.save(result, self._file(runs), self.identity.header())
        except OSError as error:
            if must:
                raise
            message = (
                f"Could not write {self._file(runs)}: {error}. The last "
                f"checkpoint is whole, and the runs go on."
            )
            warnings.warn(message, stacklevel=2)
