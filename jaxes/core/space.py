"""The search space: from a strategy's flat, unbounded, evenly scaled vector to the user's x."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.box import Box, read_bounds, within
from jaxes.core.layout import Layout
from jaxes.core.pytree import PyTree, frozen, is_traced, static


@frozen
class Start:
    """The user's x0, sigma0 and bounds as flat vectors, checked as far as they are concrete."""

    x: Any
    sigma: Any
    bounds: tuple[Any, Any] | None
    layout: Layout = static()

    @staticmethod
    def read(x0: PyTree, sigma0: PyTree, bounds: Any) -> "Start":
        layout = Layout.of(x0)
        x, sigma = layout.flatten(x0, "x0"), layout.flatten(sigma0, "sigma0")
        for name, vector, least, wanted in (
            ("x0", x, -np.inf, "finite"),
            ("sigma0", sigma, 0, "positive and finite"),
        ):
            if not is_traced(vector):
                for i in np.flatnonzero(~((least < vector) & (vector < np.inf)))[:1]:
                    raise ValueError(
                        f"{name} must be {wanted} in {layout.dtype}, but is {vector[i]} at "
                        f"{layout.coordinate_name(i)}."
                    )
        return Start(x, sigma, None if bounds is None else read_bounds(bounds, layout, x), layout)

    def is_valid(self) -> Array:
        valid = jnp.isfinite(self.x) & jnp.isfinite(self.sigma) & (self.sigma > 0)
        if self.bounds is not None:
            valid &= (self.bounds[0] < self.bounds[1]) & within(self.layout, self.x, *self.bounds)
        return jnp.all(valid)


@frozen
class Space:
    """x = unflatten(fold(scale·y)), for a strategy's vector y."""

    sigma0: Array  # the largest initial step
    scale: Array  # each coordinate's initial step, as a share of the largest
    box: Box | None
    layout: Layout = static()

    @staticmethod
    def around(start: Start) -> "Space":
        sigma, box = start.sigma, None
        if start.bounds is not None:
            lower, upper = start.bounds
            # Wider steps would wrap around the box, and say nothing about direction.
            sigma = jnp.minimum(sigma, (upper - lower) / 3)
            box = Box(lower, upper, jnp.minimum((upper - lower) / 20, sigma / 2))
        return Space(jnp.max(sigma), sigma / jnp.max(sigma), box, start.layout)

    def decode(self, y: Array) -> Array:
        """The flat point in the user's coordinates. Leading axes are kept."""
        x = y * jnp.broadcast_to(self.scale, y.shape)
        return x if self.box is None else self.box.fold(x)

    def encode(self, x: Array) -> Array:
        return (x if self.box is None else self.box.unfold(x)) / self.scale

    def limit(self, sigma: Array, spread: Array | float) -> Array:
        """Keep the steps from outgrowing the box in every coordinate at once."""
        if self.box is None:
            return sigma
        width = self.box.upper - self.box.lower
        return jnp.minimum(sigma, jnp.max(width / (2 * self.scale * spread)))
