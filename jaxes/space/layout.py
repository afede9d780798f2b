"""The map between a user's pytree of parameters and one flat vector."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.foreign import in_order, labelled, labels_of, native
from jaxes.utils.pytree import PyTree, is_array, is_traced
from jaxes.utils.values import unmasked

Shapes = tuple[tuple[int, ...], ...]


def spans(shapes: Shapes) -> Iterator[slice]:
    """Where each leaf lies in the flat vector."""
    start = 0
    for size in map(math.prod, shapes):
        yield slice(start, start + size)
        start += size


def is_plain_list(tree: Any) -> bool:
    """Whether `tree` is a list or tuple of scalars, or of such lists of equal length."""
    if type(tree) not in (list, tuple) or not tree:
        return False
    if all(isinstance(item, numbers.Real) for item in tree):
        return True
    return all(map(is_plain_list, tree)) and len({np.shape(item) for item in tree}) == 1


def _is_parameter(leaf: Any) -> bool:
    return not isinstance(leaf, bool) and (is_array(leaf) or isinstance(leaf, numbers.Number))


def _own_dtype(leaf: Any) -> Any:
    """The floating dtype that a leaf insists on; None for Python numbers and integers."""
    return (
        jnp.result_type(leaf)
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        else None
    )


def _classes(treedef: Any) -> tuple[type, ...]:
    node = treedef.node_data()
    below = (kind for child in treedef.children() for kind in _classes(child))
    return () if node is None else (node[0], *below)


def _filled(part: Any, missing: float) -> Any:
    """NumPy would read None as NaN."""
    if isinstance(part, list | tuple) or getattr(part, "dtype", None) == np.dtype(object):
        return [_filled(item, missing) for item in part]
    return missing if part is None else part


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of x0. Leaves such as functions ride along unchanged."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    constants: tuple[tuple[int, Any], ...] = ()  # (position among the leaves, value)
    labels: tuple | None = None  # of a pandas Series
    # The structures of two dataclasses can compare equal, and a cache then gives one for the other.
    classes: tuple[type, ...] = dataclasses.field(init=False, default=())

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", _classes(self.treedef))

    @staticmethod
    def of(x0: PyTree) -> "Layout":
        labels, x0 = labels_of(x0), native(x0)
        leaves, treedef = jax.tree.flatten(np.asarray(x0, float) if is_plain_list(x0) else x0)
        parameters = list(filter(_is_parameter, leaves))
        constants = tuple((i, leaf) for i, leaf in enumerate(leaves) if not _is_parameter(leaf))
        unusable = [leaf for _, leaf in constants if not (callable(leaf) or isinstance(leaf, bool))]
        unusable += [
            leaf
            for leaf in parameters
            if jax.dtypes.issubdtype(
                dtype := getattr(leaf, "dtype", type(leaf)), jax.dtypes.extended
            )
            or not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer))
        ]
        if unusable or not sum(map(np.size, parameters)):
            found = f"holds {unusable[0]!r}" if unusable else "holds none"
            plain = any(map(dataclasses.is_dataclass, unusable))
            mend = " Decorate its class with jax.tree_util.register_dataclass." if plain else ""
            raise TypeError(f"x0 must be an array or a pytree of real numbers, but {found}.{mend}")
        own = [_own_dtype(leaf) for leaf in parameters]
        given = [dtype for dtype in own if dtype is not None]
        wide = np.dtype(np.float64) in given if given else jnp.result_type(float) == np.float64
        default = np.dtype(np.float64 if wide else np.float32)
        dtypes = tuple(default if dtype is None else dtype for dtype in own)
        return Layout(treedef, tuple(map(np.shape, parameters)), dtypes, constants, labels)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the search: float64 if any leaf has it, else float32."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    def leaves(self, tree: PyTree, name: str, missing: float = np.nan) -> list:
        """Broadcast a scalar or a pytree like x0 to the shapes of the parameters."""
        tree = native(in_order(tree, self.labels, name))
        if isinstance(tree, numbers.Real) or getattr(tree, "shape", None) == ():
            parts = [tree] * len(self.shapes)
        else:
            try:
                parts = self.treedef.flatten_up_to(tree)
            except ValueError as error:
                raise ValueError(
                    f"{name} must be a scalar or have the structure of x0, {self.treedef}. "
                    "A dict must name every key."
                ) from error
            skipped = dict(self.constants)
            parts = [part for i, part in enumerate(parts) if i not in skipped]
        parts = [_filled(unmasked(part), missing) for part in parts]
        xp: Any = jnp if is_traced(parts) else np
        try:
            arrays = [xp.asarray(part, self.dtype if xp is jnp else float) for part in parts]
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold numbers, but is {tree!r}.") from error
        for array, shape in zip(arrays, self.shapes, strict=True):
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name} has shape {array.shape} where x0 has shape {shape}. "
                    "Give a scalar, or one value for each coordinate."
                )
        return [xp.broadcast_to(a, shape) for a, shape in zip(arrays, self.shapes, strict=True)]

    def flatten(self, tree: PyTree, name: str = "x") -> Any:
        """One vector in the search's dtype; in NumPy unless `tree` is traced."""
        parts = self.leaves(tree, name)
        xp: Any = jnp if is_traced(parts) else np
        with np.errstate(over="ignore"):
            return xp.concatenate([part.reshape(-1) for part in parts]).astype(self.dtype)

    def split(self, flat: Any, copy: bool = True) -> list[Array]:
        """The parameter leaves of `flat`, whose leading axes are kept."""
        parts = []
        for span, shape, dtype in zip(spans(self.shapes), self.shapes, self.dtypes, strict=True):
            part = flat[..., span].reshape(flat.shape[:-1] + shape)
            parts.append(part.astype(dtype) if copy or part.dtype != dtype else part)
        return parts

    def unflatten(self, flat: Any, *, constants: bool = True, copy: bool = True) -> PyTree:
        """A pytree like x0. Without `constants` those leaves are None, which jit accepts."""
        return self.assembled(self.split(flat, copy), constants)

    def assembled(self, parameters: list, constants: bool = True) -> PyTree:
        """The same from its leaves."""
        pairs = zip(parameters, self.dtypes, strict=True)
        leaves: list = [leaf if leaf.dtype == own else leaf.astype(own) for leaf, own in pairs]
        for position, value in self.constants:
            leaves.insert(position, value if constants else None)
        return jax.tree.unflatten(self.treedef, leaves)

    def as_given(self, flat: Any) -> PyTree:
        """`unflatten`, with the labels that x0 had."""
        return labelled(self.unflatten(flat), self.labels)

    def coordinate_name(self, index: int) -> str:
        """How a user would spell one coordinate, such as x['mass'][2]."""
        if self.labels is not None:
            return f"x[{self.labels[index]!r}]"
        tree = self.unflatten(np.zeros(self.size), constants=False)
        for path, leaf in jax.tree.leaves_with_path(tree):
            if index < leaf.size:
                place = [int(i) for i in np.unravel_index(index, leaf.shape)]
                return f"x{jax.tree_util.keystr(path)}{place or ''}"
            index -= leaf.size
        raise IndexError(index)
