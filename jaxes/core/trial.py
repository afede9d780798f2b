"""One round's evaluations, as a strategy sees them: held whole, or streamed in blocks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.random import Stream
from jaxes.core.selection import best_mask, best_rows, marked_rows
from jaxes.core.state import State
from jaxes.utils.batching import num_blocks
from jaxes.utils.pytree import PyTree, Scalar, frozen, select

_WIDE_ROUND = 64  # rows, from which picking the best ones out is faster than weighting all of them


@frozen
class Tally:
    """What is counted of a round's values. It merges across blocks."""

    lowest: Array
    highest: Array  # +inf if an evaluation failed
    total: Array  # of the finite values
    num_finite: Array
    best_point: Array
    best_aux: Any = None

    @staticmethod
    def of(values: Array, live: Scalar, points: Array, aux: Array | None = None) -> "Tally":
        finite, lowest = values < jnp.inf, jnp.min(values)
        index = jnp.arange(len(values), dtype=jnp.int32)
        best = jnp.min(jnp.where(values == lowest, index, len(values) - 1))
        return Tally(
            lowest=lowest,
            highest=jnp.max(jnp.where(live, values, -jnp.inf)),
            total=jnp.sum(jnp.where(finite, values, 0)),
            num_finite=jnp.sum(finite, dtype=jnp.int32),
            best_point=points[best],
            best_aux=None if aux is None else aux[best],
        )

    @staticmethod
    def empty(state: State) -> "Tally":
        zero, best = (
            jnp.zeros_like(state.sign),
            (state.best.point, state.best.aux and state.best.aux.values),
        )
        return Tally(zero + jnp.inf, zero - jnp.inf, zero, jnp.int32(0), *best)

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            lowest=jnp.minimum(self.lowest, other.lowest),
            highest=jnp.maximum(self.highest, other.highest),
            total=self.total + other.total,
            num_finite=self.num_finite + other.num_finite,
            best_point=select(other.lowest < self.lowest, other.best_point, self.best_point),
            best_aux=select(other.lowest < self.lowest, other.best_aux, self.best_aux),
        )


@dataclasses.dataclass(frozen=True)
class Trial:
    """The values of a round, lower being better, and the draws behind them.

    A streamed trial keeps the values alone, and redraws the rows that the update asks for.
    """

    values: Array  # +inf for a failed evaluation and for padding
    size: Scalar
    tally: Tally
    run: State  # before the round
    redraw: Callable[[Array], PyTree]
    stored: PyTree = None
    block: int | None = None  # set if the trial is streamed
    unpenalised: tuple[Array, Array] | None = None  # values and constraints, for a model of both
    repeat_gap: Scalar = 0  # the most by which a repeat has differed from a remembered value

    @property
    def stream(self) -> Stream:
        return self.run.stream

    @property
    def shared(self) -> bool:
        """Whether the rows of a group were evaluated with one key."""
        return self.run.random.share_keys

    def first_draws(self, count: int) -> PyTree:
        if self.block is None:
            return jax.tree.map(lambda draws: draws[:count], self.stored)
        return self.redraw(jnp.arange(count, dtype=jnp.int32))

    def sum_over_rows(self, sums: Callable[[Array, Array], PyTree]) -> Any:
        """Add up `sums(rows, values)` over blocks that cover the round."""
        block = self.block or len(self.values)

        def part(i: Scalar) -> PyTree:
            return sums(
                i * block + jnp.arange(block, dtype=jnp.int32), _block(self.values, i, block)
            )

        return part(0) if self.block is None else _add_up(part, self.size, block)

    @property
    def mean_value(self) -> Array:
        return self.tally.total / self.tally.num_finite.astype(self.values.dtype)

    @property
    def tied(self) -> Array:
        """Whether the values say nothing: all are equal, or all failed."""
        return self.tally.lowest >= self.tally.highest

    def mean_of_best(
        self, count: Scalar, weighted_sum: Callable[[PyTree, Array, Array], PyTree], skip: int = 0
    ) -> Any:
        """Average over the best `count` rows, leaving out the first `skip` and failed ones.

        `weighted_sum(draws, values, weights)` returns the wanted sums over the rows that it is
        given.
        """
        dtype = self.values.dtype
        known_count = count if isinstance(count, int) else None
        usable = self.tally.num_finite - jnp.sum(self.values[:skip] < jnp.inf, dtype=jnp.int32)
        count = jnp.minimum(jnp.asarray(count, jnp.int32), usable)
        weight = 1 / jnp.maximum(count, 1).astype(dtype)

        values = self.values
        if self.block is None:
            values = values.at[:skip].set(jnp.inf) if skip else values
            chosen = best_mask(values, count)
            draws = self.stored
            if known_count is not None and len(values) >= _WIDE_ROUND:
                rows = marked_rows(chosen, known_count)
                draws, values = jax.tree.map(lambda array: array[rows], (draws, values))
                chosen = jnp.arange(known_count, dtype=jnp.int32) < count
            return weighted_sum(draws, jnp.where(chosen, values, 0), jnp.where(chosen, weight, 0))

        rows = best_rows(values, self.size, count, self.tally.lowest, self.block, skip)
        width = self.block // 2

        def part(i: Scalar) -> PyTree:
            some, live = (
                _block(rows, i, width),
                i * width + jnp.arange(width, dtype=jnp.int32) < count,
            )
            return weighted_sum(
                self.redraw(some), jnp.where(live, values[some], 0), jnp.where(live, weight, 0)
            )

        return _add_up(part, count, width)


def _block(array: Array, i: Scalar, width: int) -> Array:
    return lax.dynamic_slice_in_dim(array, i * width, width, allow_negative_indices=False)


def _add_up(part: Callable[[Array], PyTree], count: Scalar, width: int) -> Any:
    def add(i: Array, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, part(i))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), num_blocks(count, width), add, zeros)
