"""Frozen dataclasses that are pytrees, and helpers that work on any pytree."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
PyTree = Any
# A number that may be traced: a Python scalar, or a JAX or NumPy array.
Scalar = Any
# An array that is JAX's in compiled code, and NumPy's on the host.
AnyArray = Any
# `numpy` or `jax.numpy`, for code that serves both.
ArrayModule = Any
_NUMBERS = re.compile(
    r"(?:(?:typing\.)?Optional\[)?(?:[\w.]*\.)?(?:float|Array|ndarray)(?:\]| \| None)?"
)


def static(default: Any = dataclasses.MISSING, *, when: Callable[[Any], bool] | None = None) -> Any:
    """A field that fixes a shape or a code path, always or `when(instance)` holds."""
    return dataclasses.field(default=default, metadata={"static": when is None, "when": when})


def optional() -> Any:
    """A field that is no part of the pytree while it is None."""
    return dataclasses.field(default=None, metadata={"optional": True})


class StaticUnlessFloat:
    """A dataclass whose fields are static, except those annotated as a float or an array."""


def is_static(instance: Any, field: dataclasses.Field) -> bool:
    if field.metadata.get("optional"):
        return getattr(instance, field.name) is None
    if isinstance(instance, StaticUnlessFloat) and "static" not in field.metadata:
        annotation = field.type.__name__ if type(field.type) is type else str(field.type)
        return not (field.init and _NUMBERS.fullmatch(annotation))
    when = field.metadata.get("when")
    return bool(when(instance) if when else field.metadata.get("static"))


@dataclass_transform(frozen_default=True)
def frozen(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    return register(dataclasses.dataclass(frozen=True, repr="__repr__" not in vars(cls))(cls))


def register(cls: Any) -> Any:
    fields = {field.name: field for field in dataclasses.fields(cls) if field.init}
    by_type = issubclass(cls, StaticUnlessFloat)
    every, marked = tuple(fields), [f for f in fields.values() if f.metadata or by_type]

    # The class is part of the static data: `register_dataclass` makes structures that compare equal
    # when only the class differs, and a cache then runs one noise model in place of another.
    def flatten(self: Any) -> tuple[list, tuple]:
        fixed = {f.name: getattr(self, f.name) for f in marked if is_static(self, f)}
        names = tuple(name for name in every if name not in fixed) if fixed else every
        return [getattr(self, name) for name in names], (cls, tuple(fixed.items()), names)

    def flatten_with_keys(self: Any) -> tuple[list, tuple]:
        leaves, aux = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, aux[2]), leaves, strict=True)), aux

    def unflatten(aux: tuple, leaves: Any) -> Any:
        return cls(**dict(aux[1]), **dict(zip(aux[2], leaves, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


class Fields(dict):
    """A dict whose entries are attributes too. Each subclass is a pytree."""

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
    return jax.tree_util.keystr(path, simple=True, separator="/")


def named(tree: PyTree) -> dict[str, Any]:
    """The leaves, by their names in a file."""
    return {entry_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def filled(like: T, arrays: dict[str, Any]) -> T:
    """The `named` arrays in the structure of `like`, whose shapes and dtypes they must have."""
    wanted, found = ({k: (a.shape, a.dtype) for k, a in d.items()} for d in (named(like), arrays))
    for name in sorted(wanted.keys() | found.keys()):
        if wanted.get(name) != found.get(name):
            raise ValueError(
                f"The stored state's {name} is {found.get(name, 'missing')}, but this strategy's "
                f"is {wanted.get(name, 'missing')}. Pass the strategy that made it."
            )
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])


def select(condition: Scalar, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. The result has the dtypes of `if_false`."""

    def pick(a: Any, b: Any) -> Any:
        return b if a is b else jnp.where(condition, jnp.asarray(a, jnp.result_type(b)), b)

    return jax.tree.map(pick, if_true, if_false)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def within_trace(tree: PyTree) -> bool:
    """Whether `tree` is traced, or the caller is under jit, where all new arrays are."""
    return is_traced((tree, jax.lax.iota("int32", 1)))


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic)


def num_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
