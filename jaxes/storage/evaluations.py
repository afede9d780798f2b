"""A `Record` as `Result.evaluations` shows it, and back."""

from typing import Any

import jax
import numpy as np

from jaxes.core.outputs import flattened
from jaxes.core.record import NO_ROUND, Record
from jaxes.space.layout import Layout
from jaxes.utils.pytree import PyTree

Evaluations = dict[str, Any]


def shown(record: Record, layout: Layout, aux: Layout | None) -> Evaluations:
    """Its arrays are views of the record's, which may be large."""
    return {
        "x": layout.unflatten(record.x, constants=False, copy=False),
        "value": record.value,
        "round": record.round,
        "aux": aux and aux.unflatten(record.aux, copy=False),
    }


def flat(tree: PyTree, like: Any) -> np.ndarray:
    """A vector for each element of the array `like`, in its dtype."""
    return flattened(jax.tree.map(np.asarray, tree), like.dtype, like.shape)[1]


def as_record(evaluations: Evaluations) -> Record:
    value, rounds = np.asarray(evaluations["value"]), np.asarray(evaluations["round"])
    return Record(flat(evaluations["x"], value), value, rounds, flat(evaluations["aux"], value))


def resized(evaluations: Evaluations, length: int) -> Evaluations:
    """Cut, or padded with rows that hold no evaluation."""
    axis = np.ndim(evaluations["round"]) - 1

    def resize(rows: Any) -> Any:
        missing = length - rows.shape[axis]
        if missing <= 0:
            return rows[(slice(None),) * axis + (slice(length),)]
        widths = [(0, missing * (i == axis)) for i in range(rows.ndim)]
        return np.pad(rows, widths, constant_values=NO_ROUND if rows.dtype.kind == "i" else np.nan)

    return jax.tree.map(resize, evaluations)
