"""The evaluations of one round, as an algorithm sees them.

A round is either held whole, or *streamed*: evaluated in blocks, of which only the losses are kept.
The methods of `Trial` hide the difference, so that an algorithm's update is written once.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.random import Stream
from jaxes.core.selection import best_mask, best_rows, marked_rows
from jaxes.core.state import State
from jaxes.utils.batching import num_blocks
from jaxes.utils.pytree import AnyArray, PyTree, Scalar, frozen, select

_WIDE_ROUND = 64  # From this many rows, picking out the best is faster than weighting all of them.


@frozen
class Tally:
    """A summary of the losses of some rows, which can be merged with that of other rows.

    Attributes:
        lowest: The lowest loss.
        highest: The highest loss, which is +inf if an evaluation failed.
        total: The sum of the finite losses.
        num_finite: The number of finite losses.
        best_point: The point of the first row that has the lowest loss.
        best_aux: The side results of that row, or None if the objective returns none.
    """

    lowest: Array
    highest: Array
    total: Array
    num_finite: Array
    best_point: Array
    best_aux: AnyArray = None

    @staticmethod
    def of(values: Array, live: Scalar, points: Array, aux: Array | None = None) -> "Tally":
        """Return the tally of a block. `values` must be +inf in the rows that are not `live`."""
        finite = values < jnp.inf
        lowest = jnp.min(values)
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
        """Return the tally of no rows. The run's best evaluation stands in for its best row."""
        zero = jnp.zeros_like(state.sign)
        return Tally(
            lowest=zero + jnp.inf,
            highest=zero - jnp.inf,
            total=zero,
            num_finite=jnp.int32(0),
            best_point=state.best.point,
            best_aux=state.best.aux and state.best.aux.values,
        )

    def merge(self, other: "Tally") -> "Tally":
        """Return the tally of the rows of both. On a tie, the best row of this one stays."""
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
    """The losses of a round, and the random draws behind its points.

    A streamed trial keeps the losses alone, and draws again the rows that the update asks for.

    Attributes:
        values: The losses, of which lower ones are better. They are +inf for failures and padding.
        size: The number of rows that are no padding.
        tally: The summary of the losses.
        run: The run's state before the round.
        redraw: A function that returns the draws of the given rows.
        stored: The draws of all rows, if the round is held whole.
        block: The number of rows in a block if the round is streamed, and otherwise None.
        unpenalised: The losses and the constraints apart, for an algorithm that models both.
        repeat_gap: The most by which a repeated evaluation has differed from a remembered value.
    """

    values: Array
    size: Scalar
    tally: Tally
    run: State
    redraw: Callable[[Array], PyTree]
    stored: PyTree = None
    block: int | None = None
    unpenalised: tuple[Array, Array] | None = None
    repeat_gap: Scalar = 0

    @property
    def stream(self) -> Stream:
        """The random numbers from which the round was drawn."""
        return self.run.stream

    @property
    def shared(self) -> bool:
        """Whether the rows that the algorithm put in one group were evaluated with one key."""
        return self.run.random.share_keys

    def first_draws(self, count: int) -> PyTree:
        """Return the draws of the first `count` rows."""
        if self.block is None:
            return jax.tree.map(lambda draws: draws[:count], self.stored)
        return self.redraw(jnp.arange(count, dtype=jnp.int32))

    def sum_over_rows(self, sums: Callable[[Array, Array], PyTree]) -> PyTree:
        """Add up `sums(rows, values)` over blocks that cover the round, and may hold padding."""
        block = self.block or len(self.values)

        def sums_of_block(i: Scalar) -> PyTree:
            rows = i * block + jnp.arange(block, dtype=jnp.int32)
            return sums(rows, _block(self.values, i, block))

        return sums_of_block(0) if self.block is None else _add_up(sums_of_block, self.size, block)

    @property
    def mean_value(self) -> Array:
        """The mean of the finite losses, or NaN if there is none."""
        return self.tally.total / self.tally.num_finite.astype(self.values.dtype)

    @property
    def tied(self) -> Array:
        """Whether the losses say nothing, because all are equal or all evaluations failed."""
        return self.tally.lowest >= self.tally.highest

    def mean_of_best(
        self, count: Scalar, weighted_sum: Callable[[PyTree, Array, Array], PyTree], skip: int = 0
    ) -> PyTree:
        """Average some quantities over the best rows, with equal weights.

        Args:
            count: How many rows to choose. Failed rows are never chosen, so there may be fewer.
            weighted_sum: A function of `(draws, values, weights)` for some rows, which returns the
                weighted sums of the quantities. A row that was not chosen has the weight 0.
            skip: How many rows at the beginning of the round are left out of the choice.
        """
        dtype = self.values.dtype
        static_count = count if isinstance(count, int) else None
        usable = self.tally.num_finite - jnp.sum(self.values[:skip] < jnp.inf, dtype=jnp.int32)
        count = jnp.minimum(jnp.asarray(count, jnp.int32), usable)
        weight = 1 / jnp.maximum(count, 1).astype(dtype)

        values = self.values
        if self.block is None:
            values = values.at[:skip].set(jnp.inf) if skip else values
            chosen = best_mask(values, count)
            draws = self.stored
            if static_count is not None and len(values) >= _WIDE_ROUND:
                rows = marked_rows(chosen, static_count)
                draws, values = jax.tree.map(lambda array: array[rows], (draws, values))
                chosen = jnp.arange(static_count, dtype=jnp.int32) < count
            return weighted_sum(draws, jnp.where(chosen, values, 0), jnp.where(chosen, weight, 0))

        # The round is streamed, so the chosen rows are drawn again, half a block at a time.
        rows = best_rows(values, self.size, count, self.tally.lowest, self.block, skip)
        width = self.block // 2

        def sums_of_block(i: Scalar) -> PyTree:
            block_rows = _block(rows, i, width)
            live = i * width + jnp.arange(width, dtype=jnp.int32) < count
            return weighted_sum(
                self.redraw(block_rows),
                jnp.where(live, values[block_rows], 0),
                jnp.where(live, weight, 0),
            )

        return _add_up(sums_of_block, count, width)


def _block(array: Array, i: Scalar, width: int) -> Array:
    """Return block `i` of an array that is cut into blocks of `width` entries."""
    return lax.dynamic_slice_in_dim(array, i * width, width, allow_negative_indices=False)


def _add_up(sums_of_block: Callable[[Array], PyTree], count: Scalar, width: int) -> PyTree:
    """Add up `sums_of_block(i)` over enough blocks of `width` rows to cover `count` rows."""

    def add(i: Array, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, sums_of_block(i))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums_of_block, jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), num_blocks(count, width), add, zeros)
