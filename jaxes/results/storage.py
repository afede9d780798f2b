"""Results on disk: one versioned .npz file, without pickle. docs/saving.md gives the format."""

import contextlib
import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core import rounds
from jaxes.core.pytree import PyTree, is_array
from jaxes.core.space.layout import Layout
from jaxes.core.space.space import Start
from jaxes.core.state import State
from jaxes.results.recipe import from_recipe
from jaxes.results.result import Result, tidy

FORMAT_VERSION = 2
_ARRAYS = ("sigma", "num_evals", "num_failed", "num_generations", "status", "best_value", "pending")


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _parameters(tree: PyTree) -> list[tuple[str, Any]]:
    return [(_name(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree) if is_array(leaf)]


def _outline(tree: PyTree) -> Any:
    """Nested dicts, lists and tuples as JSON, with 0 for an array."""
    if tree is None or is_array(tree):
        return None if tree is None else 0
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {"dict": [[key, _outline(item)] for key, item in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_outline(item) for item in tree]}
    raise TypeError(type(tree))


def _from_outline(outline: Any) -> PyTree:
    if not isinstance(outline, dict):
        return outline
    ((kind, items),) = outline.items()
    if kind == "dict":
        return {key: _from_outline(item) for key, item in items}
    return (list if kind == "list" else tuple)(map(_from_outline, items))


def write_atomically(path: Path, arrays: dict[str, Any]) -> None:
    """Whatever happens, `path` holds either its old content or all of the new."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(result: Result, path: str | os.PathLike, call: str | None = None) -> None:
    """A checkpoint passes the digest of its `call`."""
    axes, parameters = np.ndim(result.status), _parameters(result.x)
    header = {
        "format": "jaxes",
        "version": FORMAT_VERSION,
        **json.loads(result.recipe),
        **({"call": call} if call else {}),
        "parameters": [[name, leaf.shape[axes:], leaf.dtype.name] for name, leaf in parameters],
    }
    with contextlib.suppress(TypeError):  # the classes of a model cannot be stored without pickle
        header["tree"] = _outline(result.x)
    arrays = {name: np.asarray(getattr(result, name)) for name in _ARRAYS}
    wide = np.float64 if any(leaf.dtype == np.float64 for _, leaf in parameters) else np.float32
    for name in ("x", "best_x"):
        leaves = [np.asarray(leaf).astype(wide) for _, leaf in _parameters(getattr(result, name))]
        flat = [
            leaf.reshape(*leaf.shape[:axes], int(np.prod(leaf.shape[axes:]))) for leaf in leaves
        ]
        arrays[name] = np.concatenate(flat, axis=-1)
    arrays |= {f"history/{name}": np.asarray(column) for name, column in result.history.items()}
    arrays |= {f"labels/{name}": np.asarray(column) for name, column in result.labels.items()}
    if result.state is not None:
        header["state"] = {
            "key_kind": result.state.key_kind,
            "bounded": result.state.space.box is not None,
            "share_keys": result.state.share_keys,
        }
        arrays |= {f"state/{name}": np.asarray(leaf) for name, leaf in _parameters(result.state)}
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, {"header": np.array(json.dumps(header)), **arrays})


def _layout(header: dict, like: PyTree) -> Layout:
    names, shapes, dtypes = zip(*header["parameters"], strict=True)
    stored = tuple(map(tuple, shapes)), tuple(map(jnp.dtype, dtypes))
    if like is not None:
        layout = Layout.of(like)
        if layout.shapes != stored[0]:
            raise LookupError(
                f"holds parameters of the shapes {stored[0]}, but x0 has {layout.shapes}"
            )
        return dataclasses.replace(layout, dtypes=stored[1])
    tree = _from_outline(header["tree"]) if "tree" in header else list(range(len(names)))
    return Layout(jax.tree.structure(tree), *stored)


def _state(header: dict, recipe: str, layout: Layout, arrays: dict[str, np.ndarray]) -> State:
    """Fill the state that the strategy would start with, and so check every shape and dtype."""
    strategy, kind = from_recipe(recipe), header["state"]["key_kind"]

    def begin() -> State:
        x = jnp.zeros(layout.size, layout.dtype)
        start = Start(x, x, (x, x) if header["state"]["bounded"] else None, layout)
        key = jax.random.PRNGKey(0) if kind is None else jax.random.key(0, impl=kind)
        return rounds.begin(strategy, key, start, False, header["state"].get("share_keys", False))

    def fill(path: tuple, like: Any) -> np.ndarray:
        array = arrays[f"state/{_name(path)}"]
        if (array.shape, array.dtype) != (arrays["status"].shape + like.shape, like.dtype):
            raise ValueError(f"state/{_name(path)} is {array.dtype} of shape {array.shape}")
        return array

    with jax.enable_x64(layout.dtype == np.float64):
        return jax.tree.map_with_path(fill, jax.eval_shape(begin))


def load_file(path: str | os.PathLike, like: PyTree = None, call: str | None = None) -> Result:
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].item())
            if header["version"] > FORMAT_VERSION:
                raise LookupError(
                    f"has format version {header['version']}, and this jaxes reads up to "
                    f"{FORMAT_VERSION}. Upgrade jaxes"
                )
            if call not in (None, header.get("call")):
                raise LookupError(
                    "is the checkpoint of another call: key, x0, sigma0, bounds or args differ. "
                    "Delete it or name another to start afresh, or pass it as resume="
                )
            return _result(header, arrays, like)
        except (
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by jaxes "
                f"({type(error).__name__}: {error}). "
                "Restore it from a copy, or start the run again."
            ) from error
        except LookupError as error:
            raise ValueError(f"{path} {error}.") from None


def _result(header: dict, arrays: dict[str, np.ndarray], like: PyTree) -> Result:
    layout = _layout(header, like)
    recipe = json.dumps({name: header[name] for name in ("strategy", "options")})

    def folder(prefix: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    result = Result(
        x=layout.unflatten(arrays["x"]),
        best_x=layout.unflatten(arrays["best_x"]),
        history=folder("history/"),
        labels=folder("labels/"),
        state=_state(header, recipe, layout, arrays) if "state" in header else None,
        recipe=recipe,
        **{name: arrays[name] for name in _ARRAYS},
    )
    return tidy(result)
