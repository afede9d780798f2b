"""Opens a saved result, or a checkpoint's folder, in which each file is called a *part*."""

import dataclasses
import os
import re
from pathlib import Path

import jax

from jaxes.storage import reading, writing
from jaxes.storage.result import Result, join, on_host, tidy
from jaxes.utils.pytree import PyTree, num_bytes

# The name of a part holds its first run, its last run, and the number of runs in the sweep.
_PART = re.compile(r"runs-(\d+)-(\d+)-of-(\d+)\.npz")
_MAX_JOINED_STATES = 2**31  # `load` leaves out the states if together they take more bytes.


def parts_in(folder: Path) -> list[tuple[range, int, Path]]:
    """Return each part's runs, the size of its sweep and its file, in the order of the runs."""
    matches = [(_PART.fullmatch(path.name), path) for path in folder.iterdir()]
    parts = [(range(int(m[1]), int(m[2]) + 1), int(m[3]), path) for m, path in matches if m]
    return sorted(parts, key=lambda part: part[0].start)


def first_part(path: str | os.PathLike | None) -> Result | None:
    """Return the first part of the checkpoint at `path`, or None if there is none.

    One part is enough to tell which strategy and which kind of key the runs have.
    """
    if path is None or not writing.real_path(path).exists():
        return None
    files = (
        [part[2] for part in parts_in(writing.real_path(path))]
        if writing.real_path(path).is_dir()
        else [writing.real_path(path)]
    )
    if files and (files[0].suffix == ".npz" or Path(path).suffix == ".npz"):
        return reading.read(files[0])[0]
    return None


def load(path: str | os.PathLike, like: PyTree = None) -> Result:
    """Return the `Result` that `Result.save` or `checkpoint=` wrote. No file is changed.

    Args:
        path: A file, or a checkpoint's folder, whose parts are joined into one result. If their
            states together take over 2 GiB, the result has no `state`.
        like: A pytree with the structure of x, such as x0. Dicts, lists and tuples come back as
            they were without it. For any other pytree, such as a model, `x` is otherwise the list
            of its arrays.

    Examples:
        >>> import tempfile, jaxes
        >>> result = jaxes.minimize(lambda x: (x - 4) ** 2, 0.0, jaxes.OnePlusOne(), max_evals=200)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/run.npz")
        ...     loaded = jaxes.load(f"{folder}/run.npz")
        >>> round(float(loaded.x), 3)
        4.0
    """
    if not writing.real_path(path).is_dir():
        return reading.read(path, like)[0]
    parts = parts_in(writing.real_path(path))
    if not parts:
        raise FileNotFoundError(f"{path} holds no checkpoint of jaxes.")
    # Each part must start where the one before it stops, and the last must stop at the sweep's end.
    starts = [runs.start for runs, _, _ in parts] + [parts[0][1]]
    for expected, start in zip([0] + [runs.stop for runs, _, _ in parts], starts, strict=True):
        if start != expected:
            raise ValueError(
                f"{path} lacks the part that starts at run {expected}. Let the sweep get further "
                "in every process, or load a part's file by itself."
            )
    results = []
    state_bytes = 0
    for _, _, file in parts:
        results.append(on_host(reading.read(file, like)[0]))
        state_bytes += num_bytes(results[-1].state)
        if state_bytes > _MAX_JOINED_STATES:
            results = [dataclasses.replace(result, state=None) for result in results]
    if len({(jax.tree.structure(r), r.history["num_evals"].shape[-1]) for r in results}) > 1:
        raise ValueError(
            f"The parts in {path} differ in strategy, release or budget. Let the sweep finish."
        )
    return tidy(join(results))
