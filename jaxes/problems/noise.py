"""Noise models."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import PyTree, frozen


class Noise(abc.ABC):
    @abc.abstractmethod
    def apply(self, problem: Any, x: PyTree, key: Array) -> Array:
        """One noisy evaluation of `problem.regret` at `x`."""


def _normal(key: Array, strength: Any, like: Array) -> Array:
    return jnp.asarray(strength, like.dtype) * jax.random.normal(key, like.shape, like.dtype)


@frozen
class AdditiveNoise(Noise):
    """f(x) + strength·N(0, 1)."""

    strength: float = 1.0

    def apply(self, problem: Any, x: PyTree, key: Array) -> Array:
        value = problem.regret(x)
        return value + _normal(key, self.strength, value)


@frozen
class DistanceNoise(Noise):
    """Gaussian noise of constant normalised strength σ_ε*, which vanishes at the optimum.

    On an ellipsoid its deviation is strength·2·Σa²y²/Σa, and on other functions strength·2·|f|/N.
    """

    strength: float = 1.0

    def apply(self, problem: Any, x: PyTree, key: Array) -> Array:
        value = problem.regret(x)
        return value + problem.noise_scale(x) * _normal(key, self.strength, value)
