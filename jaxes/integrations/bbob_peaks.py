"""Gallagher's Gaussian peaks, COCO's f21 and f22, with the peaks drawn once for each instance.

bbobax draws the peaks anew in every evaluation, which takes many times as long as the formula. The
definition is that of Hansen, Finck, Ros and Auger (2009), sections 5.21 and 5.22.
"""

from typing import NamedTuple

import bbobax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.linalg import dot

_HIGHEST = 10.0  # This is the height of the global peak.
_OTHER_HEIGHTS = 1.1, 9.1
_LARGEST_CONDITION = 1000.0**2


class Peaks(NamedTuple):
    """The logarithm of each peak, as a quadratic function of the rotated point u.

    It is `constant + linear·u + square·u²`, so all peaks take two matrix products.
    """

    constant: Array
    linear: Array
    square: Array

    @staticmethod
    def of(heights: Array, centres: Array, scales: Array) -> "Peaks":
        """Return the peaks height·exp(−Σ scale·(u − centre)²/2N), which have a row each."""
        square = -scales / (2 * scales.shape[1])
        constant = jnp.log(heights) + jnp.sum(square * centres**2, axis=1)
        return Peaks(constant, linear=-2 * square * centres, square=square)

    def value(self, u: Array) -> Array:
        """Return the function's value, which is 0 on top of the global peak."""
        logs = self.constant + dot(self.linear, u) + dot(self.square, u**2)
        return bbobax.transform_osz(_HIGHEST - jnp.exp(jnp.max(logs))) ** 2


class Gallagher(bbobax.BBOBProblem):
    """One of the two functions.

    bbobax draws the peaks from `params.key`. Here that field holds them ready, in a dict whose keys
    are the counts of peaks, 21 and 101.

    Args:
        definition: bbobax's own version, which supplies the constants and the optimum.
    """

    def __init__(self, definition: bbobax.Gallagher101Me | bbobax.Gallagher21Hi) -> None:
        super().__init__(definition.num_dims)
        self.definition = definition

    def peaks(self, key: Array, x_opt: Array, rotation: Array) -> Peaks:
        """Draw the peaks of an instance. The global one is the first, and lies at `x_opt`."""
        count = self.definition.num_optima
        of_centres, of_conditions, of_axes = jax.random.split(key, 3)
        side = self.definition.y_range
        others = jax.random.uniform(of_centres, (count - 1, self.num_dims), float, -side, side)
        centres = dot(jnp.vstack([x_opt, others]), rotation.T)

        in_order = _LARGEST_CONDITION ** np.linspace(0, 1, count - 1)
        conditions = jax.random.permutation(of_conditions, in_order)
        conditions = jnp.append(self.definition.first_condition, conditions)
        rising = np.tile(np.linspace(-0.25, 0.25, self.num_dims), (count, 1))
        exponents = jax.random.permutation(of_axes, rising, axis=1, independent=True)

        heights = jnp.append(_HIGHEST, np.linspace(*_OTHER_HEIGHTS, count - 1))
        return Peaks.of(heights, centres, scales=conditions[:, None] ** exponents)

    def _sample_x_opt(self, key: Array) -> Array:
        return self.definition._sample_x_opt(key)

    def _value(self, x: Array, params: bbobax.BBOBParams) -> tuple[Array, Array]:
        peaks = params.key[self.definition.num_optima]
        return peaks.value(dot(params.r, x)), bbobax.f_pen(x)
