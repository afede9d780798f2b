"""Writes a result as one versioned .npz file, without pickle.

docs/reference/files.md gives the format.
"""

import contextlib
import functools
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes.space.foreign import native
from jaxes.storage.evaluations import as_record, flat
from jaxes.storage.states import form_of
from jaxes.utils.pytree import AnyArray, PyTree, entry_name, is_array
from jaxes.wrappers.carry import Carry

FORMAT_VERSION = 4
_ADDED_DTYPE = 2  # This is `isbuiltin` of a dtype such as bfloat16, which a .npz cannot name.
# These fields of a `Result` are stored as they are, under their own names.
ARRAYS = ("sigma", "num_evals", "num_failed", "num_generations", "status", "best_value", "pending")


def _parameters(tree: PyTree) -> list[tuple[str, AnyArray]]:
    """Return the path and the value of each array in `tree`. Other leaves are left out."""
    return [
        (entry_name(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(native(tree))
        if is_array(leaf)
    ]


def _outline(tree: PyTree) -> Any:
    """Describe nested dicts, lists and tuples for JSON, with 0 in place of each array.

    Any other container, or a dict with other keys than strings and ints, raises a TypeError.
    """
    if tree is None or is_array(tree):
        return None if tree is None else 0
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {"dict": [[key, _outline(item)] for key, item in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_outline(item) for item in tree]}
    raise TypeError(type(tree))


def _form(tree: PyTree, run_axes: int) -> dict[str, Any]:
    """Return the header's description of one run's x or aux: its leaves, and their nesting."""
    leaves = [[name, leaf.shape[run_axes:], leaf.dtype.name] for name, leaf in _parameters(tree)]
    form: dict[str, Any] = {"parameters": leaves}
    with contextlib.suppress(TypeError):  # A model's classes cannot be stored without pickle.
        form["tree"] = _outline(native(tree))
    return form


def real_path(path: str | os.PathLike) -> Path:
    """Expand ~ and follow links, so that a write replaces the file and not a link to it."""
    return Path(path).expanduser().resolve()


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the group and the mode of `old`, as far as the user and the file system allow."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no `chown`.
        os.chown(new, -1, old.stat().st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def write_atomically(path: Path, arrays: dict[str, AnyArray]) -> None:
    """Write a .npz file. Whatever happens, `path` holds either its old content or all of the new.

    The arrays go to a draft beside `path`, which is renamed once it is complete and on the disk.
    """
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    replaces = path.exists()
    # The draft stays private until it has the permissions of the file that it replaces.
    opener = functools.partial(os.open, mode=0o600) if replaces else None
    try:
        with open(draft, "xb", opener=opener) as file:
            if replaces:
                _copy_permissions(path, draft)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(result: Any, path: str | os.PathLike, call: dict | None = None) -> None:
    """Write a `Result` to `path`, and make any missing folders.

    A checkpoint passes `call`, the further fields of the header that identify its call.
    """
    run_axes = np.ndim(result.status)
    like = np.asarray(result.best_value)  # The flat arrays take their run axis and dtype from this.
    header = {
        "format": "jaxes",
        "version": FORMAT_VERSION,
        **json.loads(result.strategy_json),
        "problem": result.problem_digests.stored,
        **(call or {}),
        **_form(result.x, run_axes),
    }
    arrays = {name: np.asarray(getattr(result, name)) for name in ARRAYS}
    for name in ("x", "best_x"):
        arrays[name] = flat([leaf for _, leaf in _parameters(getattr(result, name))], like)
    if result.best_aux is not None:
        header["aux"] = _form(result.best_aux, run_axes)
        arrays["best_aux"] = flat(result.best_aux, like)
    if result.carry is not None:
        header["carry"] = _form(result.carry, run_axes)
        arrays |= {f"carry/{i}": np.asarray(a) for i, a in enumerate(jax.tree.leaves(result.carry))}
    if result.running_times is not None:
        times = vars(result.running_times)
        arrays |= {f"running_times/{name}": np.asarray(column) for name, column in times.items()}
    if result.pending_aux is not None:
        arrays["pending_aux"] = np.asarray(result.pending_aux)
    if result.evaluations:
        arrays |= {f"evaluations/{k}": v for k, v in vars(as_record(result.evaluations)).items()}
    arrays |= {f"history/{name}": np.asarray(column) for name, column in result.history.items()}
    arrays |= {f"labels/{name}": np.asarray(column) for name, column in result.labels.items()}
    if result.state is not None:
        random = result.state.random
        header["state"] = form_of(result.state.space, random.key_kind, random.share_keys)
        state = Carry.removed_from(result.state)  # The carry has its own entries.
        arrays |= {f"state/{name}": np.asarray(leaf) for name, leaf in _parameters(state)}
    # An array of a dtype that NumPy lacks is stored as raw bytes, and the header names its dtype.
    if foreign := {k: a.dtype.name for k, a in arrays.items() if a.dtype.isbuiltin == _ADDED_DTYPE}:
        header["dtypes"] = foreign
        arrays |= {name: arrays[name].view(f"V{arrays[name].itemsize}") for name in foreign}
    path = real_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, {"header": np.array(json.dumps(header)), **arrays})
