"""Reads a saved result of any format version."""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core.record import Record
from jaxes.space.layout import Layout
from jaxes.storage.evaluations import shown
from jaxes.storage.migrations.upgrade import upgraded_state
from jaxes.storage.migrations.version_2 import upgraded_strategy_json
from jaxes.storage.result import Result, tidy
from jaxes.storage.states import folder
from jaxes.storage.strategy_json import is_own, strategy_from_json
from jaxes.storage.writing import ARRAYS, FORMAT_VERSION, real_path
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import in_engine


def _from_outline(outline: Any) -> PyTree:
    if not isinstance(outline, dict):
        return outline
    ((kind, items),) = outline.items()
    if kind == "dict":
        return {key: _from_outline(item) for key, item in items}
    return (list if kind == "list" else tuple)(map(_from_outline, items))


def _layout(header: dict, like: PyTree) -> Layout:
    leaves = header["parameters"]
    stored = tuple(tuple(leaf[1]) for leaf in leaves), tuple(jnp.dtype(leaf[2]) for leaf in leaves)
    if like is not None:
        layout = Layout.of(like)
        if layout.shapes != stored[0]:
            raise LookupError(
                f"holds parameters of the shapes {stored[0]}, but x0 has {layout.shapes}"
            )
        return dataclasses.replace(layout, dtypes=stored[1])
    tree = _from_outline(header["tree"]) if "tree" in header else list(range(len(leaves)))
    return Layout(jax.tree.structure(tree), *stored)


@in_engine()
def read(path: str | os.PathLike, like: PyTree = None) -> tuple[Result, dict]:
    """The result, and the file's header."""
    with real_path(path).open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].item())
            if header["version"] > FORMAT_VERSION:
                raise LookupError(
                    f"has format version {header['version']}, and this jaxes reads up to "
                    f"{FORMAT_VERSION}. Upgrade jaxes"
                )
            return _result(header, arrays, like), header
        except (
            AssertionError,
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
    layout, dtypes = _layout(header, like), header.get("dtypes", {})
    arrays = {  # early files do not name the dtype of raw bytes
        name: array.view(jnp.dtype(dtypes.get(name, "bfloat16")))
        if name in dtypes or array.dtype == "V2"
        else array
        for name, array in arrays.items()
    }
    strategy_json = upgraded_strategy_json(
        json.dumps({name: header[name] for name in ("strategy", "options")})
    )
    state, aux = None, _layout(header["aux"], None) if "aux" in header else None
    if "state" in header:
        strategy = None if is_own(strategy_json) else strategy_from_json(strategy_json)
        state = upgraded_state(header["state"], layout, folder(arrays, "state"), aux, strategy)
    record = folder(arrays, "evaluations")
    result = Result(
        best_aux=aux and aux.unflatten(arrays["best_aux"]),
        evaluations=shown(Record(**record), layout, aux) if record else None,
        pending_aux=arrays.get("pending_aux"),
        x=layout.as_given(arrays["x"]),
        best_x=layout.as_given(arrays["best_x"]),
        history=folder(arrays, "history"),
        labels=folder(arrays, "labels"),
        state=state,
        strategy_json=strategy_json,
        **{name: arrays[name] for name in ARRAYS},
    )
    return tidy(result)
