"""`record=`: every counted evaluation of a run, in order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.outputs import Outputs
from jaxes.utils.pytree import Scalar, frozen

NO_ROUND = -1  # of a row that holds no evaluation


@frozen
class Record:
    """Rows, after any axes of runs."""

    x: Any  # flat, in the user's coordinates
    value: Any  # in the user's sign; NaN for a failure
    round: Any
    aux: Any  # flat

    @staticmethod
    def blank(shape: tuple[int, ...], n: int, width: int, dtype: Any, xp: Any = np) -> "Record":
        """NumPy's zeros take no memory until they are written."""
        x, value, aux = (xp.zeros(shape + own, dtype) for own in ((n,), (), (width,)))
        return Record(x, value, xp.zeros(shape, np.int32), aux)

    @staticmethod
    def of(x: Any, outputs: Outputs, round: Scalar, xp: Any = np) -> "Record":
        values = outputs.values.astype(x.dtype)
        values = xp.where(xp.isfinite(values), values, np.nan)
        aux = x[:, :0] if outputs.aux is None else outputs.aux
        return Record(x, values, xp.full(len(x), round, np.int32), aux)

    def __getitem__(self, index: Any) -> "Record":
        return Record(self.x[index], self.value[index], self.round[index], self.aux[index])

    def __setitem__(self, index: Any, rows: "Record") -> None:
        """In NumPy."""
        self.x[index], self.value[index] = rows.x, rows.value
        self.round[index], self.aux[index] = rows.round, rows.aux

    @staticmethod
    def nothing() -> "Record":
        """What a row holds that is no evaluation."""
        return Record(np.nan, np.nan, NO_ROUND, np.nan)


@frozen
class RecordBuffer:
    """A record that compiled code writes. It needs room for a whole block beyond its last row."""

    rows: Record
    count: Array

    @staticmethod
    def blank(length: int, n: int, width: int, dtype: Any) -> "RecordBuffer":
        return RecordBuffer(Record.blank((length,), n, width, dtype, jnp), jnp.int32(0))

    def with_block(self, x: Array, outputs: Outputs, live: Array, round: Array) -> "RecordBuffer":
        block = Record.of(x, outputs, round, jnp)
        if left_out := [rows for rows in (outputs.skipped, outputs.recalled) if rows is not None]:
            live &= ~jnp.any(jnp.stack(left_out), axis=0)
            block = block[jnp.argsort(~live, stable=True)]

        def put(rows: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                rows, new, self.count, 0, allow_negative_indices=False
            )

        return RecordBuffer(
            jax.tree.map(put, self.rows, block), self.count + jnp.sum(live, dtype=jnp.int32)
        )

    def padded(self, length: int) -> Record:
        written = jnp.arange(length, dtype=jnp.int32) < self.count

        def pad(rows: Array, nothing: float) -> Array:
            return jnp.where(written.reshape(-1, *(1,) * (rows.ndim - 1)), rows, nothing)

        return jax.tree.map(pad, self.rows[:length], Record.nothing())
