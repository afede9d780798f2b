"""A search that models the objective and the constraints apart, and so needs no penalty."""

import abc
from typing import Any, Self

import jax
from jax import Array

from jaxes.core.search import leaf_shapes, with_shapes


class ModelsConstraints(abc.ABC):
    """Once it has room for the constraints, `Trial.unpenalised` brings it their values."""

    @property
    @abc.abstractmethod
    def num_modelled(self) -> int: ...

    @abc.abstractmethod
    def modelling(self, count: int) -> Self:
        """A new search, with room for so many constraints."""

    @abc.abstractmethod
    def with_warm_constraints(self, points: Array, values: Array, g: Array) -> Self:
        """With their values at the points of its warm start."""


def num_modelled(search: Any) -> int:
    return search.num_modelled if isinstance(search, ModelsConstraints) else 0


def with_room_for_constraints(tree: Any, count: int) -> Any:
    """Each new search in `tree` that can, gets room for so many constraints."""

    def can(node: Any) -> bool:
        return isinstance(node, ModelsConstraints)

    return jax.tree.map(
        lambda node: node.modelling(count) if can(node) else node, tree, is_leaf=can
    )


def shaped_like(search: Any, new: Any) -> Any:
    return with_room_for_constraints(with_shapes(new, leaf_shapes(search)), num_modelled(search))
