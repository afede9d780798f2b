"""A test of whether a series of random vectors has a mean other than zero."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.utils.pytree import Scalar, frozen


@frozen
class Drift:
    """A sum of vectors, whose coordinates would be independent normals if only chance acted.

    Attributes:
        total: The sum.
        variance: The variance that chance alone gives each coordinate of `total`.
    """

    total: Array
    variance: Array

    @property
    def significance(self) -> Array:
        """How much longer the sum is than chance would make it, in standard errors of a coordinate.

        If only chance acts, this is near 0, with a standard deviation of about 0.7 in any
        dimension.
        """
        variance = jnp.maximum(self.variance, jnp.finfo(self.variance.dtype).tiny)
        return jnp.sqrt(dot(self.total, self.total) / variance) - math.sqrt(len(self.total))

    def add(self, new: "Drift", kept: Scalar) -> "Drift":
        """Multiply the old terms by `kept`, and add the `new` ones."""
        return Drift(kept * self.total + new.total, kept**2 * self.variance + new.variance)

    def cleared(self, condition: Array) -> "Drift":
        """Return an empty sum if `condition` holds, and this one otherwise."""
        return Drift(jnp.where(condition, 0, self.total), jnp.where(condition, 0, self.variance))
