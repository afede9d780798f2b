"""What an objective says beside its value: *aux*, a pytree of numbers, kept as one vector."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.space.foreign import native
from jaxes.space.layout import Layout
from jaxes.utils.pytree import PyTree, is_array, is_traced
from jaxes.utils.values import unmasked


class Outputs(NamedTuple):
    """Of some rows."""

    values: Any
    aux: Any = None
    g: Any = None  # what `aux_constraints` make of it
    skipped: Any = None  # the rows that `keep_feasible` kept from the objective
    recalled: Any = None  # the rows whose values the run remembers, which stand for no evaluation


def pair(returned: Any) -> tuple[Any, PyTree]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            "With has_aux=True the objective must return a pair (value, aux), but returned "
            f"{type(returned).__name__}."
        )
    return returned[0], returned[1]


def as_arrays(aux: PyTree) -> PyTree:
    """Concrete leaves are copied, since the objective may use its arrays again."""

    def as_array(path: tuple, leaf: Any) -> Any:
        leaf = unmasked(leaf)
        dtype = leaf.dtype if is_array(leaf) else float if isinstance(leaf, numbers.Real) else str
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            raise TypeError(
                f"aux must be a pytree of real numbers, but aux{jax.tree_util.keystr(path)} is "
                f"{leaf!r}. Give a code in the place of a text."
            )
        return leaf if is_traced(leaf) else np.array(leaf, float)

    return jax.tree.map_with_path(as_array, native(aux))


def flattened(aux: PyTree, dtype: Any, rows: tuple[int, ...] = ()) -> tuple[Layout, Any]:
    """The layout of one evaluation's `as_arrays(aux)`, and a vector for each of `rows`."""
    leaves, treedef = jax.tree.flatten(aux)
    for leaf in leaves:
        if leaf.shape[: len(rows)] != rows:
            raise ValueError(
                f"For {rows[0]} points at a time, each leaf of aux needs a leading axis of "
                f"{rows[0]}, but one has shape {leaf.shape}."
            )
    shapes = tuple(leaf.shape[len(rows) :] for leaf in leaves)
    xp: Any = jnp if is_traced(leaves) else np
    with np.errstate(over="ignore"):
        parts = [
            leaf.reshape(*rows, np.prod(s, dtype=int))
            for leaf, s in zip(leaves, shapes, strict=True)
        ]
        flat = xp.concatenate([part.astype(dtype) for part in [np.zeros((*rows, 0)), *parts]], -1)
    return Layout(treedef, shapes, (np.dtype(dtype),) * len(leaves)), flat
