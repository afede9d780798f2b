"""Noise models, and `noisy`, which puts one on any objective."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.utils.pytree import PyTree, Scalar, frozen, is_traced

# A function of the point alone, with its other arguments and any key of its own already bound.
Objective = Callable[[PyTree], Array]


class Noise(abc.ABC):
    """The base class of the noise models. A model may disturb the value or the point."""

    @abc.abstractmethod
    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        """Return one noisy evaluation of `f` at `x`.

        `scale(x)` is the standard deviation of distance-dependent noise of strength 1.
        """


def _scaled(draw: Callable, key: Array, strength: Scalar, like: Array) -> Array:
    """Draw random numbers with the shape and dtype of `like`, and multiply them by `strength`."""
    return jnp.asarray(strength, like.dtype) * draw(key, like.shape, like.dtype)


@frozen
class AdditiveNoise(Noise):
    """Gaussian noise of the same size everywhere, which gives f(x) + strength·N(0, 1).

    Attributes:
        strength: The standard deviation of the noise.

    Examples:
        >>> objective = noisy(lambda x: x**2, AdditiveNoise(0.001))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value + _scaled(jax.random.normal, key, self.strength, value)


@frozen
class MultiplicativeNoise(Noise):
    """Gaussian noise in proportion to the value, which gives f(x)·(1 + strength·N(0, 1)).

    Attributes:
        strength: The standard deviation, as a share of the value.

    Examples:
        >>> objective = noisy(lambda x: x**2, MultiplicativeNoise(0.001))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value * (1 + _scaled(jax.random.normal, key, self.strength, value))


@frozen
class LogNormalNoise(Noise):
    """Noise by a positive random factor, which gives f(x)·exp(strength·N(0, 1)).

    The noisy value has the median f(x), and always the sign of f(x).

    Attributes:
        strength: The standard deviation of the factor's logarithm.

    Examples:
        >>> objective = noisy(lambda x: x**2, LogNormalNoise(0.001))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value * jnp.exp(_scaled(jax.random.normal, key, self.strength, value))


@frozen
class CauchyNoise(Noise):
    """Heavy-tailed noise, which gives f(x) + strength·Cauchy(0, 1).

    The Cauchy distribution has no mean, so averaging evaluations does not reduce this noise.

    Attributes:
        strength: The scale of the noise. Half of all errors are smaller than this.

    Examples:
        >>> objective = noisy(lambda x: x**2, CauchyNoise(0.001))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value + _scaled(jax.random.cauchy, key, self.strength, value)


@frozen
class ActuatorNoise(Noise):
    """Gaussian noise on the point instead of the value, which gives f(x + strength·N(0, I)).

    The perturbed point may lie outside the bounds of the search.

    Attributes:
        strength: The standard deviation in each coordinate.

    Examples:
        >>> objective = noisy(lambda x: x**2, ActuatorNoise(0.001))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        leaves, treedef = jax.tree.flatten(x)
        # A model's pytree may hold functions, such as activations. They are left as they are.
        moved = [
            leaf
            if callable(leaf)
            else leaf + _scaled(jax.random.normal, k, self.strength, as_float(leaf))
            for leaf, k in zip(leaves, jax.random.split(key, len(leaves)), strict=True)
        ]
        return f(jax.tree.unflatten(treedef, moved))


@frozen
class DistanceNoise(Noise):
    """Gaussian noise that shrinks with the distance to the optimum, and vanishes there.

    On an ellipsoid its standard deviation is strength·2·Σa²y²/Σa. On other functions it is
    strength·2·∣f∣/N, where N is the dimension.

    Attributes:
        strength: The normalised noise strength σ_ε*, which is the same everywhere.

    Examples:
        >>> objective = noisy(lambda x: x**2, DistanceNoise(0.001))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """

    strength: float = 1.0

    def apply(self, f: Objective, x: PyTree, key: Array, scale: Objective) -> Array:
        value = f(x)
        return value + scale(x) * _scaled(jax.random.normal, key, self.strength, value)


def as_float(value: Any) -> Array:
    """Convert the value to an array of floats. One that is floating already keeps its dtype."""
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def check_noise(noise: Any) -> None:
    """Raise an error unless `noise` is a noise model of a finite strength."""
    if not isinstance(noise, Noise):
        raise TypeError(f"noise must be a noise model, such as AdditiveNoise(1.0), not {noise!r}.")
    strength = getattr(noise, "strength", 0)
    if not is_traced(strength) and not np.all(np.isfinite(strength)):
        raise ValueError(f"The strength of the noise must be finite, but is {strength}.")


@frozen
class Noisy:
    """An objective `fn` of the user's under a noise model, as `noisy` returns it."""

    fn: Any
    noise: Noise

    def __call__(self, x: PyTree, *args: Any, key: Array) -> Array:
        # An objective that is random itself gets a key apart from that of the noise.
        keywords = {}
        if "key" in inspect.signature(self.fn).parameters:
            key, keywords["key"] = jax.random.split(key)

        def f(x: PyTree) -> Array:
            return as_float(self.fn(x, *args, **keywords))

        def default_scale(x: PyTree) -> Array:
            dimension = sum(jnp.size(leaf) for leaf in jax.tree.leaves(x) if not callable(leaf))
            return 2 * abs(f(x)) / dimension

        return self.noise.apply(f, x, key, getattr(self.fn, "noise_scale", default_scale))

    @property
    def regret(self) -> Objective:
        """The `regret` method of the wrapped objective. If that has none, neither has this one."""
        return self.fn.regret


def noisy(fn: Callable, noise: Noise) -> Noisy:
    """Put noise on any objective. To combine several kinds of noise, nest the calls.

    Args:
        fn: The objective, called as `fn(x, *args)`. If it has a parameter `key`, it gets a key too.
        noise: A noise model, such as `AdditiveNoise(0.1)`.

    Returns:
        An objective that is called as `objective(x, *args, key=key)`.

    Examples:
        >>> import jax
        >>> objective = noisy(noisy(lambda x: x**2, ActuatorNoise(0.01)), AdditiveNoise(0.01))
        >>> round(float(objective(3.0, key=jax.random.key(0))))
        9
    """
    check_noise(noise)
    return Noisy(fn, noise)
