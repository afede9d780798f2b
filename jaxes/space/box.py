"""Reads box bounds, and maps the whole space smoothly onto the box.

The map is the identity inside the box, and bends along a parabola near each face. The vertex of
that parabola lies just outside the face and is called a *mirror*, because the map beyond it is the
mirror image of the map before it. A minimum on a face thus becomes a smooth minimum of the
unbounded problem. Unlike clipping, the map collapses no region of the space onto a face, and unlike
rejection, it needs no sample to be drawn twice.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.layout import Layout, is_plain_list
from jaxes.utils.pytree import AnyArray, ArrayModule, frozen, is_array, is_traced

_BOUNDS_HINT = (
    "bounds must be the tuple (lower, upper), each a scalar or a pytree like x0, or a dict of "
    "such pairs by name. For SciPy-style (min, max) pairs, pass bounds=tuple(np.array(pairs).T)."
)


@frozen
class Box:
    """The bounds of the searched coordinates, and the smooth map onto them.

    Attributes:
        lower: The lower bound of each coordinate, or −inf.
        upper: The upper bound of each coordinate, or +inf.
        margin: How far the parabola reaches to either side of a face. The mirror lies at its outer
            end.
    """

    lower: Array
    upper: Array
    margin: Array

    def _mirrors(self) -> tuple[Array, Array, Array, Array]:
        """Return which coordinates have a lower and an upper bound, and their mirrors (or 0)."""
        has_lower = jnp.isfinite(self.lower)
        has_upper = jnp.isfinite(self.upper)
        low_mirror = jnp.where(has_lower, self.lower - self.margin, 0)
        high_mirror = jnp.where(has_upper, self.upper + self.margin, 0)
        return has_lower, has_upper, low_mirror, high_mirror

    def fold(self, y: Array) -> Array:
        """Map any point into the box."""
        has_lower, has_upper, low_mirror, high_mirror, lower, upper, margin = (
            jnp.broadcast_to(v, y.shape)
            for v in (*self._mirrors(), self.lower, self.upper, self.margin)
        )
        # Between two mirrors the map is periodic, so first shift a far point by whole periods.
        period = jnp.where(has_lower & has_upper, 2 * (high_mirror - low_mirror), 1)
        far = has_lower & has_upper & ((y < low_mirror - period / 2) | (y > high_mirror))
        y = jnp.where(far, y - period * jnp.round((y - low_mirror) / period), y)
        # Reflect the point to the inner side of each mirror.
        y = jnp.where(has_lower & (y < low_mirror), 2 * low_mirror - y, y)
        y = jnp.where(has_upper & (y > high_mirror), 2 * high_mirror - y, y)
        # Each parabola meets the face with slope 0, and joins the identity with slope 1.
        x = jnp.where(
            y < lower + margin, lower + margin * ((y - low_mirror) / (2 * margin)) ** 2, y
        )
        x = jnp.where(
            y > upper - margin, upper - margin * ((high_mirror - y) / (2 * margin)) ** 2, x
        )
        return jnp.clip(x, lower, upper)

    def off_mirrors(self, y: Array, distance: Array) -> Array:
        """Move the coordinates of `y` that lie near a mirror out to `distance` from it."""
        has_lower, has_upper, low_mirror, high_mirror = self._mirrors()
        for has_mirror, mirror in ((has_lower, low_mirror), (has_upper, high_mirror)):
            is_near = has_mirror & (abs(y - mirror) < distance)
            y = jnp.where(is_near, mirror + jnp.copysign(distance, y - mirror), y)
        return y

    def unfold(self, x: Array) -> Array:
        """Return the point nearest to the box that `fold` maps to `x`."""
        _, _, low_mirror, high_mirror = self._mirrors()
        x = jnp.clip(x, self.lower, self.upper)
        # These are the distances to the two faces, in margins.
        to_lower = (x - self.lower) / self.margin
        to_upper = (self.upper - x) / self.margin
        y = jnp.where(to_lower < 1, low_mirror + 2 * self.margin * jnp.sqrt(to_lower), x)
        return jnp.where(to_upper < 1, high_mirror - 2 * self.margin * jnp.sqrt(to_upper), y)


def _reads_as_pairs(bounds: Any, x0: AnyArray) -> bool:
    """Return whether ((a, b), (c, d)) also makes sense as SciPy's two (min, max) pairs for x0."""
    if not all(isinstance(side, list | tuple) and len(side) == 2 for side in bounds):
        return False
    pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
    if not is_plain_list(pairs) or np.shape(pairs) != (2, 2):
        return False
    low, high = np.array(pairs).T
    inside = True if is_traced(x0) or x0.shape != (2,) else (low <= x0) & (x0 <= high)
    return x0.shape == (2,) and bool(np.all((low < high) & inside))


def _round_inward(layout: Layout, bound: Any, name: str, inward: float) -> AnyArray:
    """Flatten a bound so that it still holds after rounding to each leaf's dtype.

    `inward` is the direction to round in: +inf for a lower bound, and −inf for an upper one. An
    entry of None means that there is no bound.
    """
    parts = []
    for exact, dtype in zip(layout.leaves(bound, name, -inward), layout.dtypes, strict=True):
        xp: ArrayModule = jnp if is_traced(exact) else np
        with np.errstate(over="ignore"):
            rounded = exact.astype(dtype)
            widened = rounded.astype(exact.dtype)
            outside = widened < exact if inward > 0 else widened > exact
            rounded = xp.where(outside, xp.nextafter(rounded, xp.asarray(inward, dtype)), rounded)
        parts.append(rounded.astype(layout.dtype).reshape(-1))
    return xp.concatenate(parts)


def _require_digits(layout: Layout, fixed: np.ndarray) -> None:
    """Refuse to fix a coordinate at a whole number that has more digits than its dtype holds.

    Such a number, a seed for example, is meant exactly. `fixed` holds the value of each fixed
    coordinate, and 0 for the others.
    """
    with np.errstate(over="ignore"):
        leaves = layout.split(fixed)
    held = np.concatenate([np.ravel(leaf).astype(float) for leaf in leaves])
    leaf_of_coordinate = np.repeat(range(len(leaves)), [leaf.size for leaf in leaves])
    for i in np.flatnonzero((held != fixed) & (fixed == np.round(fixed))):
        dtype = layout.dtypes[leaf_of_coordinate[i]]
        if float(f"{fixed[i]:.{jnp.finfo(dtype).precision}g}") != fixed[i]:
            raise ValueError(
                f"The bounds fix {layout.coordinate_name(int(i))} at {fixed[i]:.0f}, which {dtype} "
                f"rounds to {held[i]:.0f}. Pass that number in args, or search in float64."
            )


def _side(by_name: Any, side: int, name: str) -> Any:
    """Return the lower (0) or the upper (1) bounds from nested dicts of (lower, upper) pairs."""
    if isinstance(by_name, dict):
        return {key: _side(part, side, f"{name}[{key!r}]") for key, part in by_name.items()}
    if not isinstance(by_name, tuple | list) or len(by_name) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), but is {by_name!r}.")
    return by_name[side]


def read_bounds(bounds: Any, layout: Layout, x0: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the user's bounds as flat lower and upper vectors, checked against the flat `x0`.

    Bounds that could also be meant as SciPy's (min, max) pairs are refused. Traced values go
    unchecked.
    """
    if isinstance(bounds, dict):
        bounds = _side(bounds, 0, "bounds"), _side(bounds, 1, "bounds")
    if is_array(bounds) and bounds.shape[:1] == (2,):  # With two coordinates, it may hold pairs.
        bounds = tuple(bounds if is_traced(bounds) else bounds.tolist())
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(_BOUNDS_HINT)
    if _reads_as_pairs(bounds, x0) or (isinstance(bounds, list) and isinstance(bounds[0], tuple)):
        raise ValueError(
            f"These bounds can be read as one (min, max) pair a coordinate. {_BOUNDS_HINT}"
        )
    low = layout.completed(-np.inf if bounds[0] is None else bounds[0], -np.inf, "bounds")
    high = layout.completed(np.inf if bounds[1] is None else bounds[1], np.inf, "bounds")
    try:
        lower = _round_inward(layout, low, "The lower bound", np.inf)
        upper = _round_inward(layout, high, "The upper bound", -np.inf)
        if not is_traced((lower, upper)):  # Undo the rounding of equal bounds, or they cross.
            exact = [np.concatenate([*map(np.ravel, layout.leaves(b, ""))]) for b in (low, high)]
            fixed = (exact[0] == exact[1]) & np.isfinite(exact[0])
            lower, upper = (np.where(fixed, exact[0], b).astype(b.dtype) for b in (lower, upper))
    except ValueError as error:
        raise ValueError(f"{error} {_BOUNDS_HINT}") from None
    if not is_traced((lower, upper)):
        _require_digits(layout, np.where(fixed, exact[0], 0))
        for i in np.flatnonzero(~(lower <= upper))[:1]:
            raise ValueError(
                f"The lower bound of {layout.coordinate_name(i)}, {lower[i]:g}, is not below its "
                f"upper bound, {upper[i]:g}, or equal to it. {_BOUNDS_HINT}"
            )
        if not is_traced(x0):
            for i in np.flatnonzero(~within(layout, x0, lower, upper))[:1]:
                raise ValueError(
                    f"x0 is outside the bounds: {layout.coordinate_name(i)} = {x0[i]:g} is not in "
                    f"[{lower[i]:g}, {upper[i]:g}]. Move x0 or widen the bounds."
                )
    return lower, upper


def within(layout: Layout, x: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Return whether each coordinate is in the box, allowing for the bounds' inward rounding."""
    eps = [float(jnp.finfo(dtype).eps) for dtype in layout.dtypes]
    sizes = [int(np.prod(shape)) for shape in layout.shapes]
    slack = abs(x) * np.repeat(eps, sizes).astype(layout.dtype)
    return (x + slack >= lower) & (x - slack <= upper)
