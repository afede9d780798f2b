"""Coordinates that are whole numbers or categories, lie on a log scale, or are fixed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.layout import Layout
from jaxes.utils.pytree import PyTree, frozen, is_traced, static

MAX_CATEGORIES = 1000  # of one coordinate
_CHOSEN = 0.6  # the score of a point's own category; each of the others has the rest of 1


@frozen
class Scales:
    """The map from the n coordinates that are searched to the user's N.

    The search sees ln x on a log scale, and a whole number before it is rounded. For a choice
    among three or more categories it sees a *score* in [0, 1] for each, and the highest wins. The
    scores come last, and count as integers, since they too act only through thresholds.
    """

    free: Any  # (n,) which of the user's coordinates each is
    integer: Any  # (n,)
    log: Any  # (n,)
    source: Any  # (N,) the inverse of `free`, with each choice as one; anything where fixed
    lower: Any  # (N,) the user's bounds, which also set the fixed coordinates
    upper: Any
    has_integers: bool = static()
    choices: tuple[int, ...] = static(())  # the number of scores of each

    @staticmethod
    def blank(n: int, size: int, dtype: np.dtype, has_integers: bool, choices: tuple) -> "Scales":
        """Of the right shapes, for reading a file."""
        flags, sides = np.zeros(n, bool), np.zeros(size, dtype)
        indices = np.zeros(n, np.int32), np.zeros(size, np.int32)
        return Scales(indices[0], flags, flags, indices[1], sides, sides, has_integers, choices)

    def pick(self, vector: Array) -> Array:
        """The entries of the free coordinates."""
        return _take(vector, self.free)

    @property
    def is_score(self) -> np.ndarray:
        n = self.free.shape[-1]
        return np.arange(n) >= n - sum(self.choices)

    def measured(self, x: Array) -> Array:
        """The free coordinates on their scales. 0 and below are −inf on a log scale."""
        x = self.pick(x)
        return jnp.where(self.log, jnp.log(jnp.maximum(x, 0)), x)

    def inward(self, x: Array) -> Array:
        """From the user's coordinates."""
        u = self.measured(x)
        if not self.choices:
            return u
        places = np.concatenate([np.zeros(np.sum(~self.is_score)), *map(np.arange, self.choices)])
        own = jnp.broadcast_to(self.pick(self.lower) + places.astype(u.dtype), u.shape)
        scores = jnp.where(jnp.round(u) == own, _CHOSEN, 1 - _CHOSEN).astype(u.dtype)
        return jnp.where(self.is_score, scores, u)

    def sides(self) -> tuple[Array, Array]:
        """The bounds of what the search sees."""
        lower, upper = self.measured(self.lower), self.measured(self.upper)
        return jnp.where(self.is_score, 0, lower), jnp.where(self.is_score, 1, upper)

    def outward(self, u: Array) -> Array:
        log, integer = (jnp.broadcast_to(flags, u.shape) for flags in (self.log, self.integer))
        x = jnp.where(log, jnp.maximum(jnp.exp(u), jnp.finfo(u.dtype).tiny), u)
        x = jnp.where(integer, jnp.where(abs(x) <= 0.5, 0, jnp.round(x)), x)  # never −0
        x = _take(self._with_winners(x, u) if self.choices else x, self.source)
        return jnp.clip(x, *(jnp.broadcast_to(side, x.shape) for side in (self.lower, self.upper)))

    def _with_winners(self, x: Array, u: Array) -> Array:
        """`x`, with one category in the place of each choice's scores in `u`."""
        plain, sizes = np.sum(~self.is_score), np.array(self.choices)
        firsts = plain + np.cumsum(sizes) - sizes
        # A short row repeats its last score, which cannot win twice.
        table = firsts[:, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
        winners = jnp.argmax(u[..., np.int32(table)], axis=-1).astype(x.dtype)
        lowest = jnp.broadcast_to(self.pick(self.lower)[..., np.int32(firsts)], winners.shape)
        return jnp.concatenate([x[..., :plain], lowest + winners], axis=-1)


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
    layout: Layout,
    x0: Any,
    box: tuple | None,
    integrality: PyTree,
    log_scale: PyTree,
    categorical: PyTree,
) -> tuple[Scales | None, tuple | None]:
    """None if all coordinates are plain. Also gives the bounds, moved in to whole numbers."""
    log, choice = _flags(layout, log_scale, "log_scale"), _flags(layout, categorical, "categorical")
    integer = _flags(layout, integrality, "integrality") | choice
    endless = np.full(layout.size, np.inf, layout.dtype)
    lower, upper = box or (-endless, endless)
    known = not is_traced((lower, upper))
    if not (integer.any() or log.any() or (known and np.any(lower == upper))):
        return None, box

    def refuse(wrong: Any, message: str) -> None:
        for i in () if is_traced(wrong) else np.flatnonzero(wrong)[:1]:
            sides = f"[{lower[i]:g}, {upper[i]:g}]" if known else "its bounds"
            raise ValueError(message.format(x=layout.coordinate_name(i), sides=sides))

    refuse(choice & log, "{x} is categorical, so it has no order and cannot have a log scale.")
    refuse(
        choice & ~(known and np.isfinite(lower) & np.isfinite(upper)),
        "{x} is categorical, so it needs finite bounds that are not traced. For K categories, give "
        "it 0 and K - 1.",
    )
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
    counts = np.where(choice, high - low + 1, 0) if choice.any() else np.zeros(layout.size)
    refuse(
        counts > MAX_CATEGORIES,
        f"{{x}} has more than {MAX_CATEGORIES:,} categories in {{sides}}. Split the choice in two.",
    )
    scored = counts > 2  # two categories are a binary variable
    plain, sizes = np.flatnonzero(is_free & ~scored), counts[scored].astype(int)
    free = np.r_[plain, np.repeat(np.flatnonzero(scored), sizes)].astype(np.int32)
    source = np.where(scored, len(plain) + np.cumsum(scored), np.cumsum(is_free & ~scored))
    source = np.maximum(source - 1, 0).astype(np.int32)
    kinds = bool(integer[free].any()), tuple(sizes.tolist())
    scales = Scales(free, integer[free], log[free], source, low, high, *kinds)
    return scales, (low, high) if box or np.any(integer & log) else None
