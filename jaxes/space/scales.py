"""Coordinates that are whole numbers or categories, lie on a log scale, or are fixed.

A coordinate is *fixed* if its bounds are equal, and *free* otherwise. A *choice* is a categorical
coordinate with three or more categories. The search sees it as one *score* for each category.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.layout import Layout
from jaxes.utils.pytree import AnyArray, ArrayModule, PyTree, frozen, is_traced, static

# The most categories that one coordinate may have.
MAX_CATEGORIES = 1000
# When a point is encoded, its own category gets this score, and each other one gets 1 minus it.
_CHOSEN_SCORE = 0.6


@frozen
class Scales:
    """The map between the n coordinates that are searched and the user's N coordinates.

    The search sees ln x for a coordinate on a log scale, and a whole number before it is rounded.
    For a choice it sees a score in [0, 1] for each category, and the highest score wins. The scores
    come last. They count as integers, since they too act only through thresholds.

    Attributes:
        free: For each searched coordinate, the index of the user's coordinate that it belongs to.
        integer: Whether each searched coordinate is an integer or a score.
        log: Whether each searched coordinate is on a log scale.
        source: For each of the user's coordinates, its index among the searched ones once each
            choice's scores are reduced to one category. It is arbitrary for a fixed coordinate.
        lower: The lower bounds of the user's coordinates.
        upper: Their upper bounds. Clipping to the bounds also sets the fixed coordinates.
        has_integers: Whether any entry of `integer` is true.
        choices: The number of scores of each choice.
    """

    free: AnyArray
    integer: AnyArray
    log: AnyArray
    source: AnyArray
    lower: AnyArray
    upper: AnyArray
    has_integers: bool = static()
    choices: tuple[int, ...] = static(())

    @staticmethod
    def blank(n: int, size: int, dtype: np.dtype, has_integers: bool, choices: tuple) -> "Scales":
        """Return a template to read a file into, with `n` searched and `size` user coordinates."""
        flags = np.zeros(n, bool)
        sides = np.zeros(size, dtype)
        return Scales(
            free=np.zeros(n, np.int32),
            integer=flags,
            log=flags,
            source=np.zeros(size, np.int32),
            lower=sides,
            upper=sides,
            has_integers=has_integers,
            choices=choices,
        )

    def pick(self, vector: Array) -> Array:
        """Return, for each searched coordinate, its entry of a vector over the user's ones."""
        return _take(vector, self.free)

    @property
    def is_score(self) -> np.ndarray:
        """Whether each searched coordinate is a score."""
        n = self.free.shape[-1]
        return np.arange(n) >= n - sum(self.choices)

    def measured(self, x: Array) -> Array:
        """Pick the searched coordinates of `x`, and take the logarithm of those on a log scale.

        On a log scale, 0 and below become −inf. A score's entry is still its choice's category.
        """
        x = self.pick(x)
        return jnp.where(self.log, jnp.log(jnp.maximum(x, 0)), x)

    def inward(self, x: Array) -> Array:
        """Map a point from the user's coordinates to the searched ones."""
        u = self.measured(x)
        if not self.choices:
            return u
        # Each score stands for the category at its offset from the choice's lower bound.
        offsets = np.concatenate([np.zeros(np.sum(~self.is_score)), *map(np.arange, self.choices)])
        categories = jnp.broadcast_to(self.pick(self.lower) + offsets.astype(u.dtype), u.shape)
        scores = jnp.where(jnp.round(u) == categories, _CHOSEN_SCORE, 1 - _CHOSEN_SCORE).astype(
            u.dtype
        )
        return jnp.where(self.is_score, scores, u)

    def sides(self) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of the searched coordinates."""
        lower = self.measured(self.lower)
        upper = self.measured(self.upper)
        return jnp.where(self.is_score, 0, lower), jnp.where(self.is_score, 1, upper)

    def outward(self, u: Array) -> Array:
        """Map a point from the searched coordinates to the user's, rounded and within bounds."""
        log, integer = (jnp.broadcast_to(flags, u.shape) for flags in (self.log, self.integer))
        x = jnp.where(log, jnp.maximum(jnp.exp(u), jnp.finfo(u.dtype).tiny), u)
        # Plain rounding would turn a small negative number into −0.
        x = jnp.where(integer, jnp.where(abs(x) <= 0.5, 0, jnp.round(x)), x)
        x = _take(self._with_winners(x, u) if self.choices else x, self.source)
        return jnp.clip(x, *(jnp.broadcast_to(side, x.shape) for side in (self.lower, self.upper)))

    def _with_winners(self, x: Array, u: Array) -> Array:
        """Replace the scores of each choice in `x` by the category that scores highest in `u`."""
        num_unscored = np.sum(~self.is_score)
        sizes = np.array(self.choices)
        first_scores = num_unscored + np.cumsum(sizes) - sizes
        # The table has a row of score indices for each choice. A short row is padded with its last
        # index, which is harmless because argmax takes the first of equal values.
        table = first_scores[:, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
        winners = jnp.argmax(u[..., np.int32(table)], axis=-1).astype(x.dtype)
        lowest = jnp.broadcast_to(self.pick(self.lower)[..., np.int32(first_scores)], winners.shape)
        return jnp.concatenate([x[..., :num_unscored], lowest + winners], axis=-1)


def _take(array: Array, index: Array) -> Array:
    """Index the last axis of `array`, with the same `index` for all its leading axes."""
    index = jnp.broadcast_to(index, (*array.shape[:-1], index.shape[-1]))
    return jnp.take_along_axis(array, index, axis=-1, mode="clip")


def _flags(layout: Layout, given: PyTree, name: str) -> np.ndarray:
    """Read the option `name`, a boolean or a pytree of them, as one flag for each coordinate."""
    if is_traced(given):
        raise TypeError(f"{name} fixes a code path, so it cannot be traced. Pass Python booleans.")
    if given is None or given is False:
        return np.zeros(layout.size, bool)
    flags = layout.flatten(layout.completed(given, False, name), name)
    for i in np.flatnonzero((flags != 0) & (flags != 1))[:1]:
        raise ValueError(
            f"{name} must be True or False for each coordinate, and not a list of indices, but is "
            f"{flags[i]:g} at {layout.coordinate_name(i)}."
        )
    return flags == 1


def read_scales(
    layout: Layout,
    x0: AnyArray,
    box: tuple | None,
    integrality: PyTree,
    log_scale: PyTree,
    categorical: PyTree,
) -> tuple[Scales | None, tuple | None]:
    """Check the options that give coordinates a scale, and build their `Scales`.

    `x0` and the bounds in `box` are flat already. `box` is None if the user gave no bounds.

    Returns:
        The scales, or None if every coordinate is real, linear and free. The second value is the
        bounds, in which those of integers are moved inwards to whole numbers.
    """
    log = _flags(layout, log_scale, "log_scale")
    is_categorical = _flags(layout, categorical, "categorical")
    integer = _flags(layout, integrality, "integrality") | is_categorical
    if box is None and not (integer.any() or log.any()):
        return None, None
    infinite = np.full(layout.size, np.inf, layout.dtype)
    lower, upper = box or (-infinite, infinite)
    bounds_are_known = not is_traced((lower, upper))
    if not (integer.any() or log.any() or (bounds_are_known and np.any(lower == upper))):
        return None, box

    def refuse(wrong: AnyArray, message: str) -> None:
        """Raise `message` for the first coordinate that is `wrong`, unless that is traced."""
        for i in () if is_traced(wrong) else np.flatnonzero(wrong)[:1]:
            sides = f"[{lower[i]:g}, {upper[i]:g}]" if bounds_are_known else "its bounds"
            raise ValueError(message.format(x=layout.coordinate_name(i), sides=sides))

    refuse(
        is_categorical & log, "{x} is categorical, so it has no order and cannot have a log scale."
    )
    refuse(
        is_categorical & ~(bounds_are_known and np.isfinite(lower) & np.isfinite(upper)),
        "{x} is categorical, so it needs finite bounds that are not traced. For K categories, give "
        "it 0 and K - 1.",
    )
    refuse(
        log & (lower <= 0) & (lower > -np.inf),
        "{x} has a log scale, but its bounds {sides} include 0. Give it a positive lower bound.",
    )
    refuse(log & (x0 <= 0), "{x} has a log scale, so its x0 must be positive.")
    xp: ArrayModule = np if bounds_are_known else jnp
    low = xp.where(integer, xp.ceil(xp.where(log, xp.maximum(lower, 1), lower)), lower)
    high = xp.where(integer, xp.floor(upper), upper)
    refuse(low > high, "{x} is an integer, but none lies in {sides}. Widen its bounds.")
    is_free = low < high if bounds_are_known else np.ones(layout.size, bool)
    if not is_free.any():
        raise ValueError("The bounds fix every coordinate, so there is nothing to search.")
    num_categories = (
        np.where(is_categorical, high - low + 1, 0)
        if is_categorical.any()
        else np.zeros(layout.size)
    )
    refuse(
        num_categories > MAX_CATEGORIES,
        f"{{x}} has more than {MAX_CATEGORIES:,} categories in {{sides}}. Split the choice in two.",
    )
    scored = num_categories > 2  # Two categories are searched as one integer, and need no scores.
    unscored = np.flatnonzero(is_free & ~scored)
    sizes = num_categories[scored].astype(int)
    free = np.r_[unscored, np.repeat(np.flatnonzero(scored), sizes)].astype(np.int32)
    source = np.where(scored, len(unscored) + np.cumsum(scored), np.cumsum(is_free & ~scored))
    source = np.maximum(source - 1, 0).astype(np.int32)
    scales = Scales(
        free=free,
        integer=integer[free],
        log=log[free],
        source=source,
        lower=low,
        upper=high,
        has_integers=bool(integer[free].any()),
        choices=tuple(sizes.tolist()),
    )
    # An integer on a log scale is at least 1, so it needs bounds even if the user gave none.
    return scales, (low, high) if box or np.any(integer & log) else None
