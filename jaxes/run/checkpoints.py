"""A call's progress on disk: one saved result, or a folder with one for each range of runs."""

import dataclasses
import glob
import os
import re
import warnings
from pathlib import Path

import jax

from jaxes.run.identity import Identity
from jaxes.storage import reading, writing
from jaxes.storage.result import Result, join, on_host, tidy
from jaxes.utils.pytree import PyTree, num_bytes

_PART = re.compile(r"runs-(\d+)-(\d+)-of-(\d+)\.npz")
_MAX_JOINED_STATES = 2**31  # bytes


def _parts(folder: Path) -> list[tuple[range, int, Path]]:
    """Each part's runs, the size of its sweep, and its file."""
    found = [(_PART.fullmatch(path.name), path) for path in folder.iterdir()]
    parts = [(range(int(m[1]), int(m[2]) + 1), int(m[3]), path) for m, path in found if m]
    return sorted(parts, key=lambda part: part[0].start)


def first_part(path: str | os.PathLike | None) -> Result | None:
    """Of the checkpoint at `path`, if there is one. It tells the strategy and the kind of key."""
    if path is None or not writing.real_path(path).exists():
        return None
    files = (
        [part[2] for part in _parts(writing.real_path(path))]
        if writing.real_path(path).is_dir()
        else [writing.real_path(path)]
    )
    return (
        reading.read(files[0])[0]
        if files and (files[0].suffix == ".npz" or Path(path).suffix == ".npz")
        else None
    )


def wave_size(path: str | os.PathLike | None, total: int) -> int | None:
    """A checkpoint keeps the division that it began with, though a release may resize states."""
    if path is None or not (found := writing.real_path(path)).exists():
        return None
    sizes = (
        [len(runs) for runs, all_runs, _ in _parts(found) if all_runs == total]
        if found.is_dir()
        else [total]
    )
    return max(sizes, default=None)


class Checkpoint:
    def __init__(self, path: str | os.PathLike, waves: list[range], call: Identity) -> None:
        """`waves` are the ranges of runs of all processes."""
        self.call = call
        self.path, self.total = writing.real_path(path), waves[-1].stop
        self.one_file = len(waves) == 1 and Path(path).suffix == ".npz" and not self.path.is_dir()
        if self.one_file:
            return
        if self.path.is_file():
            raise ValueError(
                f"This call keeps its checkpoint in a folder, but {path} is a file. Name another."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        for runs, total, file in _parts(self.path):
            if runs not in waves or total != self.total:
                raise ValueError(
                    f"{file} belongs to another division of the runs. Call with the same num_runs, "
                    "grid and number of processes, or name another checkpoint."
                )

    def _file(self, runs: range) -> Path:
        return (
            self.path
            if self.one_file
            else self.path / f"runs-{runs[0]}-{runs[-1]}-of-{self.total}.npz"
        )

    def read(self, runs: range) -> Result | None:
        file = self._file(runs)
        for draft in file.parent.glob(
            f".{glob.escape(file.name)}.*.tmp"
        ):  # left by a killed process
            draft.unlink()
        if not file.exists():
            return None
        result, header = reading.read(file)
        self.call.check(file, header)
        return result

    def write(self, runs: range, result: Result, *, must: bool = False) -> None:
        """Unless it `must` succeed, a failure only warns: the work in memory is worth more."""
        try:
            writing.save(result, self._file(runs), self.call.header())
        except OSError as error:
            if must:
                raise
            message = (
                f"Could not write {self._file(runs)}: {error}. The last "
                f"checkpoint is whole, and the runs go on."
            )
            warnings.warn(message, stacklevel=2)


def load(path: str | os.PathLike, like: PyTree = None) -> Result:
    """Open what `Result.save` or `checkpoint=` wrote, joining a folder's parts. It only reads.

    Dicts, lists and tuples come back as they were. For other pytrees, such as a model, pass x0 as
    `like`; without it, `x` is the list of their arrays. Joined states above 2 GiB are left out.
    """
    if not writing.real_path(path).is_dir():
        return reading.read(path, like)[0]
    parts, results, size = _parts(writing.real_path(path)), [], 0
    if not parts:
        raise FileNotFoundError(f"{path} holds no checkpoint of jaxes.")
    starts = [runs.start for runs, _, _ in parts] + [parts[0][1]]
    for expected, start in zip([0] + [runs.stop for runs, _, _ in parts], starts, strict=True):
        if start != expected:
            raise ValueError(
                f"{path} lacks the part that starts at run {expected}. Let the "
                f"sweep get further in "
                "every process, or load a part's file by itself."
            )
    for _, _, file in parts:
        results.append(on_host(reading.read(file, like)[0]))
        size += num_bytes(results[-1].state)
        if size > _MAX_JOINED_STATES:
            results = [dataclasses.replace(result, state=None) for result in results]
    if len({(jax.tree.structure(r), r.history["num_evals"].shape[-1]) for r in results}) > 1:
        raise ValueError(
            f"The parts in {path} differ in strategy, release or budget. Let the sweep finish."
        )
    return tidy(join(results))
