"""Points that differ from one base by low-rank products, held without building them."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.space.layout import Shapes, spans
from jaxes.space.points import LazyPoints
from jaxes.utils.pytree import frozen, static


class Product(NamedTuple):
    """For each row, the matrix Σₖ outer(left[k], right[k])."""

    left: Array  # (rows, rank, a)
    right: Array  # (rows, rank, b)

    def built(self) -> Array:
        """Leading axes are kept. Elementwise, so that it fuses into whatever reads it."""
        terms = self.left[..., :, None] * self.right[..., None, :]
        return jnp.sum(terms, axis=-3)


def is_low_rank(shape: tuple[int, ...], rank: int) -> bool:
    """Whether a leaf of this shape steps by a product."""
    return len(shape) == 2 and min(shape) > rank


@frozen
class Factors(LazyPoints):
    """Rows of flat points: `base`, plus a step in each leaf."""

    base: Array
    steps: tuple[Product | Array, ...]  # the flat rows of a leaf that is not low-rank
    shapes: Shapes = static()

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.steps)[0])

    def __getitem__(self, rows: Any) -> Any:
        """Some rows as factors, or a single one built."""
        if not jnp.ndim(rows):
            return self[rows[None]].built()[0]
        return replace(self, steps=jax.tree.map(lambda part: part[rows], self.steps))

    def built(self) -> Array:
        return self.base[None] + flat_steps(self.steps)

    def scaled(self, scale: Array) -> "Factors":
        """Times a vector that is constant within each low-rank leaf."""
        steps = tuple(
            step._replace(left=scale[span.start] * step.left)
            if isinstance(step, Product)
            else scale[None, span] * step
            for step, span in zip(self.steps, spans(self.shapes), strict=True)
        )
        return Factors(scale * self.base, steps, self.shapes)

    def moves_from(self, base: Array, coordinates: Array, lengths: Array) -> "Factors":
        """In the same form: `base`, with one coordinate moved in each row."""

        def unit(index: Array, size: int) -> Array:
            return (index[:, None] == jnp.arange(size, dtype=index.dtype)[None]).astype(base.dtype)

        def step(like: Product | Array, span: slice) -> Product | Array:
            index = coordinates - span.start
            if not isinstance(like, Product):
                return lengths[:, None] * unit(index, like.shape[1])
            i, j = jnp.divmod(index, like.right.shape[2])
            left, right = jax.tree.map(jnp.zeros_like, like)
            left = left.at[:, 0].set(lengths[:, None] * unit(i, left.shape[2]))
            return Product(left, right.at[:, 0].set(unit(j, right.shape[2])))

        return Factors(base, tuple(map(step, self.steps, spans(self.shapes))), self.shapes)


def flat_steps(steps: tuple[Product | Array, ...]) -> Array:
    parts = [step.built() if isinstance(step, Product) else step for step in steps]
    return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def along_rows(points: Array | Factors, shared: Any, each: Any) -> Any:
    """A prefix of the pytree, as `vmap` and `shard_map` take it."""
    return replace(points, base=shared, steps=each) if isinstance(points, Factors) else each
