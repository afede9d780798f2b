"""Supports a search that models the objective and the constraints apart, and needs no penalty."""

import abc
from typing import Self

import jax
from jax import Array

from jaxes.core.search import Search, leaf_shapes, with_shapes
from jaxes.utils.pytree import PyTree


class ModelsConstraints(abc.ABC):
    """A search that can keep its own model of each constraint.

    An algorithm starts its search without knowing of constraints, so `modelling` makes room for
    them afterwards. From then on, `Trial.unpenalised` brings their values in each round.
    """

    @property
    @abc.abstractmethod
    def num_modelled(self) -> int:
        """The number of constraints that the search has room for."""

    @abc.abstractmethod
    def modelling(self, count: int) -> Self:
        """Return this search, which has only just started, with room for `count` constraints."""

    @abc.abstractmethod
    def with_warm_constraints(self, points: Array, values: Array, g: Array) -> Self:
        """Return the search with the losses `values` and the constraints `g` of warm `points`."""


def num_modelled(search: Search) -> int:
    """Return how many constraints a search models, which is 0 if it cannot model any."""
    return search.num_modelled if isinstance(search, ModelsConstraints) else 0


def with_room_for_constraints(tree: PyTree, count: int) -> PyTree:
    """Make room for `count` constraints in each new search within `tree` that can model them."""

    def can_model(node: PyTree) -> bool:
        return isinstance(node, ModelsConstraints)

    return jax.tree.map(
        lambda node: node.modelling(count) if can_model(node) else node, tree, is_leaf=can_model
    )


def shaped_like(search: Search, new: Search) -> Search:
    """Give a `new` search the leaf shapes of `search` and its room for constraints.

    The two then have the same pytree structure, so that compiled code can choose between them.
    """
    return with_room_for_constraints(with_shapes(new, leaf_shapes(search)), num_modelled(search))
