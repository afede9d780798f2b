"""Row numbers that remember their round, so that `Optimizer.tell` can refuse a late value.

Each round numbers its rows from 0, so a plain number could belong to any round. The numbers here
carry `asked_at`, the count of evaluations before their round, which identifies that round.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np


class Row(int):
    """One row number that remembers its round."""

    asked_at: int | None


class Rows(np.ndarray):
    """An array of row numbers. Its round survives indexing, iteration, `tolist` and pickle."""

    asked_at: int | None = None

    @staticmethod
    def of(numbers: np.ndarray, asked_at: int | None) -> "Rows":
        """Return a view of `numbers` that belongs to the round after `asked_at` evaluations."""
        rows = numbers.view(Rows)
        rows.asked_at = asked_at
        return rows

    def __array_finalize__(self, source: Any) -> None:
        """Pass the round on to slices and copies."""
        self.asked_at = source.asked_at if isinstance(source, Rows) else None

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        """Return whatever is computed from rows as a plain array or scalar."""
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        if not isinstance(item, np.integer):
            return item
        row = Row(item)
        row.asked_at = self.asked_at
        return row

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def tolist(self) -> Any:
        """Return a list of `Row` objects, where NumPy would return plain ints."""
        return list(self) if self.ndim == 1 and self.dtype.kind == "i" else super().tolist()

    def __reduce__(self) -> tuple:
        return Rows.of, (np.asarray(self), self.asked_at)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def rounds_of(given: Any) -> set[int]:
    """Return the `asked_at` of each of the `given` rows that has one. A plain int has none."""
    items = given if isinstance(given, list | tuple) else [given]
    return {i.asked_at for i in items if isinstance(i, Row | Rows) and i.asked_at is not None}
