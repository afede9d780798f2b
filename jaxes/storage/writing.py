"""Writes a result as one versioned .npz file, without pickle. docs/saving.md gives the format."""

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
from jaxes.utils.pytree import PyTree, entry_name, is_array

FORMAT_VERSION = 4
_ADDED_DTYPE = 2  # NumPy's mark of a dtype such as bfloat16, which its files cannot name
ARRAYS = ("sigma", "num_evals", "num_failed", "num_generations", "status", "best_value", "pending")


def _parameters(tree: PyTree) -> list[tuple[str, Any]]:
    return [
        (entry_name(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(native(tree))
        if is_array(leaf)
    ]


def _outline(tree: PyTree) -> Any:
    """Nested dicts, lists and tuples as JSON, with 0 for an array."""
    if tree is None or is_array(tree):
        return None if tree is None else 0
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {"dict": [[key, _outline(item)] for key, item in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_outline(item) for item in tree]}
    raise TypeError(type(tree))


def _form(tree: PyTree, axes: int) -> dict[str, Any]:
    """Of one run's x or aux."""
    leaves = [[name, leaf.shape[axes:], leaf.dtype.name] for name, leaf in _parameters(tree)]
    form: dict[str, Any] = {"parameters": leaves}
    with contextlib.suppress(TypeError):  # the classes of a model cannot be stored without pickle
        form["tree"] = _outline(native(tree))
    return form


def real_path(path: str | os.PathLike) -> Path:
    """With ~ expanded and links followed, so that a write replaces the file and not the link."""
    return Path(path).expanduser().resolve()


def _copy_permissions(old: Path, new: Path) -> None:
    """As far as this user and this file system allow."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no groups
        os.chown(new, -1, old.stat().st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def write_atomically(path: Path, arrays: dict[str, Any]) -> None:
    """Whatever happens, `path` holds either its old content or all of the new."""
    draft, replaces = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp"), path.exists()
    private = functools.partial(os.open, mode=0o600) if replaces else None
    try:
        with open(draft, "xb", opener=private) as file:
            if replaces:
                _copy_permissions(path, draft)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(result: Any, path: str | os.PathLike, call: dict | None = None) -> None:
    """Write a `Result`. A checkpoint adds the fields that identify its `call`."""
    axes, like = np.ndim(result.status), np.asarray(result.best_value)
    header = {
        "format": "jaxes",
        "version": FORMAT_VERSION,
        **json.loads(result.strategy_json),
        **(call or {}),
        **_form(result.x, axes),
    }
    arrays = {name: np.asarray(getattr(result, name)) for name in ARRAYS}
    for name in ("x", "best_x"):
        arrays[name] = flat([leaf for _, leaf in _parameters(getattr(result, name))], like)
    if result.best_aux is not None:
        header["aux"], arrays["best_aux"] = (
            _form(result.best_aux, axes),
            flat(result.best_aux, like),
        )
    if result.pending_aux is not None:
        arrays["pending_aux"] = np.asarray(result.pending_aux)
    if result.evaluations:
        arrays |= {f"evaluations/{k}": v for k, v in vars(as_record(result.evaluations)).items()}
    arrays |= {f"history/{name}": np.asarray(column) for name, column in result.history.items()}
    arrays |= {f"labels/{name}": np.asarray(column) for name, column in result.labels.items()}
    if result.state is not None:
        random = result.state.random
        header["state"] = form_of(result.state.space, random.key_kind, random.share_keys)
        arrays |= {f"state/{name}": np.asarray(leaf) for name, leaf in _parameters(result.state)}
    if foreign := {k: a.dtype.name for k, a in arrays.items() if a.dtype.isbuiltin == _ADDED_DTYPE}:
        header["dtypes"] = foreign
        arrays |= {name: arrays[name].view(f"V{arrays[name].itemsize}") for name in foreign}
    path = real_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, {"header": np.array(json.dumps(header)), **arrays})
