"""Accepts arrays of other libraries, such as pandas, xarray and torch, as x0 or as bounds.

The *labels* of x0 are its index if it is a pandas Series, and None otherwise.
"""

import sys
from typing import Any

import jax
import numpy as np

from jaxes.utils.pytree import PyTree, is_array, is_traced


def native(tree: PyTree) -> PyTree:
    """Return `tree` with NumPy arrays in place of the arrays of other libraries."""

    def convert(leaf: Any) -> Any:
        if is_array(leaf) or not hasattr(type(leaf), "__array__"):
            return leaf
        return np.asarray(leaf.detach().cpu() if hasattr(leaf, "detach") else leaf)

    has_foreign_leaf = any(convert(leaf) is not leaf for leaf in jax.tree.leaves(tree))
    return jax.tree.map(convert, tree) if has_foreign_leaf else tree


def labels_of(x0: Any) -> tuple | None:
    """Return the index of a pandas Series, or None for anything else."""
    pandas = sys.modules.get("pandas")
    return tuple(x0.index) if pandas and isinstance(x0, pandas.Series) else None


def in_order(value: Any, labels: tuple | None, name: str) -> Any:
    """Put the entries of a Series or a dict in the order of x0's `labels`.

    Any other `value` is returned as it is, and so is every value if x0 has no labels. `name` is the
    argument's name, for the error.
    """
    given_labels = tuple(value) if isinstance(value, dict) else labels_of(value)
    if labels is None or given_labels is None or given_labels == labels:
        return list(value.values()) if labels is not None and isinstance(value, dict) else value
    if set(given_labels) != set(labels):
        raise ValueError(f"{name} has the labels {list(given_labels)}, but x0 has {list(labels)}.")
    return [value[label] for label in labels]


def labelled(x: PyTree, labels: tuple | None) -> Any:
    """Attach x0's labels to `x`: one point becomes a Series, and rows of points a DataFrame.

    A traced `x` becomes a Series of objects, whose entries stay traced.
    """
    if labels is None:
        return x
    pandas = sys.modules["pandas"]
    index = list(labels)
    if not is_traced(x):
        x = np.asarray(x)
        return pandas.Series(x, index) if x.ndim == 1 else pandas.DataFrame(x, columns=index)
    entries = np.empty(len(index), object)
    for i in range(len(index)):
        entries[i] = x[..., i]
    return pandas.Series(entries, index, object)
