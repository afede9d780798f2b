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
from jaxes.storage.problem_digests import ProblemDigests
from jaxes.storage.result import Result, tidy
from jaxes.storage.states import folder
from jaxes.storage.strategy_json import is_own, strategy_from_json
from jaxes.storage.writing import ARRAYS, FORMAT_VERSION, real_path
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import outside_user_settings
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.stopwatch import RunningTimes


def _from_outline(outline: Any) -> PyTree:
    """Rebuild the nested dicts, lists and tuples that `writing._outline` has described."""
    if not isinstance(outline, dict):
        return outline
    ((kind, items),) = outline.items()
    if kind == "dict":
        return {key: _from_outline(item) for key, item in items}
    return (list if kind == "list" else tuple)(map(_from_outline, items))


def _layout(header: dict, like: PyTree) -> Layout:
    """Return the layout of x or of aux, from the part of the header that describes it.

    The structure is that of `like`, if it is given. Otherwise it is the stored one, or a list of
    the leaves if the file could not hold the structure.
    """
    leaves = header["parameters"]  # Each is a list of its path, its shape and its dtype.
    shapes = tuple(tuple(leaf[1]) for leaf in leaves)
    dtypes = tuple(jnp.dtype(leaf[2]) for leaf in leaves)
    if like is not None:
        layout = Layout.of(like)
        if layout.shapes != shapes:
            raise LookupError(
                f"holds parameters of the shapes {shapes}, but x0 has {layout.shapes}"
            )
        return dataclasses.replace(layout, dtypes=dtypes)
    tree = _from_outline(header["tree"]) if "tree" in header else list(range(len(leaves)))
    return Layout(jax.tree.structure(tree), shapes, dtypes)


@outside_user_settings()
def read(path: str | os.PathLike, like: PyTree = None) -> tuple[Result, dict]:
    """Return the result that one file holds, and the file's header.

    Args:
        path: The path of the .npz file.
        like: A pytree like x0, from which x takes its structure.

    Raises:
        ValueError: If the file is damaged, comes from a later release, or does not fit `like`.
    """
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
            IndexError,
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
            # This module raises a LookupError for a sound file that it cannot use. The message
            # continues a sentence that begins with the path.
            raise ValueError(f"{path} {error}.") from None


def _result(header: dict, arrays: dict[str, np.ndarray], like: PyTree) -> Result:
    """Build the result from a file's header and arrays, in today's format."""
    layout = _layout(header, like)
    # An array of a dtype that NumPy lacks is stored as raw bytes. Early files do not name that
    # dtype, and their raw pairs of bytes are bfloat16.
    dtypes = header.get("dtypes", {})
    arrays = {
        name: array.view(jnp.dtype(dtypes.get(name, "bfloat16")))
        if name in dtypes or array.dtype == "V2"
        else array
        for name, array in arrays.items()
    }
    strategy_json = upgraded_strategy_json(
        json.dumps({name: header[name] for name in ("strategy", "options")})
    )
    aux = _layout(header["aux"], None) if "aux" in header else None
    state = None
    if "state" in header:
        strategy = None if is_own(strategy_json) else strategy_from_json(strategy_json)
        state = upgraded_state(header["state"], layout, folder(arrays, "state"), aux, strategy)
    carry = None
    if "carry" in header:
        layout_of_carry = _layout(header["carry"], None)
        leaves = [arrays[f"carry/{i}"] for i in range(len(layout_of_carry.shapes))]
        carry = jax.tree.unflatten(layout_of_carry.treedef, leaves)
        state = state and Carry.added_to(state, carry)
    record = folder(arrays, "evaluations")
    times = folder(arrays, "running_times")
    result = Result(
        best_aux=aux and aux.unflatten(arrays["best_aux"]),
        evaluations=shown(Record(**record), layout, aux) if record else None,
        carry=carry,
        running_times=RunningTimes(**times) if times else None,
        pending_aux=arrays.get("pending_aux"),
        x=layout.as_given(arrays["x"]),
        best_x=layout.as_given(arrays["best_x"]),
        history=folder(arrays, "history"),
        labels=folder(arrays, "labels"),
        state=state,
        strategy_json=strategy_json,
        problem_digests=ProblemDigests(header.get("problem", {})),
        **{name: arrays[name] for name in ARRAYS},
    )
    return tidy(result)
