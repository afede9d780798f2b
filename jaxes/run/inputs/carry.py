"""Reads `carry` and `update_carry`, and checks what the latter returns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.space.foreign import native
from jaxes.space.layout import Layout
from jaxes.utils.pytree import AnyArray, ArrayModule, PyTree, is_traced


def read_carry(carry: PyTree, update_carry: Any) -> PyTree:
    """Check the two arguments, and return the carry as a pytree of arrays, or None."""
    if update_carry is not None and not callable(update_carry):
        raise TypeError("update_carry must be a function of (carry, mean_aux).")
    if carry is None and update_carry is not None:
        raise ValueError("update_carry needs a first value to update: pass carry too.")

    def as_array(path: tuple, leaf: Any) -> AnyArray:
        xp: ArrayModule = jnp if is_traced(leaf) else np
        dtype = getattr(leaf, "dtype", None) or np.asarray(leaf).dtype
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.number, bool)):
            raise TypeError(
                f"carry must be a pytree of numbers, but carry{jax.tree_util.keystr(path)} is "
                f"{leaf!r}. Pass what never changes in args."
            )
        return xp.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))

    return jax.tree.map_with_path(as_array, native(carry))


@dataclasses.dataclass(frozen=True)
class CarryUpdate:
    """The user's `update_carry`, as a function of the carry's leaves and of the flat mean aux.

    Attributes:
        fn: The user's function.
        treedef: The structure of the carry.
    """

    fn: Callable
    treedef: Any

    def __call__(self, leaves: Sequence, mean_aux: AnyArray, aux: Layout | None) -> list:
        """Return the new leaves, in the dtypes of the old ones. `aux` is the layout of the aux."""
        old = jax.tree.unflatten(self.treedef, leaves)
        new = native(self.fn(old, aux and aux.unflatten(mean_aux)))
        if jax.tree.structure(new) != self.treedef:
            raise TypeError(
                f"update_carry must return a pytree like carry, {self.treedef}, but returned "
                f"{jax.tree.structure(new)}."
            )
        return jax.tree.leaves(jax.tree.map_with_path(_like_old, old, new))


def _like_old(path: tuple, old: AnyArray, new: Any) -> AnyArray:
    """Give a new leaf the old one's dtype, unless that would cut off a fraction or hide a shape."""
    xp: ArrayModule = jnp if is_traced((old, new)) else np
    new = xp.asarray(new)
    is_cut = jnp.issubdtype(new.dtype, jnp.inexact) and not jnp.issubdtype(old.dtype, jnp.inexact)
    if new.shape != old.shape or is_cut:
        raise TypeError(
            f"carry{jax.tree_util.keystr(path)} is {old.dtype} of shape {old.shape}, but "
            f"update_carry made it {new.dtype} of shape {new.shape}. Give the first carry its "
            "final shapes, and write 0.0 for a float."
        )
    return new.astype(old.dtype)
