"""The record that `record=True` keeps: every counted evaluation of a run, in order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.outputs import Outputs
from jaxes.utils.pytree import AnyArray, ArrayModule, Scalar, frozen

NO_ROUND = -1  # A row that holds no evaluation has this as its round.


@frozen
class Record:
    """A table with one evaluation in each row. The axis of rows follows any axes of runs.

    Attributes:
        x: The point, as a flat vector in the user's coordinates.
        value: Its value with the objective's own sign, or NaN for a failure.
        round: The number of the round that it belongs to.
        aux: Its side results as a flat vector, which is empty if the objective returns none.
    """

    x: AnyArray
    value: AnyArray
    round: AnyArray
    aux: AnyArray

    @staticmethod
    def blank(
        shape: tuple[int, ...], n: int, width: int, dtype: jnp.dtype, xp: ArrayModule = np
    ) -> "Record":
        """Return rows of zeros in the given `shape`, for `n` coordinates and `width` side results.

        Zeros are chosen because in NumPy they take no memory until they are written.
        """
        return Record(
            x=xp.zeros((*shape, n), dtype),
            value=xp.zeros(shape, dtype),
            round=xp.zeros(shape, np.int32),
            aux=xp.zeros((*shape, width), dtype),
        )

    @staticmethod
    def of(x: AnyArray, outputs: Outputs, round: Scalar, xp: ArrayModule = np) -> "Record":
        """Return the rows for the points `x` of one round, and for their `outputs`."""
        values = outputs.values.astype(x.dtype)
        values = xp.where(xp.isfinite(values), values, np.nan)
        aux = x[:, :0] if outputs.aux is None else outputs.aux
        return Record(x, values, xp.full(len(x), round, np.int32), aux)

    def __getitem__(self, index: Any) -> "Record":
        return Record(self.x[index], self.value[index], self.round[index], self.aux[index])

    def __setitem__(self, index: Any, rows: "Record") -> None:
        """Overwrite some rows in place, which only NumPy's arrays allow."""
        self.x[index] = rows.x
        self.value[index] = rows.value
        self.round[index] = rows.round
        self.aux[index] = rows.aux

    @staticmethod
    def nothing() -> "Record":
        """Return the scalars that fill a row which holds no evaluation."""
        return Record(x=np.nan, value=np.nan, round=NO_ROUND, aux=np.nan)


@frozen
class RecordBuffer:
    """A record that compiled code writes.

    A block is always written whole, even if only some of its rows count. So the buffer needs room
    for a whole block beyond its last evaluation.

    Attributes:
        rows: The storage, of a fixed length.
        count: How many of the rows hold evaluations. They come first.
    """

    rows: Record
    count: Array

    @staticmethod
    def blank(length: int, n: int, width: int, dtype: jnp.dtype) -> "RecordBuffer":
        """Return an empty buffer of `length` rows, for `n` coordinates and `width` side results."""
        return RecordBuffer(Record.blank((length,), n, width, dtype, jnp), jnp.int32(0))

    def with_block(self, x: Array, outputs: Outputs, live: Array, round: Array) -> "RecordBuffer":
        """Append the `live` rows of a block, except for those that were skipped or recalled."""
        block = Record.of(x, outputs, round, jnp)
        if left_out := [mask for mask in (outputs.skipped, outputs.recalled) if mask is not None]:
            live &= ~jnp.any(jnp.stack(left_out), axis=0)
            # The rows that do not count move to the end, where the next block overwrites them.
            block = block[jnp.argsort(~live, stable=True)]

        def append(rows: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                rows, new, self.count, 0, allow_negative_indices=False
            )

        return RecordBuffer(
            rows=jax.tree.map(append, self.rows, block),
            count=self.count + jnp.sum(live, dtype=jnp.int32),
        )

    def padded(self, length: int) -> Record:
        """Return the first `length` rows, with `Record.nothing()` after the last evaluation."""
        written = jnp.arange(length, dtype=jnp.int32) < self.count

        def pad(rows: Array, nothing: float) -> Array:
            return jnp.where(written.reshape(-1, *(1,) * (rows.ndim - 1)), rows, nothing)

        return jax.tree.map(pad, self.rows[:length], Record.nothing())
