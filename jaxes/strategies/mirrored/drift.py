"""A test of whether a series of random vectors has a mean other than zero."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.utils.pytree import Scalar, frozen


@frozen
class Drift:
    """A sum of vectors, whose coordinates would be independent normals if only chance acted."""

    total: Array
    variance: Array  # that chance gives each coordinate of `total`

    @property
    def significance(self) -> Array:
        """How far the sum's length exceeds that of chance, in one coordinate's standard errors.

        By chance it is near 0, with a standard deviation of about 0.7 in any dimension.
        """
        variance = jnp.maximum(self.variance, jnp.finfo(self.variance.dtype).tiny)
        return jnp.sqrt(dot(self.total, self.total) / variance) - math.sqrt(len(self.total))

    def add(self, new: "Drift", kept: Scalar) -> "Drift":
        """Scale the old terms by `kept`, and add new ones."""
        return Drift(kept * self.total + new.total, kept**2 * self.variance + new.variance)

    def cleared(self, condition: Array) -> "Drift":
        return Drift(jnp.where(condition, 0, self.total), jnp.where(condition, 0, self.variance))
