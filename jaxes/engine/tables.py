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


def run_table(result: Any) -> dict[str, np.ndarray]:
    """One row for each run."""
    axes, codes = np.ndim(result.status), np.ravel(result.status)
    columns = {
        "run": np.arange(len(codes)),
        "status": np.array([Status(code).name for code in codes.tolist()]),
    }
    for name in ("num_evals", "num_failed", "num_generations", "sigma", "best_value"):
        columns[name] = np.ravel(getattr(result, name))
    for name, values in result.history.items():
        if name not in columns:
            columns |= _spread(name, np.take(np.asarray(values), -1, axis=axes), axes)
    for path, leaf in jax.tree.leaves_with_path(result.x):
        if is_array(leaf):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            columns |= _spread(f"x.{name}" if path else "x", leaf, axes)
    return columns


def history_table(result: Any) -> dict[str, np.ndarray]:
    """One row for each run and point of the grid."""
    shape = np.shape(result.history["num_evals"])
    columns = {"run": np.repeat(np.arange(np.size(result.status)), shape[-1])}
    for name in sorted(result.history, key=lambda name: name != "num_evals"):
        columns |= _spread(name, result.history[name], len(shape))
    return columns
