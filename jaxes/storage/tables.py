"""A result as columns."""

import csv
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes.core.record import NO_ROUND
from jaxes.core.status import Status
from jaxes.space.foreign import labels_of
from jaxes.utils.pytree import is_array

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def _spread(name: str, array: Any, leading: int) -> dict[str, np.ndarray]:
    """One column for each element behind the `leading` axes, named like x[0] or x[1,2]."""
    array = np.asarray(array)
    array = array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16
    inner = array.shape[leading:]
    rows = array.reshape(math.prod(array.shape[:leading]), *inner)
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): rows[(slice(None), *index)]
        for index in np.ndindex(inner)
    }


def _as_array(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, float) or hasattr(leaf, "iloc") else leaf


def _apart(name: str, result: Any) -> str:
    """An option in the grid, such as num_parents, may have a history of the same name."""
    return f"history.{name}" if name in result.labels else name


def run_table(result: Any) -> dict[str, np.ndarray]:
    """One row for each run."""
    axes, codes = np.ndim(result.status), np.ravel(result.status)
    columns = {
        "run": np.arange(len(codes)),
        **{name: np.ravel(column) for name, column in result.labels.items()},
        "status": np.array([Status(code).name for code in codes.tolist()]),
    }
    for name in ("num_evals", "num_failed", "num_generations", "sigma", "best_value"):
        columns[name] = np.ravel(getattr(result, name))
    for name, values in result.history.items():
        if name not in columns or name in result.labels:
            columns |= _spread(
                _apart(name, result), np.take(np.asarray(values), -1, axis=axes), axes
            )
    return columns | _leaves("x", result.x, axes) | _leaves("best_aux", result.best_aux, axes)


def _leaves(name: str, tree: Any, leading: int) -> dict[str, np.ndarray]:
    tree = dict(tree.items()) if hasattr(tree, "iloc") else tree
    columns: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(jax.tree.map(_as_array, tree)):
        if is_array(leaf):
            own = jax.tree_util.keystr(path, simple=True, separator=".")
            columns |= _spread(f"{name}.{own}" if path else name, leaf, leading)
    return columns


def evaluation_table(result: Any) -> dict[str, np.ndarray]:
    """One row for each evaluation."""
    rows = result.evaluations
    if rows is None:
        raise ValueError("This result has no evaluations. Run it with record=True.")
    shape, x = np.shape(rows["round"]), rows["x"]
    if labels := labels_of(result.x) or tuple(getattr(result.x, "columns", ())):
        x = dict(zip(map(str, labels), np.moveaxis(x, -1, 0), strict=True))
    columns = _runs(result, shape[-1])
    columns |= {"round": np.ravel(rows["round"]), "value": np.ravel(rows["value"])}
    columns |= _leaves("x", x, len(shape)) | _leaves("aux", rows["aux"], len(shape))
    held = columns["round"] != NO_ROUND
    return {name: column[held] for name, column in columns.items()}


def _runs(result: Any, rows: int) -> dict[str, np.ndarray]:
    """The number and the labels of each run, for its `rows`."""
    columns = {"run": np.arange(np.size(result.status)), **result.labels}
    return {name: np.repeat(column, rows) for name, column in columns.items()}


def history_table(result: Any) -> dict[str, np.ndarray]:
    """One row for each run and point of the grid."""
    shape = np.shape(result.history["num_evals"])
    columns = _runs(result, shape[-1])
    for name in sorted(result.history, key=lambda name: name != "num_evals"):
        columns |= _spread(_apart(name, result), result.history[name], len(shape))
    return columns


TABLES = {"runs": run_table, "history": history_table, "evaluations": evaluation_table}


def write_csv(columns: dict[str, np.ndarray], path: Path) -> None:
    """No cell is a user's text, and no heading begins as a spreadsheet's formula does."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow("'" * name.startswith(_FORMULA_SIGNS) + name for name in columns)
        writer.writerows(zip(*columns.values(), strict=True))
