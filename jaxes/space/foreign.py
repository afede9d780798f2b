"""Arrays of other libraries as x0 or as bounds: pandas, xarray and torch."""

import sys
from typing import Any

import jax
import numpy as np

from jaxes.utils.pytree import PyTree, is_array, is_traced


def native(tree: PyTree) -> PyTree:
    """With NumPy arrays in their place."""

    def convert(leaf: Any) -> Any:
        if is_array(leaf) or not hasattr(type(leaf), "__array__"):
            return leaf
        return np.asarray(leaf.detach().cpu() if hasattr(leaf, "detach") else leaf)

    foreign = any(convert(leaf) is not leaf for leaf in jax.tree.leaves(tree))
    return jax.tree.map(convert, tree) if foreign else tree


def labels_of(x0: Any) -> tuple | None:
    """The index of a pandas Series."""
    pandas = sys.modules.get("pandas")
    return tuple(x0.index) if pandas and isinstance(x0, pandas.Series) else None


def in_order(value: Any, labels: tuple | None, name: str) -> Any:
    """A Series or a dict beside a labelled x0 is read by its labels, and not by its order."""
    own = tuple(value) if isinstance(value, dict) else labels_of(value)
    if labels is None or own is None or own == labels:
        return list(value.values()) if labels is not None and isinstance(value, dict) else value
    if set(own) != set(labels):
        raise ValueError(f"{name} has the labels {list(own)}, but x0 has {list(labels)}.")
    return [value[label] for label in labels]


def labelled(x: Any, labels: tuple | None) -> Any:
    """One point as a Series, and rows of points as a DataFrame. Traced entries stay traced."""
    if labels is None:
        return x
    pandas, index = sys.modules["pandas"], list(labels)
    if not is_traced(x):
        x = np.asarray(x)
        return pandas.Series(x, index) if x.ndim == 1 else pandas.DataFrame(x, columns=index)
    entries = np.empty(len(index), object)
    for i in range(len(index)):
        entries[i] = x[..., i]
    return pandas.Series(entries, index, object)
