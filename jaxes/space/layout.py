"""The map between the user's pytree of parameters and one flat vector.

A leaf of x0 is a *parameter* if it is a number or an array. Functions and Python booleans are
*constants*, which are not searched.
"""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.flax_models import require_weights_alone
from jaxes.space.foreign import in_order, labelled, labels_of, native
from jaxes.utils.pytree import AnyArray, ArrayModule, PyTree, is_array, is_traced
from jaxes.utils.values import unmasked

# The shape of each parameter leaf.
Shapes = tuple[tuple[int, ...], ...]
# An x of more numbers is a *large model*. Its runs keep as few arrays of its size as they can.
LARGE_MODEL = 2**20


def spans(shapes: Shapes) -> Iterator[slice]:
    """Yield the slice of the flat vector that each leaf takes up."""
    start = 0
    for size in map(math.prod, shapes):
        yield slice(start, start + size)
        start += size


def is_plain_list(tree: Any) -> bool:
    """Return whether `tree` is a list or tuple of scalars, or of such lists of equal length."""
    if type(tree) not in (list, tuple) or not tree:
        return False
    if all(isinstance(item, numbers.Real) for item in tree):
        return True
    return all(map(is_plain_list, tree)) and len({np.shape(item) for item in tree}) == 1


def is_scalar(tree: Any) -> bool:
    """Return whether `tree` is one number, which then stands for every coordinate."""
    return isinstance(tree, numbers.Real) or getattr(tree, "shape", None) == ()


def _is_parameter(leaf: Any) -> bool:
    return not isinstance(leaf, bool) and (is_array(leaf) or isinstance(leaf, numbers.Number))


def _floating_dtype(leaf: Any) -> Any:
    """Return a leaf's floating dtype, or None for Python numbers and integers, which have none."""
    return (
        jnp.result_type(leaf)
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        else None
    )


def _classes(treedef: Any) -> tuple[type, ...]:
    """Return the class of every container in a pytree's structure."""
    node = treedef.node_data()
    descendants = (kind for child in treedef.children() for kind in _classes(child))
    return () if node is None else (node[0], *descendants)


def _filled(part: Any, missing: float) -> Any:
    """Replace each None in `part` by `missing`. NumPy would read None as NaN."""
    if isinstance(part, list | tuple) or getattr(part, "dtype", None) == np.dtype(object):
        return [_filled(item, missing) for item in part]
    return missing if part is None else part


def _completed(given: PyTree, defaults: PyTree, name: str) -> PyTree:
    """Return `defaults` with the parts that are `given`. A scalar stands for a whole subtree."""
    if isinstance(given, dict) and isinstance(defaults, dict):
        for key, part in given.items():
            if key not in defaults:
                raise ValueError(f"{name} names {key!r}, but x0 has {list(defaults)} there.")
            defaults[key] = _completed(part, defaults[key], f"{name}[{key!r}]")
        return defaults
    if type(given) is type(defaults) in (list, tuple) and len(given) == len(defaults):
        return type(given)(_completed(*pair, name) for pair in zip(given, defaults, strict=True))
    if is_scalar(given) or given is None:
        return jax.tree.map(lambda _: given, defaults)
    return given


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of x0, with which points are flattened and rebuilt.

    Attributes:
        treedef: The structure of x0.
        shapes: The shape of each parameter leaf.
        dtypes: The dtype in which the objective receives each parameter leaf.
        constants: The position among the leaves, and the value, of each leaf that is no parameter.
            Every point gets these unchanged.
        labels: The index of x0, if it is a pandas Series.
        classes: The classes of x0's containers. The structures of two different dataclasses can
            compare equal, and without this field a cache would give one for the other.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    constants: tuple[tuple[int, Any], ...] = ()
    labels: tuple | None = None
    classes: tuple[type, ...] = dataclasses.field(init=False, default=())

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", _classes(self.treedef))

    @staticmethod
    def of(x0: PyTree) -> "Layout":
        """Return the layout of `x0`. A plain list of numbers counts as one array."""
        require_weights_alone(x0)
        labels = labels_of(x0)
        x0 = native(x0)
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
            problem = f"holds {unusable[0]!r}" if unusable else "holds none"
            has_dataclass = any(map(dataclasses.is_dataclass, unusable))
            advice = (
                " Decorate its class with jax.tree_util.register_dataclass."
                if has_dataclass
                else ""
            )
            raise TypeError(
                f"x0 must be an array or a pytree of real numbers, but {problem}.{advice}"
            )
        # A leaf without a floating dtype follows the other leaves, or else JAX's default.
        leaf_dtypes = [_floating_dtype(leaf) for leaf in parameters]
        given = [dtype for dtype in leaf_dtypes if dtype is not None]
        is_double = np.dtype(np.float64) in given if given else jnp.result_type(float) == np.float64
        default = np.dtype(np.float64 if is_double else np.float32)
        dtypes = tuple(default if dtype is None else dtype for dtype in leaf_dtypes)
        return Layout(treedef, tuple(map(np.shape, parameters)), dtypes, constants, labels)

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the search: float64 if any leaf has it, else float32."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    def completed(self, tree: PyTree, default: Any, name: str) -> PyTree:
        """Return the option `tree`, with `default` for each entry of x0 that its dicts leave out.

        `name` is the option's name, for the error about an entry that x0 lacks.
        """
        if self.labels is not None and isinstance(tree, dict):
            return _completed(tree, dict.fromkeys(self.labels, default), name)
        if not any(issubclass(kind, dict) for kind in self.classes):
            return tree
        return _completed(tree, self.treedef.unflatten([default] * self.treedef.num_leaves), name)

    def leaves(self, tree: PyTree, name: str, missing: float = np.nan, dtype: Any = float) -> list:
        """Broadcast a scalar or a pytree like x0 to the shapes of the parameter leaves.

        Args:
            tree: A scalar, or a pytree with a scalar or a whole array for each leaf of x0.
            name: What errors call the argument.
            missing: The number that an entry of None stands for.
            dtype: The dtype of the arrays, unless `tree` is traced.

        Returns:
            An array for each parameter leaf. They are NumPy's, unless `tree` is traced.
        """
        tree = native(in_order(tree, self.labels, name))
        if is_scalar(tree):
            parts = [tree] * len(self.shapes)
        else:
            try:
                parts = self.treedef.flatten_up_to(tree)
            except ValueError as error:
                raise ValueError(
                    f"{name} must be a scalar or have the structure of x0, {self.treedef}."
                ) from error
            skipped = dict(self.constants)
            parts = [part for i, part in enumerate(parts) if i not in skipped]
        parts = [_filled(unmasked(part), missing) for part in parts]
        xp: ArrayModule = jnp if is_traced(parts) else np
        try:
            arrays = [xp.asarray(part, self.dtype if xp is jnp else dtype) for part in parts]
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold numbers, but is {tree!r}.") from error
        for array, shape in zip(arrays, self.shapes, strict=True):
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name} has shape {array.shape} where x0 has shape {shape}. "
                    "Give a scalar, or one value for each coordinate."
                )
        return [xp.broadcast_to(a, shape) for a, shape in zip(arrays, self.shapes, strict=True)]

    def flatten(self, tree: PyTree, name: str = "x") -> AnyArray:
        """Return `tree` as one vector in the search's dtype, in NumPy unless it is traced."""
        with np.errstate(over="ignore"):
            parts = self.leaves(tree, name, dtype=self.dtype)
        xp: ArrayModule = jnp if is_traced(parts) else np
        return xp.concatenate([part.reshape(-1) for part in parts])

    def step_sizes(self, sigma0: PyTree) -> AnyArray:
        """Return `sigma0` as one vector. An entry that a dict leaves out gets the default, 1."""
        return self.flatten(self.completed(sigma0, 1.0, "sigma0"), "sigma0")

    def split(self, flat: AnyArray, copy: bool = True) -> list[Array]:
        """Cut `flat` into the parameter leaves, and keep its leading axes.

        Without `copy`, a leaf that has the right dtype already may be a view of `flat`.
        """
        parts = []
        for span, shape, dtype in zip(spans(self.shapes), self.shapes, self.dtypes, strict=True):
            part = flat[..., span].reshape(flat.shape[:-1] + shape)
            parts.append(part.astype(dtype) if copy or part.dtype != dtype else part)
        return parts

    def unflatten(self, flat: AnyArray, *, constants: bool = True, copy: bool = True) -> PyTree:
        """Return `flat` as a pytree like x0.

        Without `constants`, the constant leaves are None, so that jit accepts the result. `copy` is
        as in `split`.
        """
        return self.assembled(self.split(flat, copy), constants)

    def assembled(self, parameters: list, constants: bool = True) -> PyTree:
        """Return a pytree like x0 with these parameter leaves. See `unflatten` for `constants`."""
        pairs = zip(parameters, self.dtypes, strict=True)
        leaves: list = [
            leaf if leaf.dtype == dtype else leaf.astype(dtype) for leaf, dtype in pairs
        ]
        for position, value in self.constants:
            leaves.insert(position, value if constants else None)
        return jax.tree.unflatten(self.treedef, leaves)

    def as_given(self, flat: AnyArray) -> PyTree:
        """Return `flat` as a pytree like x0, with the labels of x0 if it had any."""
        return labelled(self.unflatten(flat), self.labels)

    def coordinate_name(self, index: int) -> str:
        """Return how a user would spell one coordinate of the flat vector, such as x['mass'][2]."""
        if self.labels is not None:
            return f"x[{self.labels[index]!r}]"
        tree = self.unflatten(np.zeros(self.size), constants=False)
        for path, leaf in jax.tree.leaves_with_path(tree):
            if index < leaf.size:
                subscripts = [int(i) for i in np.unravel_index(index, leaf.shape)]
                return f"x{jax.tree_util.keystr(path)}{subscripts or ''}"
            index -= leaf.size
        raise IndexError(index)
