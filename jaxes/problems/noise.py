"""Noise models, and `noisy`, which puts one on any objective."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import PyTree, frozen

Objective = Callable[[PyTree], Array]


class Noise(abc.ABC):
    @abc.abstractmethod
    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        """One noisy evaluation of `f` at `x`. `scale` is what distance-dependent noise follows."""


def _scaled(draw: Callable, key: Array, strength: Any, like: Array) -> Array:
    return jnp.asarray(strength, like.dtype) * draw(key, like.shape, like.dtype)


@frozen
class AdditiveNoise(Noise):
    """f(x) + strength·N(0, 1)."""

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value + _scaled(jax.random.normal, key, self.strength, value)


@frozen
class MultiplicativeNoise(Noise):
    """f(x)·(1 + strength·N(0, 1))."""

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value * (1 + _scaled(jax.random.normal, key, self.strength, value))


@frozen
class LogNormalNoise(Noise):
    """f(x)·exp(strength·N(0, 1)). Its median is f(x), and its sign is that of f(x)."""

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value * jnp.exp(_scaled(jax.random.normal, key, self.strength, value))


@frozen
class CauchyNoise(Noise):
    """f(x) + strength·Cauchy(0, 1). It has no mean, so averaging does not reduce it."""

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value + _scaled(jax.random.cauchy, key, self.strength, value)


@frozen
class ActuatorNoise(Noise):
    """f(x + strength·N(0, I)). The perturbed point may lie outside the bounds."""

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        leaves, treedef = jax.tree.flatten(x)
        moved = [
            leaf
            if callable(leaf)
            else leaf + _scaled(jax.random.normal, k, self.strength, as_float(leaf))
            for leaf, k in zip(leaves, jax.random.split(key, len(leaves)), strict=True)
        ]
        return f(jax.tree.unflatten(treedef, moved))


@frozen
class DistanceNoise(Noise):
    """Gaussian noise of constant normalised strength σ_ε*, which vanishes at the optimum.

    On an ellipsoid its deviation is strength·2·Σa²y²/Σa, and on other functions strength·2·∣f∣/N.
    """

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value + scale(x) * _scaled(jax.random.normal, key, self.strength, value)


def as_float(value: Any) -> Array:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def check_noise(noise: Any) -> None:
    if not isinstance(noise, Noise):
        raise TypeError(f"noise must be a noise model, such as AdditiveNoise(1.0), not {noise!r}.")


@frozen
class Noisy:
    fn: Any
    noise: Noise

    def __call__(self, x: PyTree, *args: Any, key: Array) -> Array:
        own = {}
        if "key" in inspect.signature(self.fn).parameters:
            key, own["key"] = jax.random.split(key)

        def f(x: PyTree) -> Array:
            return as_float(self.fn(x, *args, **own))

        def scale(x: PyTree) -> Array:
            return (
                2
                * abs(f(x))
                / sum(jnp.size(leaf) for leaf in jax.tree.leaves(x) if not callable(leaf))
            )

        return self.noise.apply(f, x, key, getattr(self.fn, "noise_scale", scale))

    @property
    def regret(self) -> Objective:
        """That of the wrapped objective, if it has one."""
        return self.fn.regret


def noisy(fn: Callable, noise: Noise) -> Noisy:
    """`fn(x, *args)` under `noise`, called as `objective(x, *args, key=key)`. Nest it for several.

    Examples:
        >>> import jax
        >>> objective = noisy(noisy(lambda x: x**2, ActuatorNoise(0.01)), AdditiveNoise(0.01))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """
    check_noise(noise)
    return Noisy(fn, noise)
