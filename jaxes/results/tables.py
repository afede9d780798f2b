"""A result as columns."""

from typing import Any

import jax
import numpy as np

from jaxes.core.pytree import is_array
from jaxes.core.status import Status


def _spread(name: str, array: Any, leading: int) -> dict[str, np.ndarray]:
    """One column for each element behind the `leading` axes, named like x[0] or x[1,2]."""
    array = np.asarray(array)
    array = array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16
    inner = array.shape[leading:]
    rows = array.reshape(-1, *inner)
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
    x = dict(result.x.items()) if hasattr(result.x, "iloc") else result.x
    for path, leaf in jax.tree.leaves_with_path(jax.tree.map(_as_array, x)):
        if is_array(leaf):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            columns |= _spread(f"x.{name}" if path else "x", leaf, axes)
    return columns


def history_table(result: Any) -> dict[str, np.ndarray]:
    """One row for each run and point of the grid."""
    shape = np.shape(result.history["num_evals"])
    columns = {"run": np.repeat(np.arange(np.size(result.status)), shape[-1])}
    columns |= {name: np.repeat(column, shape[-1]) for name, column in result.labels.items()}
    for name in sorted(result.history, key=lambda name: name != "num_evals"):
        columns |= _spread(_apart(name, result), result.history[name], len(shape))
    return columns
