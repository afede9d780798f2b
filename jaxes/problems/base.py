"""What all test problems share: a rotation, a shift, noise, and a known optimum."""

import abc
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.linalg import dot
from jaxes.problems.noise import Noise, as_float, check_noise
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import frozen, is_traced, static


class Shape(abc.ABC):
    """A function of the rotated and shifted point y, whose least value is 0."""

    @abc.abstractmethod
    def __call__(self, y: Array) -> Array: ...

    def optimum(self, n: int) -> np.ndarray:
        return np.zeros(n)

    def noise_scale(self, y: Array) -> Array:
        """What distance-dependent noise is proportional to; 2f/N on a sphere."""
        return 2 * self(y) / len(y)


class Options(TypedDict, total=False):
    """What every problem accepts.

    Attributes:
        noise: A noise model, or None.
        rotation: An orthogonal matrix, or the integer seed of a random one.
        shift: A scalar or a vector that moves the optimum.
    """

    noise: Noise | None
    rotation: Any
    shift: Any


@frozen
class Problem:
    """The objective `shape(rotation @ (x − shift))`, under `noise`. It is a pytree."""

    shape: Shape
    noise: Noise | None
    rotation: Any
    shift: Any
    dimension: int = static()

    def __call__(self, x: Array, key: Array | None = None) -> Array:
        if self.noise is None:
            return self.regret(x)
        if key is None:
            raise TypeError(
                "A noisy problem needs a key: call problem(x, key), or problem.regret(x)."
            )
        return self.noise.apply(self.regret, as_point(x, self.dimension), key, self.noise_scale)

    def regret(self, x: Array) -> Array:
        """The value without noise, less the least value."""
        return self.shape(self._inner(x))

    def noise_scale(self, x: Array) -> Array:
        return self.shape.noise_scale(self._inner(x))

    @property
    def optimum(self) -> Array:
        """The point whose regret is 0."""
        y = jnp.asarray(self.shape.optimum(self.dimension))
        x = y if self.rotation is None else dot(y, jnp.asarray(self.rotation, y.dtype))
        return x if self.shift is None else x + jnp.asarray(self.shift, y.dtype)

    def _inner(self, x: Array) -> Array:
        y = as_point(x, self.dimension)
        y = y if self.shift is None else y - jnp.asarray(self.shift, y.dtype)
        return y if self.rotation is None else dot(y, jnp.asarray(self.rotation, y.dtype).T)


def as_point(x: Array, n: int) -> Array:
    y = as_float(x)
    if y.shape != (n,):
        raise ValueError(
            f"This problem takes one point of shape ({n},), but got {y.shape}. "
            f"Use jax.vmap for several."
        )
    return y


def problem(
    shape: Shape, n: int, noise: Noise | None = None, rotation: Any = None, shift: Any = None
) -> Problem:
    check_size("The dimension", n)
    if noise is not None:
        check_noise(noise)
    if isinstance(rotation, int | np.integer):
        q, r = np.linalg.qr(np.random.default_rng(int(rotation)).standard_normal((n, n)))
        rotation = q * np.sign(np.diag(r))
    elif rotation is not None and not is_traced(rotation):
        rotation = np.asarray(rotation, float)
        if rotation.shape != (n, n) or not np.allclose(rotation @ rotation.T, np.eye(n), atol=1e-4):
            raise ValueError(f"rotation must be an integer seed or an orthogonal {n} × {n} matrix.")
    if shift is not None:
        if np.shape(shift) not in ((), (n,)):
            raise ValueError(f"shift must be a scalar or have shape ({n},), not {np.shape(shift)}.")
        shift = shift if is_traced(shift) else np.asarray(shift, float)
    return Problem(shape, noise, rotation, shift, n)
