"""`DiagonalES` with low-rank steps in its matrices, so that a population shares their products.

As in `DiagonalES`, the points come in mirrored pairs, mean ± σ·factor·z, where z is the pair's
random draw. Here the part of z in each matrix is a sum of outer products, as in Sarkar et al.
(2025). The update is that of `DiagonalES`, computed from the factors of z. The scaling of z in
`LowRankState.parts` and the projection in `LowRankState.reshaped` are jaxes's own.
"""

import dataclasses
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Algorithm, AlgorithmAdapter, innermost, with_innermost
from jaxes.core.linalg import dot
from jaxes.core.random import Stream
from jaxes.core.search import Leafwise, Search
from jaxes.core.trial import Trial
from jaxes.lowrank.factors import Factors, Product, flat_steps, is_low_rank, matrix_shape
from jaxes.space.layout import spans
from jaxes.strategies.diagonal_es import DiagonalES, DiagonalState
from jaxes.strategies.mirrored.state import tested_coordinates
from jaxes.strategies.mirrored.strategy import Moments
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import frozen, static


@frozen
class LowRankState(DiagonalState, Leafwise):
    """The search of `LowRankES`.

    Within a matrix, the inherited `factor` is always a scale for each row times a scale for each
    column. A scale for each entry would destroy the low rank of the steps.

    Attributes:
        rank: The number of outer products in the step of a matrix.
    """

    rank: int = static(1)

    @property
    def has_matrices(self) -> bool:
        """Whether any leaf of x takes low-rank steps. If none does, this is `DiagonalES`."""
        return any(is_low_rank(shape, self.rank) for shape in self.shapes)

    def parts(self, stream: Stream, pairs: Array) -> tuple[Product | Array, ...]:
        """Draw z for some pairs, leaf by leaf. Its entries have variance 1 and no correlation.

        The rules for σ and for the scales read ‖z‖², which varies far too much for a product of
        normal vectors. So each product is rescaled until its squared length has the variance that
        it has in a matrix of independent entries.
        """
        r = self.rank
        widths = [
            r * sum(matrix_shape(s)) if is_low_rank(s, r) else math.prod(s) for s in self.shapes
        ]
        normals = stream.normal(pairs, sum(widths), self.mean.dtype)

        def leaf_draw(z: Array, shape: tuple[int, ...]) -> Product | Array:
            if not is_low_rank(shape, r):
                return z
            num_rows, num_columns = matrix_shape(shape)
            left, right = jnp.split(z.reshape(len(z), r, -1), [num_rows], axis=2)
            left_square = jnp.mean(left**2, axis=2, keepdims=True)
            right_square = jnp.mean(right**2, axis=2, keepdims=True)
            # In an a×b matrix, `left_square` has the variance 2/a, so this has the wanted 2/(a·b).
            wanted_square = 1 + (left_square - 1) / math.sqrt(num_columns)
            return Product(jnp.sqrt(wanted_square / (r * left_square * right_square)) * left, right)

        return tuple(map(leaf_draw, jax.lax.split(normals, widths, axis=1), self.shapes))

    def draw(self, stream: Stream, pairs: Array) -> Array:
        """Return z for some pairs, built as flat vectors."""
        if not self.has_matrices:
            return super().draw(stream, pairs)
        return flat_steps(self.parts(stream, pairs))

    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """Update the scales as `DiagonalES` does, and then make them factor again in each matrix.

        An entry's scale becomes the geometric mean of its row, times that of its column, divided by
        that of the whole matrix.
        """

        def leaf_scales(span: slice, shape: tuple[int, ...]) -> Array:
            if not is_low_rank(shape, self.rank):
                return factor[span]
            logs = jnp.log(factor[span]).reshape(matrix_shape(shape))
            by_row = jnp.mean(logs, axis=1)
            by_column = jnp.mean(logs, axis=0)
            return jnp.outer(jnp.exp(by_row), jnp.exp(by_column - jnp.mean(by_row))).reshape(-1)

        factor = super().reshaped(moment, path, rate)
        if not self.has_matrices:
            return factor
        return jnp.concatenate(list(map(leaf_scales, spans(self.shapes), self.shapes)))


@frozen
class LowRankES(DiagonalES):
    """An ES for wide networks, whose whole population shares one product with each weight matrix.

    Each a×b matrix of x steps by σ·A·Bᵀ/√r, where A and B are random and have r columns. A leaf
    with more axes steps as a matrix whose columns are its last axis. Vectors step as in
    `DiagonalES`, and with `bounds` so do all leaves. A compiled objective is evaluated on A and B,
    with no change to the model. `explain_low_rank` shows for which leaves that succeeds.

    Attributes:
        population_size: The number of points in a generation, λ, as in `DiagonalES`.
        rank: The rank r of a step. A matrix with at most r rows or columns gets full steps.
        weight_decay: The share of the mean that each generation takes off, as in `DiagonalES`.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> fn = lambda w: jnp.sum((jnp.eye(20) @ w - 1) ** 2)
        >>> result = jaxes.minimize(fn, jnp.zeros((20, 5)), jaxes.LowRankES(), max_evals=10_000)
        >>> bool(result.best_value < 1e-6)
        True

    The steps follow Sarkar et al. (2025), "Evolution Strategies at the Hyperscale".
    """

    rank: int = static(1)

    def _check(self, n: int) -> None:
        if self.rank is None:
            raise TypeError("rank must be a Python int, but is None.")
        check_size("rank", self.rank)
        super()._check(n)

    def _start(self, mean: Array, sigma: Array) -> LowRankState:
        return replace(LowRankState.at(mean, sigma, jnp.ones_like(mean)), rank=int(self.rank))

    def _sample_factors(self, search: Search, stream: Stream, rows: Array) -> Factors:
        """Return the points of `_sample` as `Factors`, without building them."""
        signs = (1 - 2 * (rows % 2)).astype(search.sigma.dtype)
        signed_sigmas = signs * search.reach(rows // 2)

        def leaf_step(z: Product | Array, span: slice) -> Product | Array:
            factor = search.factor[span]
            if not isinstance(z, Product):
                return signed_sigmas[:, None] * factor[None] * z
            # The scales of a matrix are an outer product, so their first column and their first row
            # determine them.
            num_columns = z.right.shape[2]
            left = signed_sigmas[:, None] * (factor[::num_columns] / factor[0])[None]
            return Product(left[:, None] * z.left, factor[None, None, :num_columns] * z.right)

        parts = search.parts(stream, rows // 2)
        steps = tuple(map(leaf_step, parts, spans(search.shapes)))
        return Factors(search.mean, steps, search.shapes)

    def _moments(
        self, search: Search, trial: Trial, pairs: Array, differences: Array, sums: Array
    ) -> Moments:
        """Compute what the update needs of the pairs' draws z, from their factors alone."""
        if not search.has_matrices:
            return super()._moments(search, trial, pairs, differences, sums)
        parts = search.parts(trial.stream, pairs)
        squares = jnp.stack(list(map(_squared_lengths, parts))).sum(axis=0) / len(search.mean)
        descent = jnp.concatenate([_weighted_sum(differences, z) for z in parts])
        moment = jnp.concatenate([_moment(sums / squares, z) for z in parts])
        n = len(search.mean)
        indices = np.arange(*tested_coordinates(n).indices(n), dtype=np.int32)
        tested = [
            _entries(z, indices, span) for z, span in zip(parts, spans(search.shapes), strict=True)
        ]
        return Moments(descent, moment, squares, jnp.concatenate(tested, axis=1))


@dataclasses.dataclass(frozen=True)
class _AsFactors(AlgorithmAdapter):
    """Makes `LowRankES` hand out its points as `Factors`, in place of an array."""

    strategy: LowRankES

    def _sample(self, search: LowRankState, stream: Stream, rows: Array) -> tuple[Any, None]:
        return self.strategy._sample_factors(search, stream, rows), None


def sampling_factors(algorithm: Any) -> Algorithm:
    """Return a low-rank algorithm in the form whose points are `Factors`."""
    inner = innermost(algorithm)
    assert isinstance(inner, LowRankES)
    return with_innermost(algorithm, _AsFactors(inner))


def rank_of(algorithm: Algorithm) -> int | None:
    """Return the rank of the algorithm's steps, or None if it takes no low-rank steps."""
    inner = innermost(algorithm)
    return inner.rank if isinstance(inner, LowRankES) else None


# In the following functions, z holds one leaf's part of the draws, for each of some pairs.


def _entries(z: Product | Array, indices: np.ndarray, span: slice) -> Array:
    """Return each pair's entries of z at those flat `indices` that lie in the leaf's `span`."""
    indices = indices[(indices >= span.start) & (indices < span.stop)] - span.start
    if not isinstance(z, Product):
        return z[:, indices]
    rows, columns = np.divmod(indices, z.right.shape[2])
    return jnp.sum(z.left[:, :, rows] * z.right[:, :, columns], axis=1)


def _weighted_sum(weights: Array, z: Product | Array) -> Array:
    """Return Σ w·z over the pairs as a flat vector. For factors, that is one matrix product."""
    if not isinstance(z, Product):
        return dot(weights, z)
    left, right = (v.reshape(-1, v.shape[2]) for v in (weights[:, None, None] * z.left, z.right))
    return dot(left.T, right).reshape(-1)


def _squares_by_row(left: Array, right: Array) -> Array:
    """Return, for each pair, the mean of z² over each row of the matrix with these factors."""
    overlaps = jnp.mean(right[:, :, None] * right[:, None], axis=3, keepdims=True)
    return jnp.sum(overlaps * left[:, :, None] * left[:, None], axis=(1, 2))


def _squared_lengths(z: Product | Array) -> Array:
    """Return ‖z‖² for each pair."""
    if not isinstance(z, Product):
        return jnp.sum(z**2, axis=1)
    return z.right.shape[2] * jnp.sum(_squares_by_row(*z), axis=1)


def _moment(weights: Array, z: Product | Array) -> Array:
    """Return Σ w·z² over the pairs, as a flat vector.

    For a matrix the result is a stand-in with the same means over each row and each column, which
    are all that `LowRankState.reshaped` reads.
    """
    if not isinstance(z, Product):
        return dot(weights, z * z)
    by_row, by_column = (dot(weights, _squares_by_row(*sides)) for sides in (z, z[::-1]))
    return (by_row[:, None] + by_column[None] - jnp.mean(by_row)).reshape(-1)
