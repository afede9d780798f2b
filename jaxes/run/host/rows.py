"""Numbers of a round's points that know their round, so that a late value can be refused.

A round is named by the count of evaluations before it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np


class Row(int):
    asked_at: int | None


class Rows(np.ndarray):
    asked_at: int | None = None

    @staticmethod
    def of(numbers: np.ndarray, asked_at: int | None) -> "Rows":
        rows = numbers.view(Rows)
        rows.asked_at = asked_at
        return rows

    def __array_finalize__(self, source: Any) -> None:
        self.asked_at = source.asked_at if isinstance(source, Rows) else None

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        """What is computed from rows is a plain array."""
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        if not isinstance(found, np.integer):
            return found
        row = Row(found)
        row.asked_at = self.asked_at
        return row

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def tolist(self) -> Any:
        return list(self) if self.ndim == 1 and self.dtype.kind == "i" else super().tolist()

    def __reduce__(self) -> tuple:
        return Rows.of, (np.asarray(self), self.asked_at)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def rounds_of(given: Any) -> set[int]:
    """Those that the `given` rows are known to be of."""
    items = given if isinstance(given, list | tuple) else [given]
    return {i.asked_at for i in items if isinstance(i, Row | Rows) and i.asked_at is not None}
