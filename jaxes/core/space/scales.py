"""Coordinates that are whole numbers, lie on a log scale, or are fixed by equal bounds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.pytree import PyTree, frozen, is_traced, static
from jaxes.core.space.layout import Layout


@frozen
class Scales:
    """The map from the n coordinates that are searched to the user's N.

    The search sees ln x on a log scale, and a whole number before it is rounded.
    """

    free: Any  # (n,) which of the user's coordinates each is
    integer: Any  # (n,)
    log: Any  # (n,)
    source: Any  # (N,) the inverse of `free`; any value for a fixed coordinate
    lower: Any  # (N,) the user's bounds, which also set the fixed coordinates
    upper: Any
    has_integers: bool = static()

    @staticmethod
    def blank(n: int, size: int, dtype: np.dtype, has_integers: bool) -> "Scales":
        """Of the right shapes, for reading a file."""
        flags, sides = np.zeros(n, bool), np.zeros(size, dtype)
        indices = np.zeros(n, np.int32), np.zeros(size, np.int32)
        return Scales(indices[0], flags, flags, indices[1], sides, sides, has_integers)

    def pick(self, vector: Array) -> Array:
        """The entries of the free coordinates."""
        return _take(vector, self.free)

    def inward(self, x: Array) -> Array:
        """From the user's coordinates. 0 and below are −inf on a log scale."""
        x = self.pick(x)
        return jnp.where(self.log, jnp.log(jnp.maximum(x, 0)), x)

    def outward(self, u: Array) -> Array:
        log, integer = (jnp.broadcast_to(flags, u.shape) for flags in (self.log, self.integer))
        x = jnp.where(log, jnp.maximum(jnp.exp(u), jnp.finfo(u.dtype).tiny), u)
        x = jnp.where(integer, jnp.where(abs(x) <= 0.5, 0, jnp.round(x)), x)  # never −0
        x = _take(x, self.source)
        return jnp.clip(x, *(jnp.broadcast_to(side, x.shape) for side in (self.lower, self.upper)))


def _take(array: Array, index: Array) -> Array:
    index = jnp.broadcast_to(index, (*array.shape[:-1], index.shape[-1]))
    return jnp.take_along_axis(array, index, axis=-1, mode="clip")


def _flags(layout: Layout, given: PyTree, name: str) -> np.ndarray:
    if is_traced(given):
        raise TypeError(f"{name} fixes a code path, so it cannot be traced. Pass Python booleans.")
    flags = layout.flatten(False if given is None else given, name)
    for i in np.flatnonzero((flags != 0) & (flags != 1))[:1]:
        raise ValueError(
            f"{name} must be True or False for each coordinate, and not a list of indices, but is "
            f"{flags[i]:g} at {layout.coordinate_name(i)}."
        )
    return flags == 1


def read_scales(
    layout: Layout, x0: Any, box: tuple | None, integrality: PyTree, log_scale: PyTree
) -> tuple[Scales | None, tuple | None]:
    """None if all coordinates are plain. Also gives the bounds, moved in to whole numbers."""
    integer, log = (
        _flags(layout, integrality, "integrality"),
        _flags(layout, log_scale, "log_scale"),
    )
    endless = np.full(layout.size, np.inf, layout.dtype)
    lower, upper = box or (-endless, endless)
    known = not is_traced((lower, upper))
    if not (integer.any() or log.any() or (known and np.any(lower == upper))):
        return None, box

    def refuse(wrong: Any, message: str) -> None:
        for i in () if is_traced(wrong) else np.flatnonzero(wrong)[:1]:
            sides = f"[{lower[i]:g}, {upper[i]:g}]" if known else "its bounds"
            raise ValueError(message.format(x=layout.coordinate_name(i), sides=sides))

    refuse(
        log & (lower <= 0) & (lower > -np.inf),
        "{x} has a log scale, but its bounds {sides} include 0. Give it a positive lower bound.",
    )
    refuse(log & (x0 <= 0), "{x} has a log scale, so its x0 must be positive.")
    xp: Any = np if known else jnp
    low = xp.where(integer, xp.ceil(xp.where(log, xp.maximum(lower, 1), lower)), lower)
    high = xp.where(integer, xp.floor(upper), upper)
    refuse(low > high, "{x} is an integer, but none lies in {sides}. Widen its bounds.")
    is_free = low < high if known else np.ones(layout.size, bool)
    if not is_free.any():
        raise ValueError("The bounds fix every coordinate, so there is nothing to search.")
    free = np.flatnonzero(is_free).astype(np.int32)
    source = np.maximum(np.cumsum(is_free) - 1, 0).astype(np.int32)
    scales = Scales(free, integer[free], log[free], source, low, high, bool(integer[free].any()))
    return scales, (low, high) if box or np.any(integer & log) else None
