"""Points that differ from one base point by low-rank products, held without building them."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.lowrank.groups import Group, groups_of, joined
from jaxes.space.layout import Shapes, spans
from jaxes.space.points import LazyPoints
from jaxes.utils.pytree import PyTree, frozen, static


class Product(NamedTuple):
    """An a×b matrix, held as Σₖ outer(left[k], right[k]). It may have leading axes.

    Attributes:
        left: An array whose last axes have the shape (rank, a).
        right: An array whose last axes have the shape (rank, b).
    """

    left: Array
    right: Array


# The steps of a group's members. The leading axes are those of the rows and of the members. A step
# that is not low-rank is a flat array.
Steps = Product | Array


@frozen
class Factors(LazyPoints):
    """A block of flat points, each of which is `base` plus a step in every leaf of x.

    Attributes:
        base: The flat point that all rows share.
        steps: The steps of each group of leaves.
        shapes: The shapes of the leaves.
        rank: The rank of the steps.
    """

    base: Array
    steps: tuple[Steps, ...]
    shapes: Shapes = static()
    rank: int = static()

    @property
    def groups(self) -> tuple[Group, ...]:
        """The groups to which `steps` belong."""
        return groups_of(self.shapes, self.rank)

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.steps)[0])

    def __getitem__(self, rows: Any) -> Any:
        """Return an array of rows as `Factors`, or a single row as a built point."""
        steps = part_of(self.steps, rows)
        if jnp.ndim(rows):
            return replace(self, steps=steps)
        return joined(self.groups, steps, built, added_to=self.base)

    def leaves(self) -> list[tuple[Array, Steps]]:
        """Return each leaf's base and step. The steps must have no axis of rows, as under vmap."""
        steps = {
            leaf: part_of(group_steps, member)
            for group, group_steps in zip(self.groups, self.steps, strict=True)
            for member, leaf in enumerate(group.leaves)
        }
        shapes = self.shapes
        return [(self.base[at].reshape(shapes[i]), steps[i]) for i, at in enumerate(spans(shapes))]

    def built(self) -> Array:
        return self.base[None] + flat_steps(self.groups, self.steps)

    def scaled(self, scale: Array) -> "Factors":
        """Multiply the points by a vector, which must be constant within each low-rank leaf."""

        def of_group(group: Group, steps: Steps) -> Steps:
            if isinstance(steps, Product):
                return times(scale[group.starts][None], steps)
            return group.of(scale)[None] * steps

        steps = tuple(map(of_group, self.groups, self.steps))
        return replace(self, base=scale * self.base, steps=steps)

    def moves_from(self, base: Array, coordinates: Array, lengths: Array) -> "Factors":
        """Return factors like these whose row k is `base`, moved along `coordinates[k]`.

        Moving one entry of a matrix is a step of rank 1: the product of two one-hot vectors.
        """

        def one_hot(index: Array, size: int) -> Array:
            """Return zeros for an index out of range, whose coordinate lies in another leaf."""
            all_indices = jnp.arange(size, dtype=index.dtype)[None, None]
            return (index[:, :, None] == all_indices).astype(base.dtype)

        def moves(group: Group) -> Steps:
            index = coordinates[:, None] - group.starts[None]
            if not group.is_matrix:
                return times(lengths[:, None], one_hot(index, group.size))
            sides = map(one_hot, jnp.divmod(index, group.shape[1]), group.shape)
            to_rank = (0, 0), (0, 0), (0, self.rank - 1), (0, 0)
            unit = Product(*(jnp.pad(side[:, :, None], to_rank) for side in sides))
            return times(lengths[:, None], unit)

        return replace(self, base=base, steps=tuple(map(moves, self.groups)))


def built(steps: Steps) -> Array:
    """Return the full steps.

    This is elementwise and no matrix product, so that XLA fuses it into whatever reads it.
    """
    if not isinstance(steps, Product):
        return steps
    terms = steps.left[..., :, None] * steps.right[..., None, :]
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=-3))


def times(weights: Array, steps: Steps) -> Steps:
    """Multiply each step by its weight. The weights have the leading axes of the steps."""
    if not isinstance(steps, Product):
        return weights[..., None] * steps
    return steps._replace(left=weights[..., None, None] * steps.left)


def part_of(steps: PyTree, index: Any) -> PyTree:
    """Index the leading axis of all arrays in `steps`."""
    return jax.tree.map(lambda array: array[index], steps)


def flat_steps(groups: tuple[Group, ...], steps: tuple[Steps, ...]) -> Array:
    """Build the steps of all groups, and join them into one flat step for each row."""
    return jax.vmap(lambda own: joined(groups, own, built))(steps)


def along_rows(points: Array | Factors, shared: Any, per_row: Any) -> PyTree:
    """Return the pytree prefix with which `vmap` or `shard_map` maps over the rows of `points`.

    Args:
        points: A block of points.
        shared: The axis or the partition spec for the base, which all rows share.
        per_row: The axis or the partition spec for the arrays that have an axis of rows.
    """
    return replace(points, base=shared, steps=per_row) if isinstance(points, Factors) else per_row
