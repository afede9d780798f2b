"""The search space, which maps a strategy's vector to the user's x.

A strategy works on a vector y that is flat and unbounded, and has the same initial step size in
every coordinate. `Start` holds the user's description of the space, and `Space` the map itself.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.box import Box, read_bounds, within
from jaxes.space.layout import LARGE_MODEL, Layout, Shapes, is_scalar
from jaxes.space.points import LazyPoints
from jaxes.space.scales import Scales, read_scales
from jaxes.utils.pytree import AnyArray, ArrayModule, PyTree, frozen, is_traced, optional, static
from jaxes.utils.values import unmasked

# The box's margin for an integer, as a share of the margin for a real coordinate.
_INTEGER_MARGIN = 0.01
# The longest step, as a share of the box's width. Longer steps wrap around the box, and say nothing
# about direction.
WIDEST_STEP = 1 / 3
# The first step must exceed this many rounding units of x0, where a unit is eps·|x0|.
_LEAST_STEP_ULPS = 2


@frozen
class Start:
    """The user's x0, sigma0 and bounds as flat vectors, checked as far as they are not traced.

    Attributes:
        x: The starting point.
        sigma: The initial step size of each coordinate. In a large model without bounds or scales,
            a scalar sigma0 stays one number, in an array of length 1.
        bounds: The lower and the upper bounds, or None.
        layout: The structure of x0.
        warm: The flat points and the values of `warm_start`, or None.
        scales: The integer, categorical, logarithmic and fixed coordinates, if there are any.
        num_constraints: How many values the user's `constraints` returns.
        hard: A flag for each constraint that says whether `keep_feasible` names it, or None.
        warm_aux: The flat aux of the points in `warm`, or None.
    """

    x: AnyArray
    sigma: AnyArray
    bounds: tuple[AnyArray, AnyArray] | None
    layout: Layout = static()
    warm: tuple[AnyArray, AnyArray] | None = None
    scales: Scales | None = optional()
    num_constraints: int = static(0)
    hard: AnyArray = optional()
    warm_aux: AnyArray = optional()

    @staticmethod
    def read(
        x0: PyTree,
        sigma0: PyTree,
        bounds: Any,
        warm_start: Any = None,
        integrality: PyTree = False,
        log_scale: PyTree = False,
        categorical: PyTree = False,
    ) -> "Start":
        """Check and flatten these arguments, which mean what they do in `minimize`."""
        layout = Layout.of(x0)
        x = layout.flatten(x0, "x0")
        sigma = layout.step_sizes(sigma0)
        _require(layout, "x0", x, -np.inf, "finite")
        given_bounds = None if bounds is None else read_bounds(bounds, layout, x)
        scales, box = read_scales(layout, x, given_bounds, integrality, log_scale, categorical)
        if scales is not None and not is_traced(sigma):
            # Fixed coordinates and choices need no sigma0, so whatever was given is ignored.
            sigma = np.where(np.isin(range(layout.size), scales.free[~scales.is_score]), sigma, 1)
        if scales is not None and not is_traced((x, scales)):
            # The bounds of an integer may have moved inwards past x0.
            x = np.clip(x, scales.lower, scales.upper)
        if layout.size > LARGE_MODEL and is_scalar(sigma0) and box is None and scales is None:
            sigma = sigma[:1].copy()
        _require(layout, "sigma0", sigma, 0, "positive and finite")
        warm = None if warm_start is None else _read_warm_start(warm_start, layout, given_bounds)
        if warm and scales and not is_traced(warm):
            for i in np.flatnonzero((warm[0][:, scales.free[scales.log]] <= 0).any(axis=1))[:1]:
                raise ValueError(f"Point {i} of warm_start is not positive on its log scale.")
        return Start(x=x, sigma=sigma, bounds=box, layout=layout, warm=warm, scales=scales)

    @property
    def dimension(self) -> int:
        """The number of coordinates that are searched."""
        return self.layout.size if self.scales is None else len(self.scales.free)

    @property
    def each_sigma(self) -> np.ndarray:
        """The initial step size of each coordinate, even if `sigma` is one number for all."""
        return np.broadcast_to(self.sigma, self.x.shape)

    def require_steps(self, factor: float = 1) -> None:
        """Refuse a first step, `factor` times sigma0, that the rounding of x0 would swallow.

        Only real coordinates on a linear scale are checked. An integer's steps have a floor.
        """
        if is_traced((self.x, self.sigma, self.scales)):
            return
        least = _LEAST_STEP_ULPS * np.finfo(self.layout.dtype).eps * abs(self.x)
        lost = factor * self.sigma <= least
        if self.scales is not None:
            linear = self.scales.free[~(self.scales.integer | self.scales.log)]
            lost &= np.isin(range(self.layout.size), linear)
        for i in np.flatnonzero(lost)[:1]:
            raise ValueError(
                f"sigma0 = {factor * self.each_sigma[i]:g} is lost in the rounding of "
                f"{self.layout.coordinate_name(i)} = {self.x[i]:g} in {self.layout.dtype}. Give "
                "that coordinate a sigma0 of about its distance from the optimum, or equal bounds "
                "to fix it."
            )

    def is_valid(self) -> Array:
        """Return whether x0, sigma0 and the bounds are usable.

        `read` cannot raise an error for traced values, so a run takes its first status from this.
        """
        valid = jnp.isfinite(self.x) & jnp.isfinite(self.sigma) & (self.sigma > 0)
        if self.scales is not None:
            lower, upper = map(self.scales.measured, (self.scales.lower, self.scales.upper))
            x = self.scales.measured(self.x)
            # The bounds of an integer have moved inwards by up to 1, and any bound is rounded.
            slack = self.scales.integer.astype(self.x.dtype)
            slack += 4 * jnp.finfo(x.dtype).eps * (1 + abs(x))
            inside = (lower < upper) & (lower - slack <= x) & (x <= upper + slack)
            return jnp.all(valid) & jnp.all(inside & jnp.isfinite(x))
        if self.bounds is not None:
            valid &= (self.bounds[0] < self.bounds[1]) & within(self.layout, self.x, *self.bounds)
        return jnp.all(valid)


def _require(layout: Layout, name: str, vector: AnyArray, least: float, wanted: str) -> None:
    """Require finite entries above `least`. `wanted` says so in words, for the error."""
    if not is_traced(vector):
        for i in np.flatnonzero(~((least < vector) & (vector < np.inf)))[:1]:
            raise ValueError(
                f"{name} must be {wanted} in {layout.dtype}, but is {vector[i]} at "
                f"{layout.coordinate_name(i)}."
            )


def is_record(warm_start: Any) -> bool:
    """Return whether `warm_start` is a `Result.evaluations`, and not (points, values)."""
    return isinstance(warm_start, dict) and warm_start.keys() >= {"x", "value", "round"}


def recorded_rows(evaluations: dict) -> tuple[PyTree, AnyArray, PyTree]:
    """Return the points, values and aux of all runs in a `Result.evaluations`, without padding."""
    is_live = np.asarray(evaluations["round"]) >= 0
    return jax.tree.map(
        lambda rows: rows[is_live], tuple(map(evaluations.get, ("x", "value", "aux")))
    )


def _read_warm_start(
    warm_start: Any, layout: Layout, box: tuple | None
) -> tuple[AnyArray, AnyArray]:
    """Check `warm_start`, and return its points as flat rows, and their values."""
    wanted = (
        "warm_start must be a result's evaluations, or (points, values): points like x0 with a "
        "leading axis, and a value for each"
    )
    if is_record(warm_start):
        warm_start = recorded_rows(warm_start)[:2]
    if not isinstance(warm_start, tuple | list) or len(warm_start) != 2:
        raise ValueError(f"{wanted}.")
    xp: ArrayModule = jnp if is_traced(warm_start) else np
    values = xp.asarray(unmasked(warm_start[1]), layout.dtype)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{wanted}, but the values have shape {values.shape}.")
    stacked = replace(
        layout, shapes=tuple((len(values), *shape) for shape in layout.shapes), labels=None
    )
    try:
        leaves = stacked.leaves(warm_start[0], "points")
    except ValueError as error:
        raise ValueError(f"{wanted}. Expected the shapes {stacked.shapes}.") from error
    points = xp.concatenate([leaf.reshape(len(values), -1) for leaf in leaves], axis=1).astype(
        layout.dtype
    )
    if not is_traced((points, box)):
        valid = np.isfinite(points) & (True if box is None else within(layout, points, *box))
        for i in np.flatnonzero(~valid.all(axis=1))[:1]:
            raise ValueError(
                f"Point {i} of warm_start is outside the bounds, or not finite. Leave it out."
            )
    return points, values


@frozen
class Space:
    """The map from a strategy's vector y to the user's x.

    The map is x = layout.unflatten(scales.outward(box.fold(scale·y))), without the parts that are
    None.

    Attributes:
        sigma0: The largest initial step size of any coordinate, which the strategy starts with.
        scale: Each coordinate's initial step size, as a share of `sigma0`. It has the length of
            `Start.sigma`, unless there are `scales`.
        box: The bounds of the searched coordinates, or None.
        layout: The structure of x0.
        scales: The integer, categorical, logarithmic and fixed coordinates, if there are any.
    """

    sigma0: Array
    scale: Array
    box: Box | None
    layout: Layout = static()
    scales: Scales | None = optional()

    @staticmethod
    def around(start: Start) -> "Space":
        """Return the space for `start`, with first steps of at most a third of the box."""
        scales = start.scales
        box = None
        sigma = start.sigma
        if scales is not None:
            sigma = jnp.where(scales.is_score, 1, scales.pick(sigma))
        if start.bounds is not None:
            lower, upper = start.bounds if scales is None else scales.sides()
            sigma = jnp.minimum(sigma, (upper - lower) / 3)
            margin = jnp.minimum((upper - lower) / 20, sigma / 2)
            if scales is not None:
                # With the mirror almost on the outermost integer, that one behaves like any other.
                margin = jnp.where(scales.integer, _INTEGER_MARGIN * margin, margin)
            box = Box(lower, upper, margin)
        return Space(
            sigma0=jnp.max(sigma),
            scale=sigma / jnp.max(sigma),
            box=box,
            layout=start.layout,
            scales=scales,
        )

    @property
    def dimension(self) -> int:
        """The length of a strategy's vector."""
        return self.layout.size if self.scales is None else self.scale.shape[-1]

    @property
    def has_integers(self) -> bool:
        """Whether any searched coordinate is an integer or belongs to a categorical one."""
        return self.scales is not None and self.scales.has_integers

    @property
    def shapes(self) -> Shapes:
        """The shapes of the leaves in a strategy's vector, or () if a box or `scales` bend it.

        Steps that follow the leaves' shapes would not keep their form in x then. In a box they also
        let a whole row of a matrix stay too wide to leave a mirror.
        """
        return self.layout.shapes if self.scales is None and self.box is None else ()

    def folded(self, y: Array) -> Array:
        """Scale `y` and fold it into the box. This is the part of `decode` before `scales`."""
        x = y * jnp.broadcast_to(self.scale, y.shape)
        return x if self.box is None else self.box.fold(x)

    def integer_spacing(self, y: Array) -> Array:
        """Return the distance between neighbouring whole numbers at `y`, on the strategy's scale.

        It is 0 for a real coordinate. The space must have integers.
        """
        assert self.scales is not None
        x = jnp.exp(jnp.where(self.scales.log, self.folded(y), 0))
        spacing = jnp.where(self.scales.log, jnp.log1p(1 / x), 1)
        return jnp.where(self.scales.integer, spacing / self.scale, 0)

    def decode(self, y: Any) -> Any:
        """Return `y` as a flat point in the user's coordinates. Leading axes are kept."""
        if isinstance(y, LazyPoints):  # A run with lazy points has neither a box nor scales.
            return y.scaled(self.scale) if len(self.scale) > 1 else y
        return self.folded(y) if self.scales is None else self.scales.outward(self.folded(y))

    def as_evaluated(self, y: Array) -> Array:
        """Return where `y` is evaluated, once folded and rounded, on the strategy's scale."""
        x = self.folded(y)
        return (
            x if self.scales is None else self.scales.inward(self.scales.outward(x))
        ) / self.scale

    def encode(self, x: Array) -> Array:
        """Return a strategy's vector that `decode` maps to the flat point `x`."""
        return self.unfolded(x if self.scales is None else self.scales.inward(x))

    def unfolded(self, u: Array) -> Array:
        """Return the strategy's vector nearest to the box that `folded` maps to `u`."""
        return (u if self.box is None else self.box.unfold(u)) / self.scale

    def centred(self, y: Array) -> Array:
        """Return the same point, with its integers and scores well inside their thresholds."""
        if self.scales is None or not self.has_integers:
            return y
        return jnp.where(self.scales.integer, self.encode(self.decode(y)), y)

    def limit(self, sigma: Array, spread: Array | float) -> Array:
        """Cap the step size `sigma`, so that steps do not outgrow the box in every coordinate.

        `spread` is each coordinate's standard deviation for a step size of 1. Under the cap, the
        steps of at least one coordinate are no longer than half the box's width.
        """
        if self.box is None:
            return sigma
        width = self.box.upper - self.box.lower
        return jnp.minimum(sigma, jnp.max(width / (2 * self.scale * spread)))
