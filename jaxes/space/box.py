"""Box bounds: reading them, and a smooth map from the whole space onto the box.

The map is the identity inside the box, bends along a parabola near each face, and mirrors beyond
it. A minimum on a face becomes a smooth minimum of the unbounded problem. No region of the space
collapses onto a face, and no sample is drawn twice.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.layout import Layout, is_plain_list
from jaxes.utils.pytree import frozen, is_array, is_traced

_LAYOUT = (
    "bounds must be the tuple (lower, upper), each a scalar or a pytree like x0. For SciPy-style "
    "(min, max) pairs, pass bounds=tuple(np.array(pairs).T)."
)


@frozen
class Box:
    lower: Array
    upper: Array
    margin: Array  # how far the parabola reaches to either side of a face

    def _faces(self) -> tuple[Array, Array, Array, Array]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        start = jnp.where(below, self.lower - self.margin, 0)
        return below, above, start, jnp.where(above, self.upper + self.margin, 0)

    def fold(self, y: Array) -> Array:
        """Map any point into the box."""
        below, above, start, stop, lower, upper, margin = (
            jnp.broadcast_to(v, y.shape)
            for v in (*self._faces(), self.lower, self.upper, self.margin)
        )
        period = jnp.where(below & above, 2 * (stop - start), 1)
        far = below & above & ((y < start - period / 2) | (y > stop))
        y = jnp.where(far, y - period * jnp.round((y - start) / period), y)
        y = jnp.where(below & (y < start), 2 * start - y, y)
        y = jnp.where(above & (y > stop), 2 * stop - y, y)
        x = jnp.where(y < lower + margin, lower + margin * ((y - start) / (2 * margin)) ** 2, y)
        x = jnp.where(y > upper - margin, upper - margin * ((stop - y) / (2 * margin)) ** 2, x)
        return jnp.clip(x, lower, upper)

    def off_mirrors(self, y: Array, distance: Array) -> Array:
        """Move the coordinates of `y` that lie near a mirror out to `distance` from it."""
        below, above, start, stop = self._faces()
        for has_mirror, mirror in ((below, start), (above, stop)):
            is_near = has_mirror & (abs(y - mirror) < distance)
            y = jnp.where(is_near, mirror + jnp.copysign(distance, y - mirror), y)
        return y

    def unfold(self, x: Array) -> Array:
        """The point nearest to the box that `fold` maps to `x`."""
        _, _, start, stop = self._faces()
        x = jnp.clip(x, self.lower, self.upper)
        low, high = (x - self.lower) / self.margin, (self.upper - x) / self.margin
        y = jnp.where(low < 1, start + 2 * self.margin * jnp.sqrt(low), x)
        return jnp.where(high < 1, stop - 2 * self.margin * jnp.sqrt(high), y)


def _reads_as_pairs(bounds: Any, x0: Any) -> bool:
    """In two dimensions, whether ((a, b), (c, d)) also makes sense as SciPy's two pairs."""
    if not all(isinstance(side, list | tuple) and len(side) == 2 for side in bounds):
        return False
    pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
    if not is_plain_list(pairs) or np.shape(pairs) != (2, 2):
        return False
    low, high = np.array(pairs).T
    inside = True if is_traced(x0) or x0.shape != (2,) else (low <= x0) & (x0 <= high)
    return x0.shape == (2,) and bool(np.all((low < high) & inside))


def _round_inward(layout: Layout, bound: Any, name: str, inward: float) -> Any:
    """Flatten a bound so that it still holds after rounding to each leaf's dtype."""
    parts = []
    for exact, dtype in zip(layout.leaves(bound, name, -inward), layout.dtypes, strict=True):
        xp: Any = jnp if is_traced(exact) else np
        with np.errstate(over="ignore"):
            near = exact.astype(dtype)
            back = near.astype(exact.dtype)
            outside = back < exact if inward > 0 else back > exact
            near = xp.where(outside, xp.nextafter(near, xp.asarray(inward, dtype)), near)
        parts.append(near.astype(layout.dtype).reshape(-1))
    return xp.concatenate(parts)


def _require_digits(layout: Layout, fixed: np.ndarray) -> None:
    """A whole number with more digits than its dtype holds, such as a seed, must stay exact."""
    with np.errstate(over="ignore"):
        leaves = layout.split(fixed)
    held = np.concatenate([np.ravel(leaf).astype(float) for leaf in leaves])
    kinds = np.repeat(range(len(leaves)), [leaf.size for leaf in leaves])
    for i in np.flatnonzero((held != fixed) & (fixed == np.round(fixed))):
        dtype = layout.dtypes[kinds[i]]
        if float(f"{fixed[i]:.{jnp.finfo(dtype).precision}g}") != fixed[i]:
            raise ValueError(
                f"The bounds fix {layout.coordinate_name(int(i))} at {fixed[i]:.0f}, which {dtype} "
                f"rounds to {held[i]:.0f}. Pass that number in args, or search in float64."
            )


def read_bounds(bounds: Any, layout: Layout, x0: Any) -> tuple[Any, Any]:
    """Flat lower and upper bounds, checked against the flat `x0`."""
    if is_array(bounds) and bounds.shape[:1] == (2,):  # in two dimensions, it may be pairs too
        bounds = tuple(bounds if is_traced(bounds) else bounds.tolist())
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(_LAYOUT)
    if _reads_as_pairs(bounds, x0) or (isinstance(bounds, list) and isinstance(bounds[0], tuple)):
        raise ValueError(f"These bounds can be read as one (min, max) pair a coordinate. {_LAYOUT}")
    low = -np.inf if bounds[0] is None else bounds[0]
    high = np.inf if bounds[1] is None else bounds[1]
    try:
        lower = _round_inward(layout, low, "The lower bound", np.inf)
        upper = _round_inward(layout, high, "The upper bound", -np.inf)
        if not is_traced((lower, upper)):  # rounding inward would cross equal bounds
            exact = [np.concatenate([*map(np.ravel, layout.leaves(b, ""))]) for b in (low, high)]
            fixed = (exact[0] == exact[1]) & np.isfinite(exact[0])
            lower, upper = (np.where(fixed, exact[0], b).astype(b.dtype) for b in (lower, upper))
    except ValueError as error:
        raise ValueError(f"{error} {_LAYOUT}") from None
    if not is_traced((lower, upper)):
        _require_digits(layout, np.where(fixed, exact[0], 0))
        for i in np.flatnonzero(~(lower <= upper))[:1]:
            raise ValueError(
                f"The lower bound of {layout.coordinate_name(i)}, {lower[i]:g}, is not below its "
                f"upper bound, {upper[i]:g}, or equal to it. {_LAYOUT}"
            )
        if not is_traced(x0):
            for i in np.flatnonzero(~within(layout, x0, lower, upper))[:1]:
                raise ValueError(
                    f"x0 is outside the bounds: {layout.coordinate_name(i)} = {x0[i]:g} is not in "
                    f"[{lower[i]:g}, {upper[i]:g}]. Move x0 or widen the bounds."
                )
    return lower, upper


def within(layout: Layout, x: Any, lower: Any, upper: Any) -> Any:
    """Whether each coordinate is in the box, give or take the bounds' inward rounding."""
    eps = [float(jnp.finfo(dtype).eps) for dtype in layout.dtypes]
    sizes = [int(np.prod(shape)) for shape in layout.shapes]
    slack = abs(x) * np.repeat(eps, sizes).astype(layout.dtype)
    return (x + slack >= lower) & (x - slack <= upper)
