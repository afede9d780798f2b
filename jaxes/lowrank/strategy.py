"""`DiagonalES` with low-rank steps in its matrices, so that a population shares their products.

As in `DiagonalES`, the points come in mirrored pairs, mean ± σ·factor·z, where z is the pair's
random draw. Here the part of z in each matrix is a sum of outer products, as in Sarkar et al.
(2025). The update is that of `DiagonalES`, computed from the factors of z. The scaling of z in
`LowRankState.parts` and the projection in `LowRankState.reshaped` are jaxes's own.
"""

import dataclasses
import math
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Algorithm, AlgorithmAdapter, innermost, with_innermost
from jaxes.core.random import Stream
from jaxes.core.search import Leafwise, Search
from jaxes.core.trial import Trial
from jaxes.lowrank import moments
from jaxes.lowrank.factors import Factors, Product, Steps, flat_steps, times
from jaxes.lowrank.groups import Group, groups_of, joined
from jaxes.space.layout import LARGE_MODEL, Shapes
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

    A large model learns no scales, since their learning rate of 1/(3·N) would need millions of
    generations. Its `factor` is the single number 1. Only the lengths of `path` and `lag` then
    matter, so they are estimated from a sample of the coordinates.

    Attributes:
        rank: The number of outer products in the step of a matrix.
    """

    rank: int = static(1)

    @property
    def groups(self) -> tuple[Group, ...]:
        """The leaves of x, in groups of equal shape."""
        return groups_of(self.shapes, self.rank)

    @property
    def has_matrices(self) -> bool:
        """Whether any leaf of x takes low-rank steps. If none does, this is `DiagonalES`."""
        return any(group.is_matrix for group in self.groups)

    @property
    def has_scales(self) -> bool:  # type: ignore[override]
        return self.factor.shape == self.mean.shape

    def with_shapes(self, shapes: Shapes) -> Self:
        search = replace(self, shapes=shapes)
        n = self.mean.shape[-1]
        if n <= LARGE_MODEL or not (search.has_matrices and self.has_scales):
            return search
        path, lag = (z[..., tested_coordinates(n)] for z in (self.path, self.lag))
        return replace(search, factor=jnp.ones_like(self.factor[..., :1]), path=path, lag=lag)

    def parts(self, stream: Stream, pairs: Array) -> tuple[Steps, ...]:
        """Draw z for some pairs, group by group. Its entries have variance 1 and no correlation.

        The rules for σ and for the scales read ‖z‖², which varies far too much for a product of
        normal vectors. So each product is rescaled until its squared length has the variance that
        it has in a matrix of independent entries.
        """
        r = self.rank
        num_draws = sum(group.num_draws * len(group.leaves) for group in self.groups)
        normals = stream.normal(pairs, num_draws, self.mean.dtype)

        def of_group(group: Group) -> Steps:
            z = group.draws_in(normals)
            if not group.is_matrix:
                return z
            num_rows, num_columns = group.shape
            left, right = jnp.split(z.reshape(*z.shape[:2], r, -1), [num_rows], axis=3)
            left_square = jnp.mean(left**2, axis=3, keepdims=True)
            right_square = jnp.mean(right**2, axis=3, keepdims=True)
            # In an a×b matrix, `left_square` has the variance 2/a, so this has the wanted 2/(a·b).
            wanted_square = 1 + (left_square - 1) / math.sqrt(num_columns)
            return Product(jnp.sqrt(wanted_square / (r * left_square * right_square)) * left, right)

        return tuple(map(of_group, self.groups))

    def draw(self, stream: Stream, pairs: Array) -> Array:
        """Return z for some pairs, built as flat vectors."""
        if not self.has_matrices:
            return super().draw(stream, pairs)
        return flat_steps(self.groups, self.parts(stream, pairs))

    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """Update the scales as `DiagonalES` does, and then make them factor again in each matrix.

        An entry's scale becomes the geometric mean of its row, times that of its column, divided by
        that of the whole matrix.
        """

        def factored(scales: Array) -> Array:
            if scales.ndim == 1:
                return scales
            by_row = jnp.mean(jnp.log(scales), axis=1)
            by_column = jnp.mean(jnp.log(scales), axis=0)
            return jnp.outer(jnp.exp(by_row), jnp.exp(by_column - jnp.mean(by_row)))

        if not self.has_scales:
            return self.factor
        factor = super().reshaped(moment, path, rate)
        if not self.has_matrices:
            return factor
        by_group = [group.of(factor).reshape(-1, *group.shape) for group in self.groups]
        return joined(self.groups, by_group, factored)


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

        def coloured(group: Group, z: Steps) -> Steps:
            scales = group.of(search.factor)[None]
            if not isinstance(z, Product):
                return scales * z
            # The scales of a matrix are an outer product, so their first column and their first row
            # determine them.
            scales = scales.reshape(1, -1, 1, *group.shape)
            return Product(
                scales[..., 0] / scales[..., :1, 0] * z.left, scales[..., 0, :] * z.right
            )

        parts = search.parts(stream, rows // 2)
        if search.has_scales:
            parts = map(coloured, search.groups, parts)
        steps = tuple(times(signed_sigmas[:, None], z) for z in parts)
        return Factors(search.mean, steps, search.shapes, search.rank)

    def _moments(
        self, search: Search, trial: Trial, pairs: Array, differences: Array, sums: Array
    ) -> Moments:
        """Compute what the update needs of the pairs' draws z, from their factors alone."""
        if not search.has_matrices:
            return super()._moments(search, trial, pairs, differences, sums)
        n = len(search.mean)
        groups = search.groups
        parts = search.parts(trial.stream, pairs)
        squares = moments.squared_lengths(parts) / n
        moment = jnp.zeros_like(search.factor)
        if search.has_scales:
            moment = moments.weighted_squares(groups, parts, sums / squares)
        coordinates = np.arange(*tested_coordinates(n).indices(n), dtype=np.int32)
        tested = moments.entries(groups, parts, coordinates)
        return Moments(moments.weighted_sum(groups, parts, differences), moment, squares, tested)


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
