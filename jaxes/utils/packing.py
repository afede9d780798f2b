"""A pytree as one vector for each dtype, since a compiled call costs time for each array."""

import dataclasses
import math
from typing import Any

import jax

from jaxes.utils.pytree import PyTree

Packed = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Packing:
    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]

    @staticmethod
    def of(tree: PyTree) -> "Packing":
        leaves, treedef = jax.tree.flatten(tree)
        return Packing(treedef, tuple(a.shape for a in leaves), tuple(a.dtype.name for a in leaves))

    def pack(self, tree: PyTree, xp: Any) -> Packed:
        groups: dict[str, list] = {dtype: [] for dtype in self.dtypes}
        for leaf, dtype in zip(jax.tree.leaves(tree), self.dtypes, strict=True):
            groups[dtype].append(xp.ravel(leaf))
        return {dtype: xp.concatenate(group) for dtype, group in groups.items()}

    def unpack(self, packed: Packed) -> PyTree:
        used, leaves = dict.fromkeys(packed, 0), []
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            start, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            leaves.append(packed[dtype][start : used[dtype]].reshape(shape))
        return jax.tree.unflatten(self.treedef, leaves)
