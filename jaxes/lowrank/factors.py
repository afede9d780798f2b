"""Points that differ from one base point by low-rank products, held without building them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.space.layout import Shapes, spans
from jaxes.space.points import LazyPoints
from jaxes.utils.pytree import PyTree, frozen, static


class Product(NamedTuple):
    """An a×b matrix for each row of a block, held as Σₖ outer(left[k], right[k]).

    Attributes:
        left: An array of the shape (rows, rank, a).
        right: An array of the shape (rows, rank, b).
    """

    left: Array
    right: Array

    def built(self) -> Array:
        """Return the full matrices, after any leading axes.

        This is elementwise and no matrix product, so that XLA fuses it into whatever reads it.
        """
        terms = self.left[..., :, None] * self.right[..., None, :]
        return jnp.sum(terms, axis=-3)


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the shape of the matrix as which a leaf steps. Its columns are the leaf's last axis.

    With this choice, a step stays cheap to apply to a kernel of attention and to stacked layers.
    """
    return math.prod(shape[:-1]), shape[-1]


def is_low_rank(shape: tuple[int, ...], rank: int) -> bool:
    """Return whether a leaf of x with this shape takes low-rank steps."""
    return len(shape) >= 2 and min(matrix_shape(shape)) > rank


@frozen
class Factors(LazyPoints):
    """A block of flat points, each of which is `base` plus a step in every leaf of x.

    Attributes:
        base: The flat point that all rows share.
        steps: For each leaf, a `Product` if it is low-rank, and else a flat step for each row.
        shapes: The shapes of the leaves.
    """

    base: Array
    steps: tuple[Product | Array, ...]
    shapes: Shapes = static()

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.steps)[0])

    def __getitem__(self, rows: Any) -> Any:
        """Return an array of rows as `Factors`, or a single row as a built point."""
        if not jnp.ndim(rows):
            return self[rows[None]].built()[0]
        return replace(self, steps=jax.tree.map(lambda part: part[rows], self.steps))

    def leaves_of(self, row: Array) -> list[Array]:
        """Return the built leaves of one row's point."""
        leaves = []
        for step, span, shape in zip(self.steps, spans(self.shapes), self.shapes, strict=True):
            own = jax.tree.map(lambda part: part[row], step)
            own = own.built() if isinstance(own, Product) else own
            leaves.append(self.base[span].reshape(shape) + own.reshape(shape))
        return leaves

    def built(self) -> Array:
        return self.base[None] + flat_steps(self.steps)

    def scaled(self, scale: Array) -> "Factors":
        """Multiply the points by a vector, which must be constant within each low-rank leaf."""
        steps = tuple(
            step._replace(left=scale[span.start] * step.left)
            if isinstance(step, Product)
            else scale[None, span] * step
            for step, span in zip(self.steps, spans(self.shapes), strict=True)
        )
        return Factors(scale * self.base, steps, self.shapes)

    def moves_from(self, base: Array, coordinates: Array, lengths: Array) -> "Factors":
        """Return factors like these whose row k is `base`, moved along `coordinates[k]`.

        Moving one entry of a matrix is a step of rank 1: the product of two one-hot vectors.
        """

        def one_hot(index: Array, size: int) -> Array:
            """Return zeros for an index out of range, whose coordinate lies in another leaf."""
            return (index[:, None] == jnp.arange(size, dtype=index.dtype)[None]).astype(base.dtype)

        def leaf_step(like: Product | Array, span: slice) -> Product | Array:
            index = coordinates - span.start
            if not isinstance(like, Product):
                return lengths[:, None] * one_hot(index, like.shape[1])
            i, j = jnp.divmod(index, like.right.shape[2])
            left, right = jax.tree.map(jnp.zeros_like, like)
            left = left.at[:, 0].set(lengths[:, None] * one_hot(i, left.shape[2]))
            return Product(left, right.at[:, 0].set(one_hot(j, right.shape[2])))

        return Factors(base, tuple(map(leaf_step, self.steps, spans(self.shapes))), self.shapes)


def flat_steps(steps: tuple[Product | Array, ...]) -> Array:
    """Build the steps of all leaves, and join them into one flat step for each row."""
    parts = [step.built() if isinstance(step, Product) else step for step in steps]
    return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def along_rows(points: Array | Factors, shared: Any, per_row: Any) -> PyTree:
    """Return the pytree prefix with which `vmap` or `shard_map` maps over the rows of `points`.

    Args:
        points: A block of points.
        shared: The axis or the partition spec for the base, which all rows share.
        per_row: The axis or the partition spec for the arrays that have an axis of rows.
    """
    return replace(points, base=shared, steps=per_row) if isinstance(points, Factors) else per_row
