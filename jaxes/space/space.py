"""The search space: from a strategy's flat, unbounded, evenly scaled vector to the user's x."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.space.box import Box, read_bounds, within
from jaxes.space.layout import Layout, Shapes
from jaxes.space.points import LazyPoints
from jaxes.space.scales import Scales, read_scales
from jaxes.utils.pytree import PyTree, frozen, is_traced, optional, static
from jaxes.utils.values import unmasked

_INTEGER_MARGIN = 0.01
WIDEST_STEP = 1 / 3  # of the box. Wider steps wrap around it, and say nothing about direction.
_LEAST_STEP_ULPS = 2


@frozen
class Start:
    """The user's x0, sigma0 and bounds as flat vectors, checked as far as they are concrete."""

    x: Any
    sigma: Any
    bounds: tuple[Any, Any] | None
    layout: Layout = static()
    warm: tuple[Any, Any] | None = None  # evaluated points, and their values
    scales: Scales | None = optional()
    num_constraints: int = static(0)
    hard: Any = optional()  # which of them `keep_feasible` names
    warm_aux: Any = optional()  # flat, of the points in `warm`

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
        layout = Layout.of(x0)
        x, sigma = layout.flatten(x0, "x0"), layout.flatten(sigma0, "sigma0")
        _require(layout, "x0", x, -np.inf, "finite")
        given = None if bounds is None else read_bounds(bounds, layout, x)
        scales, box = read_scales(layout, x, given, integrality, log_scale, categorical)
        if scales is not None and not is_traced(sigma):  # none is needed where fixed or chosen
            sigma = np.where(np.isin(range(layout.size), scales.free[~scales.is_score]), sigma, 1)
        if scales is not None and not is_traced((x, scales)):  # bounds may have moved in past it
            x = np.clip(x, scales.lower, scales.upper)
        _require(layout, "sigma0", sigma, 0, "positive and finite")
        warm = None if warm_start is None else _read_warm_start(warm_start, layout, given)
        if warm and scales and not is_traced(warm):
            for i in np.flatnonzero((warm[0][:, scales.free[scales.log]] <= 0).any(axis=1))[:1]:
                raise ValueError(f"Point {i} of warm_start is not positive on its log scale.")
        return Start(x, sigma, box, layout, warm, scales)

    @property
    def dimension(self) -> int:
        """The number of coordinates that are searched."""
        return self.layout.size if self.scales is None else len(self.scales.free)

    def require_steps(self, factor: float = 1) -> None:
        """Refuse a first step that rounding would swallow. An integer's steps have a floor."""
        if is_traced((self.x, self.sigma, self.scales)):
            return
        least = _LEAST_STEP_ULPS * np.finfo(self.layout.dtype).eps * abs(self.x)
        lost = factor * self.sigma <= least
        if self.scales is not None:
            linear = self.scales.free[~(self.scales.integer | self.scales.log)]
            lost &= np.isin(range(self.layout.size), linear)
        for i in np.flatnonzero(lost)[:1]:
            raise ValueError(
                f"sigma0 = {factor * self.sigma[i]:g} is lost in the rounding of "
                f"{self.layout.coordinate_name(i)} = {self.x[i]:g} in {self.layout.dtype}. Give "
                "that coordinate a sigma0 of about its distance from the optimum, or equal bounds "
                "to fix it."
            )

    def is_valid(self) -> Array:
        valid = jnp.isfinite(self.x) & jnp.isfinite(self.sigma) & (self.sigma > 0)
        if self.scales is not None:
            lower, upper = map(self.scales.measured, (self.scales.lower, self.scales.upper))
            x, slack = self.scales.measured(self.x), self.scales.integer.astype(self.x.dtype)
            slack += 4 * jnp.finfo(x.dtype).eps * (1 + abs(x))
            inside = (lower < upper) & (lower - slack <= x) & (x <= upper + slack)
            return jnp.all(valid) & jnp.all(inside & jnp.isfinite(x))
        if self.bounds is not None:
            valid &= (self.bounds[0] < self.bounds[1]) & within(self.layout, self.x, *self.bounds)
        return jnp.all(valid)


def _require(layout: Layout, name: str, vector: Any, least: float, wanted: str) -> None:
    if not is_traced(vector):
        for i in np.flatnonzero(~((least < vector) & (vector < np.inf)))[:1]:
            raise ValueError(
                f"{name} must be {wanted} in {layout.dtype}, but is {vector[i]} at "
                f"{layout.coordinate_name(i)}."
            )


def is_record(warm_start: Any) -> bool:
    return isinstance(warm_start, dict) and warm_start.keys() >= {"x", "value", "round"}


def recorded_rows(evaluations: dict) -> tuple[PyTree, Any, PyTree]:
    """The points, values and aux of all runs, without padding."""
    held = np.asarray(evaluations["round"]) >= 0
    return jax.tree.map(lambda rows: rows[held], tuple(map(evaluations.get, ("x", "value", "aux"))))


def _read_warm_start(warm_start: Any, layout: Layout, box: tuple | None) -> tuple[Any, Any]:
    wanted = (
        "warm_start must be a result's evaluations, or (points, values): points like x0 with a "
        "leading axis, and a value for each"
    )
    if is_record(warm_start):
        warm_start = recorded_rows(warm_start)[:2]
    if not isinstance(warm_start, tuple | list) or len(warm_start) != 2:
        raise ValueError(f"{wanted}.")
    xp: Any = jnp if is_traced(warm_start) else np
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
    """x = unflatten(scales.outward(box.fold(scale·y))), for a strategy's vector y."""

    sigma0: Array  # the largest initial step
    scale: Array  # each coordinate's initial step, as a share of the largest
    box: Box | None
    layout: Layout = static()
    scales: Scales | None = optional()

    @staticmethod
    def around(start: Start) -> "Space":
        scales, box = start.scales, None
        sigma = start.sigma
        if scales is not None:
            sigma = jnp.where(scales.is_score, 1, scales.pick(sigma))
        if start.bounds is not None:
            lower, upper = start.bounds if scales is None else scales.sides()
            sigma = jnp.minimum(sigma, (upper - lower) / 3)
            margin = jnp.minimum((upper - lower) / 20, sigma / 2)
            if scales is not None:  # a mirror at the last integer makes it like any other
                margin = jnp.where(scales.integer, _INTEGER_MARGIN * margin, margin)
            box = Box(lower, upper, margin)
        return Space(jnp.max(sigma), sigma / jnp.max(sigma), box, start.layout, scales)

    @property
    def dimension(self) -> int:
        return self.scale.shape[-1]

    @property
    def has_integers(self) -> bool:
        return self.scales is not None and self.scales.has_integers

    @property
    def shapes(self) -> Shapes:
        """Of the leaves of a strategy's vector, as long as its coordinates are those of x."""
        return self.layout.shapes if self.scales is None else ()

    def folded(self, y: Array) -> Array:
        x = y * jnp.broadcast_to(self.scale, y.shape)
        return x if self.box is None else self.box.fold(x)

    def decode(self, y: Any) -> Any:
        """The flat point in the user's coordinates. Leading axes are kept."""
        if isinstance(y, LazyPoints):  # which come with neither a box nor scales
            return y.scaled(self.scale)
        return self.folded(y) if self.scales is None else self.scales.outward(self.folded(y))

    def true_place(self, y: Array) -> Array:
        """Where `y` is evaluated, once folded and rounded, on the strategy's scale."""
        x = self.folded(y)
        return (
            x if self.scales is None else self.scales.inward(self.scales.outward(x))
        ) / self.scale

    def encode(self, x: Array) -> Array:
        return self.unfolded(x if self.scales is None else self.scales.inward(x))

    def unfolded(self, u: Array) -> Array:
        return (u if self.box is None else self.box.unfold(u)) / self.scale

    def centred(self, y: Array) -> Array:
        """The same point, with its integers and categories well inside their thresholds."""
        if self.scales is None or not self.has_integers:
            return y
        return jnp.where(self.scales.integer, self.encode(self.decode(y)), y)

    def limit(self, sigma: Array, spread: Array | float) -> Array:
        """Keep the steps from outgrowing the box in every coordinate at once."""
        if self.box is None:
            return sigma
        width = self.box.upper - self.box.lower
        return jnp.minimum(sigma, jnp.max(width / (2 * self.scale * spread)))
