"""Converts between a run's flat `Record` and the dict that `Result.evaluations` shows."""

import jax
import numpy as np

from jaxes.core.outputs import flattened
from jaxes.core.record import NO_ROUND, Record
from jaxes.space.layout import Layout
from jaxes.utils.pytree import AnyArray, PyTree

# The "x", "value", "round" and "aux" of a run's evaluations, with a row for each evaluation.
Evaluations = dict[str, PyTree]


def shown(record: Record, layout: Layout, aux: Layout | None) -> Evaluations:
    """Return the record with x and aux as pytrees, in the structures `layout` and `aux`.

    A record may be large, so the arrays are views of its own wherever their dtypes allow.
    """
    return {
        "x": layout.unflatten(record.x, constants=False, copy=False),
        "value": record.value,
        "round": record.round,
        "aux": aux and aux.unflatten(record.aux, copy=False),
    }


def flat(tree: PyTree, like: AnyArray) -> np.ndarray:
    """Join the leaves of `tree` along one last axis, in the dtype of the array `like`.

    The shape of each leaf must begin with the shape of `like`. Those leading axes are kept.
    """
    return flattened(jax.tree.map(np.asarray, tree), like.dtype, like.shape)[1]


def as_record(evaluations: Evaluations) -> Record:
    """Return the flat record of these evaluations. This is the inverse of `shown`."""
    value = np.asarray(evaluations["value"])
    return Record(
        x=flat(evaluations["x"], value),
        value=value,
        round=np.asarray(evaluations["round"]),
        aux=flat(evaluations["aux"], value),
    )


def resized(evaluations: Evaluations, length: int) -> Evaluations:
    """Cut each run's evaluations to `length` rows, or pad them with rows that hold none."""
    axis = np.ndim(evaluations["round"]) - 1

    def resize(rows: AnyArray) -> AnyArray:
        missing = length - rows.shape[axis]
        if missing <= 0:
            return rows[(slice(None),) * axis + (slice(length),)]
        widths = [(0, missing * (i == axis)) for i in range(rows.ndim)]
        return np.pad(rows, widths, constant_values=NO_ROUND if rows.dtype.kind == "i" else np.nan)

    return jax.tree.map(resize, evaluations)
