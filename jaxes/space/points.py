"""Points that are held in a compact form, and are built as an array only where that is needed."""

import abc
from typing import Self

from jax import Array


class LazyPoints(abc.ABC):
    """Stands in for an array with one flat point in each row. `lowrank.Factors` is such a form."""

    @abc.abstractmethod
    def built(self) -> Array:
        """Return the points as an array."""

    @abc.abstractmethod
    def scaled(self, scale: Array) -> Self:
        """Return the points with each coordinate multiplied by its entry of `scale`."""

    @abc.abstractmethod
    def moves_from(self, base: Array, coordinates: Array, lengths: Array) -> Self:
        """Return other points in the same form: `base`, with one coordinate moved in each row."""


def as_array(points: Array | LazyPoints) -> Array:
    """Return the points as an array, in whichever form they are held."""
    return points.built() if isinstance(points, LazyPoints) else points
