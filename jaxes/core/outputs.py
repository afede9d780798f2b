"""What an objective returns: its value and, with `has_aux=True`, its side results.

The side results, called *aux*, are a pytree of numbers. A run keeps them as one flat vector.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.space.foreign import native
from jaxes.space.layout import Layout
from jaxes.utils.pytree import AnyArray, ArrayModule, PyTree, is_array, is_traced
from jaxes.utils.values import unmasked


class Outputs(NamedTuple):
    """The results of evaluating some rows. A field that does not apply to the run is None.

    Attributes:
        values: The objective's value for each row.
        aux: The side results of each row, as a flat vector.
        g: The values of `aux_constraints` for those side results.
        skipped: Which rows `keep_feasible` kept from the objective.
        recalled: Which rows stand for no evaluation, because the run remembers their values.
    """

    values: AnyArray
    aux: AnyArray = None
    g: AnyArray = None
    skipped: AnyArray = None
    recalled: AnyArray = None


def pair(returned: Any) -> tuple[Any, PyTree]:
    """Split what an objective with `has_aux=True` has returned into its value and its aux."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            "With has_aux=True the objective must return a pair (value, aux), but returned "
            f"{type(returned).__name__}."
        )
    return returned[0], returned[1]


def is_integer(leaf: Any) -> bool:
    """Return whether a leaf of aux has an integer type.

    NumPy gives the dtype object to a Python int of over 64 bits, so that dtype counts too.
    """
    return leaf.dtype.kind in "iuO" if is_array(leaf) else isinstance(leaf, numbers.Integral)


def largest_exact(dtype: Any) -> int:
    """Return the magnitude up to which floats of this dtype hold every integer."""
    return 2 ** (jnp.finfo(dtype).nmant + 1)


def too_large(name: str, dtype: Any) -> ValueError:
    """Return the error for the leaf `name` of aux, whose integers `dtype` would round."""
    return ValueError(
        f"aux{name} holds an integer that is too large to keep exactly. Side results are kept as "
        f"{np.dtype(dtype)}, like x0, which is exact below {largest_exact(dtype):,}. Split the "
        "integer into smaller ones with divmod, or return it as a float if it may be rounded."
    )


def as_arrays(aux: PyTree) -> PyTree:
    """Turn the leaves of `aux` into arrays, and refuse any that is not made of real numbers.

    A leaf that is not traced is copied, since the objective may use its array again.
    """

    def as_array(path: tuple, leaf: Any) -> AnyArray:
        leaf = unmasked(leaf)
        dtype = leaf.dtype if is_array(leaf) else float if isinstance(leaf, numbers.Real) else str
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            raise TypeError(
                f"aux must be a pytree of real numbers, but aux{jax.tree_util.keystr(path)} is "
                f"{leaf!r}. Give a code in the place of a text."
            )
        return leaf if is_traced(leaf) else np.array(leaf, None if is_integer(leaf) else float)

    return jax.tree.map_with_path(as_array, native(aux))


def flattened(aux: PyTree, dtype: Any, rows: tuple[int, ...] = ()) -> tuple[Layout, AnyArray]:
    """Flatten the side results of each evaluation into a vector.

    Args:
        aux: The side results, as `as_arrays` returns them.
        dtype: The dtype of the vectors.
        rows: The leading shape of every leaf, if `aux` belongs to several evaluations.

    Returns:
        The layout of one evaluation's aux, and the vectors, with the leading shape `rows`.
    """
    leaves, treedef = jax.tree.flatten(aux)
    for path, leaf in jax.tree.leaves_with_path(aux):
        if is_integer(leaf) and not is_traced(leaf) and np.any(abs(leaf) > largest_exact(dtype)):
            raise too_large(jax.tree_util.keystr(path), dtype)
        if leaf.shape[: len(rows)] != rows:
            raise ValueError(
                f"For {rows[0]} points at a time, each leaf of aux needs a leading axis of "
                f"{rows[0]}, but one has shape {leaf.shape}."
            )
    shapes = tuple(leaf.shape[len(rows) :] for leaf in leaves)
    xp: ArrayModule = jnp if is_traced(leaves) else np
    with np.errstate(over="ignore"):
        parts = [
            leaf.reshape(*rows, np.prod(shape, dtype=int))
            for leaf, shape in zip(leaves, shapes, strict=True)
        ]
        # The empty first part lets an aux without leaves be concatenated too.
        flat = xp.concatenate([part.astype(dtype) for part in [np.zeros((*rows, 0)), *parts]], -1)
    return Layout(treedef, shapes, (np.dtype(dtype),) * len(leaves)), flat
