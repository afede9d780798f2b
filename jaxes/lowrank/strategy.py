"""`DiagonalES` with low-rank steps in its matrices, so that a population shares their products."""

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
from jaxes.core.search import Leafwise
from jaxes.core.trial import Trial
from jaxes.lowrank.factors import Factors, Product, flat_steps, is_low_rank
from jaxes.space.layout import spans
from jaxes.strategies.diagonal_es import DiagonalES, DiagonalState
from jaxes.strategies.mirrored.state import tested_coordinates
from jaxes.strategies.mirrored.strategy import Moments
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import frozen, static


@frozen
class LowRankState(DiagonalState, Leafwise):
    """Within a matrix, `factor` is a scale for each row times one for each column."""

    rank: int = static(1)

    @property
    def has_matrices(self) -> bool:
        return any(is_low_rank(shape, self.rank) for shape in self.shapes)

    def parts(self, stream: Stream, pairs: Array) -> tuple[Product | Array, ...]:
        """z for each leaf. Its entries have a variance of 1, and no correlation.

        The rules for σ and the scales read ‖z‖², and that of a normal product varies far too much.
        So it is given the variance that it has in a matrix of independent entries.
        """
        r = self.rank
        widths = [r * sum(s) if is_low_rank(s, r) else math.prod(s) for s in self.shapes]
        normals = stream.normal(pairs, sum(widths), self.mean.dtype)

        def part(z: Array, shape: tuple[int, ...]) -> Product | Array:
            if not is_low_rank(shape, r):
                return z
            left, right = jnp.split(z.reshape(len(z), r, -1), shape[:1], axis=2)
            first, second = (jnp.mean(v**2, axis=2, keepdims=True) for v in (left, right))
            wanted = 1 + (first - 1) / math.sqrt(shape[1])
            return Product(jnp.sqrt(wanted / (r * first * second)) * left, right)

        return tuple(map(part, jax.lax.split(normals, widths, axis=1), self.shapes))

    def draw(self, stream: Stream, pairs: Array) -> Array:
        if not self.has_matrices:
            return super().draw(stream, pairs)
        return flat_steps(self.parts(stream, pairs))

    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """A matrix takes the geometric means over its rows and its columns."""

        def part(span: slice, shape: tuple[int, ...]) -> Array:
            if not is_low_rank(shape, self.rank):
                return factor[span]
            logs = jnp.log(factor[span]).reshape(shape)
            rows, columns = jnp.mean(logs, axis=1), jnp.mean(logs, axis=0)
            return jnp.outer(jnp.exp(rows), jnp.exp(columns - jnp.mean(rows))).reshape(-1)

        factor = super().reshaped(moment, path, rate)
        if not self.has_matrices:
            return factor
        return jnp.concatenate(list(map(part, spans(self.shapes), self.shapes)))


@frozen
class LowRankES(DiagonalES):
    """For wide networks: the whole population shares one product with each weight matrix.

    Each a×b matrix of x steps by σ·A·Bᵀ/√r, where A and B have r columns, and other leaves step as
    in `DiagonalES`. A compiled objective is then evaluated on A and B, with no change to the model.
    `explain_low_rank` shows for which leaves.

    Attributes:
        population_size: λ, as in `DiagonalES`.
        rank: r. A matrix with at most r rows or columns gets full steps.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> fn = lambda w: jnp.sum((jnp.eye(20) @ w - 1) ** 2)
        >>> result = jaxes.minimize(fn, jnp.zeros((20, 5)), jaxes.LowRankES(), max_evals=10_000)
        >>> bool(result.best_value < 1e-6)
        True

    Sarkar et al. (2025), "Evolution Strategies at the Hyperscale", for the steps.
    """

    rank: int = static(1)

    def _check(self, n: int) -> None:
        if self.rank is None:
            raise TypeError("rank must be a Python int, but is None.")
        check_size("rank", self.rank)
        super()._check(n)

    def _start(self, mean: Array, sigma: Array) -> LowRankState:
        return replace(LowRankState.at(mean, sigma, jnp.ones_like(mean)), rank=int(self.rank))

    def _sample_factors(self, search: Any, stream: Stream, rows: Array) -> Factors:
        lengths = (1 - 2 * (rows % 2)).astype(search.sigma.dtype) * search.reach(rows // 2)

        def step(z: Product | Array, span: slice) -> Product | Array:
            factor = search.factor[span]
            if not isinstance(z, Product):
                return lengths[:, None] * factor[None] * z
            b = z.right.shape[2]
            left = lengths[:, None] * (factor[::b] / factor[0])[None]
            return Product(left[:, None] * z.left, factor[None, None, :b] * z.right)

        parts = search.parts(stream, rows // 2)
        return Factors(search.mean, tuple(map(step, parts, spans(search.shapes))), search.shapes)

    def _moments(
        self, search: Any, trial: Trial, pairs: Array, differences: Array, sums: Array
    ) -> Moments:
        if not search.has_matrices:
            return super()._moments(search, trial, pairs, differences, sums)
        parts = search.parts(trial.stream, pairs)
        squares = jnp.stack(list(map(_squared_lengths, parts))).sum(axis=0) / len(search.mean)
        descent = jnp.concatenate([_weighted_sum(differences, z) for z in parts])
        moment = jnp.concatenate([_moment(sums / squares, z) for z in parts])
        n = len(search.mean)
        places = np.arange(*tested_coordinates(n).indices(n), dtype=np.int32)
        tested = [
            _entries(z, places, span) for z, span in zip(parts, spans(search.shapes), strict=True)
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


def _entries(z: Product | Array, places: np.ndarray, span: slice) -> Array:
    """For each pair, the entries of z at those of the flat `places` that lie in this leaf."""
    places = places[(places >= span.start) & (places < span.stop)] - span.start
    if not isinstance(z, Product):
        return z[:, places]
    rows, columns = np.divmod(places, z.right.shape[2])
    return jnp.sum(z.left[:, :, rows] * z.right[:, :, columns], axis=1)


def _weighted_sum(weights: Array, z: Product | Array) -> Array:
    if not isinstance(z, Product):
        return dot(weights, z)
    left, right = (v.reshape(-1, v.shape[2]) for v in (weights[:, None, None] * z.left, z.right))
    return dot(left.T, right).reshape(-1)


def _squares_by_row(left: Array, right: Array) -> Array:
    """For each pair, the mean of z² over each row of the matrix."""
    overlaps = jnp.mean(right[:, :, None] * right[:, None], axis=3, keepdims=True)
    return jnp.sum(overlaps * left[:, :, None] * left[:, None], axis=(1, 2))


def _squared_lengths(z: Product | Array) -> Array:
    if not isinstance(z, Product):
        return jnp.sum(z**2, axis=1)
    return z.right.shape[2] * jnp.sum(_squares_by_row(*z), axis=1)


def _moment(weights: Array, z: Product | Array) -> Array:
    """Σ w·z², as far as `reshaped` reads it."""
    if not isinstance(z, Product):
        return dot(weights, z * z)
    rows, columns = (dot(weights, _squares_by_row(*sides)) for sides in (z, z[::-1]))
    return (rows[:, None] + columns[None] - jnp.mean(rows)).reshape(-1)
