"""Frozen dataclasses that are pytrees, and helpers that work on any pytree.

A *static* field belongs to the pytree's structure and not to its leaves. It is never traced, and a
new value of it causes a new compilation.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
# Any nesting of containers that JAX can flatten.
PyTree = Any
# A number that may be traced: a Python scalar, or a JAX or NumPy array.
Scalar = Any
# An array that is JAX's in compiled code, and NumPy's on the host.
AnyArray = Any
# `numpy` or `jax.numpy`, for code that serves both.
ArrayModule = Any
# Matches the text of an annotation that names a float or an array, which may be optional.
_FLOAT_OR_ARRAY = re.compile(
    r"(?:(?:typing\.)?Optional\[)?(?:[\w.]*\.)?(?:float|Array|ndarray)(?:\]| \| None)?"
)


def static(default: Any = dataclasses.MISSING, *, when: Callable[[Any], bool] | None = None) -> Any:
    """Declare a static field, for a value that fixes a shape or a code path.

    With `when`, the field is static only in the instances for which `when(instance)` holds.
    """
    return dataclasses.field(default=default, metadata={"static": when is None, "when": when})


def optional() -> Any:
    """Declare a field that defaults to None, and is no child of the pytree while it is None."""
    return dataclasses.field(default=None, metadata={"optional": True})


class StaticUnlessFloat:
    """Marks a dataclass whose fields are static, except those annotated as a float or an array."""


def is_static(instance: Any, field: dataclasses.Field) -> bool:
    """Return whether `field` is static in this instance of a dataclass."""
    if field.metadata.get("optional"):
        return getattr(instance, field.name) is None
    if isinstance(instance, StaticUnlessFloat) and "static" not in field.metadata:
        annotation = field.type.__name__ if type(field.type) is type else str(field.type)
        return not (field.init and _FLOAT_OR_ARRAY.fullmatch(annotation))
    when = field.metadata.get("when")
    return bool(when(instance) if when else field.metadata.get("static"))


@dataclass_transform(frozen_default=True)
def frozen(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    return register(dataclasses.dataclass(frozen=True, repr="__repr__" not in vars(cls))(cls))


def register(cls: Any) -> Any:
    """Register the dataclass `cls` as a pytree whose children are its non-static fields."""
    fields = {field.name: field for field in dataclasses.fields(cls) if field.init}
    static_by_annotation = issubclass(cls, StaticUnlessFloat)
    all_names = tuple(fields)
    may_be_static = [f for f in fields.values() if f.metadata or static_by_annotation]

    # The static data are (the class, the static fields, the names of the children). They include
    # the class because JAX's `register_dataclass` makes structures that compare equal when only the
    # class differs. A cache would then run, for example, one noise model in place of another.
    def flatten(self: Any) -> tuple[list, tuple]:
        static_values = {f.name: getattr(self, f.name) for f in may_be_static if is_static(self, f)}
        names = (
            tuple(name for name in all_names if name not in static_values)
            if static_values
            else all_names
        )
        return [getattr(self, name) for name in names], (cls, tuple(static_values.items()), names)

    def flatten_with_keys(self: Any) -> tuple[list, tuple]:
        leaves, aux = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, aux[2]), leaves, strict=True)), aux

    def unflatten(aux: tuple, leaves: Any) -> Any:
        return cls(**dict(aux[1]), **dict(zip(aux[2], leaves, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


class Fields(dict):
    """A dict whose entries can also be read as attributes. Each subclass is a pytree."""

    def __init_subclass__(cls) -> None:
        def flatten(self: dict) -> tuple[list, tuple]:
            names = tuple(sorted(self))
            return [(jax.tree_util.DictKey(name), self[name]) for name in names], (cls, names)

        jax.tree_util.register_pytree_with_keys(
            cls, flatten, lambda aux, leaves: cls(zip(aux[1], leaves, strict=True))
        )

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def entry_name(path: tuple) -> str:
    """Return the name under which a file stores the leaf at `path`, such as "search/mean"."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


def named(tree: PyTree) -> dict[str, Any]:
    """Return the leaves of `tree`, by the names that they have in a file."""
    return {entry_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def filled(like: T, arrays: dict[str, Any]) -> T:
    """Put `arrays` into the structure of `like`. This is the inverse of `named`.

    The arrays must have exactly the names, shapes and dtypes of the leaves of `like`.
    """
    wanted, stored = ({k: (a.shape, a.dtype) for k, a in d.items()} for d in (named(like), arrays))
    for name in sorted(wanted.keys() | stored.keys()):
        if wanted.get(name) != stored.get(name):
            raise ValueError(
                f"The stored state's {name} is {stored.get(name, 'missing')}, but this strategy's "
                f"is {wanted.get(name, 'missing')}. Pass the strategy that made it."
            )
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])


def select(condition: Scalar, if_true: T, if_false: T) -> T:
    """Apply `jnp.where` to two pytrees, leaf by leaf. The result has the dtypes of `if_false`."""
    if is_traced(condition):
        condition = _computed_once(condition)

    def pick(a: Scalar, b: Scalar) -> Scalar:
        return b if a is b else jnp.where(condition, jnp.asarray(a, jnp.result_type(b)), b)

    return jax.tree.map(pick, if_true, if_false)


def _computed_once(condition: Scalar) -> Scalar:
    """Return the same condition, in a form that XLA's compiler for the CPU does not duplicate.

    XLA copies cheap operations into every kernel that reads their result. A run's decisions take
    hundreds of those, and would be compiled and computed again for each leaf that is selected. It
    copies no operation that it deems expensive, such as a square root, and nothing before that.
    """
    return jnp.sqrt(jnp.float32(condition)) > 0


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf of `tree` is a tracer, whose value Python cannot read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def within_trace(tree: PyTree) -> bool:
    """Return whether `tree` is traced or the caller is under jit, where new arrays are traced."""
    return is_traced((tree, jax.lax.iota("int32", 1)))


def is_array(value: Any) -> bool:
    """Return whether `value` is a JAX array, a NumPy array or a NumPy scalar."""
    return isinstance(value, jax.Array | np.ndarray | np.generic)


def num_bytes(tree: PyTree) -> int:
    """Return the total size in bytes of the arrays in `tree`."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
