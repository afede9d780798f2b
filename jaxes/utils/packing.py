"""Packs a pytree into one vector for each dtype.

A call of compiled code takes time for each array that goes in or out, so few arrays are faster.
"""

import dataclasses
import math
from typing import Any

import jax

from jaxes.utils.pytree import AnyArray, ArrayModule, PyTree

# The vectors of a packed pytree, by the name of their dtype.
Packed = dict[str, AnyArray]


@dataclasses.dataclass(frozen=True)
class Packing:
    """The description of a pytree that is needed to pack it and to unpack it again.

    Attributes:
        treedef: The pytree's structure.
        shapes: The shape of each leaf.
        dtypes: The name of each leaf's dtype.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]

    @staticmethod
    def of(tree: PyTree) -> "Packing":
        """Return the packing for pytrees with the structure, shapes and dtypes of `tree`."""
        leaves, treedef = jax.tree.flatten(tree)
        return Packing(
            treedef=treedef,
            shapes=tuple(leaf.shape for leaf in leaves),
            dtypes=tuple(leaf.dtype.name for leaf in leaves),
        )

    def pack(self, tree: PyTree, xp: ArrayModule) -> Packed:
        """Concatenate the leaves of each dtype, with `xp` as NumPy or `jax.numpy`."""
        groups: dict[str, list] = {dtype: [] for dtype in self.dtypes}
        for leaf, dtype in zip(jax.tree.leaves(tree), self.dtypes, strict=True):
            groups[dtype].append(xp.ravel(leaf))
        return {dtype: xp.concatenate(group) for dtype, group in groups.items()}

    def unpack(self, packed: Packed) -> PyTree:
        """Return the pytree that `pack` turned into these vectors."""
        used = dict.fromkeys(packed, 0)
        leaves = []
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            start = used[dtype]
            used[dtype] = start + math.prod(shape)
            leaves.append(packed[dtype][start : used[dtype]].reshape(shape))
        return jax.tree.unflatten(self.treedef, leaves)
