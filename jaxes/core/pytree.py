"""Frozen dataclasses that are pytrees, and helpers that work on any pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
PyTree = Any
# A number that may be traced: a Python scalar, or a JAX or NumPy array.
Scalar = Any


def static(default: Any = dataclasses.MISSING, *, when: Callable[[Any], bool] | None = None) -> Any:
    """A field that fixes a shape or a code path, always or `when(instance)` holds."""
    return dataclasses.field(default=default, metadata={"static": when is None, "when": when})


def optional() -> Any:
    """A field that is no part of the pytree while it is None, as in the states of old files."""
    return dataclasses.field(default=None, metadata={"optional": True})


def is_static(instance: Any, field: dataclasses.Field) -> bool:
    if field.metadata.get("optional"):
        return getattr(instance, field.name) is None
    when = field.metadata.get("when")
    return bool(when(instance) if when else field.metadata.get("static"))


@dataclass_transform(frozen_default=True)
def frozen(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    cls = dataclasses.dataclass(frozen=True, repr="__repr__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    every, marked = tuple(f.name for f in fields), [f for f in fields if f.metadata]

    # The class is part of the static data: `register_dataclass` makes structures that compare equal
    # when only the class differs, and a cache then runs one noise model in place of another.
    def flatten(self: T) -> tuple[list, tuple]:
        fixed = tuple((f.name, getattr(self, f.name)) for f in marked if is_static(self, f))
        names = tuple(name for name in every if name not in dict(fixed)) if fixed else every
        return [getattr(self, name) for name in names], (cls, fixed, names)

    def flatten_with_keys(self: T) -> tuple[list, tuple]:
        leaves, aux = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, aux[2]), leaves, strict=True)), aux

    def unflatten(aux: tuple, leaves: Any) -> T:
        return cls(**dict(aux[1]), **dict(zip(aux[2], leaves, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def select(condition: Scalar, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. The result has the dtypes of `if_false`."""

    def pick(a: Any, b: Any) -> Any:
        return b if a is b else jnp.where(condition, jnp.asarray(a, jnp.result_type(b)), b)

    return jax.tree.map(pick, if_true, if_false)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic)


def num_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
