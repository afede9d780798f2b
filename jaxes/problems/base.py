"""What all test problems share: a rotation, a shift, noise, and a known optimum."""

import abc
from typing import TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.linalg import dot
from jaxes.problems.noise import Noise, as_float, check_noise
from jaxes.utils.checks import check_size
from jaxes.utils.pytree import AnyArray, frozen, is_traced, static


class Shape(abc.ABC):
    """The formula of a test problem, as a function of the shifted and rotated point y.

    The least value of every shape is 0, so its value is also its regret.
    """

    @abc.abstractmethod
    def __call__(self, y: Array) -> Array: ...

    def optimum(self, n: int) -> np.ndarray:
        """Return the y at which the value is 0, in `n` dimensions."""
        return np.zeros(n)

    def noise_scale(self, y: Array) -> Array:
        """Return the deviation of distance-dependent noise of strength 1.

        The default is 2f/N, which is the definition on a sphere.
        """
        return 2 * self(y) / len(y)


class Options(TypedDict, total=False):
    """The keyword arguments that every function which makes a `Problem` accepts.

    Attributes:
        noise: A noise model, or None.
        rotation: An orthogonal matrix, or the integer seed of a random one.
        shift: A scalar or a vector that moves the optimum.
    """

    noise: Noise | None
    rotation: int | AnyArray
    shift: float | AnyArray


@frozen
class Problem:
    """A test function `shape(rotation @ (x − shift))`, with optional noise.

    Functions such as `sphere` make one. A problem is a pytree, and is called as `problem(x, key)`
    with one point. Without noise the key may be left out.

    Attributes:
        shape: The formula, whose least value is 0.
        noise: A noise model, or None.
        rotation: An orthogonal matrix, or None.
        shift: A scalar or a vector that moves the optimum, or None.
        dimension: The length of x.

    Examples:
        >>> import jaxes
        >>> problem = jaxes.problems.sphere(2, shift=3.0)
        >>> problem.optimum.tolist(), float(problem([3, 5]))
        ([3.0, 3.0], 4.0)
    """

    shape: Shape
    noise: Noise | None
    rotation: AnyArray
    shift: AnyArray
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
        """Return the noise-free value at `x`, minus the least value of the problem."""
        return self.shape(self._transformed(x))

    def noise_scale(self, x: Array) -> Array:
        """Return the standard deviation that `DistanceNoise` of strength 1 has at `x`."""
        return self.shape.noise_scale(self._transformed(x))

    @property
    def optimum(self) -> Array:
        """The point whose regret is 0."""
        y = jnp.asarray(self.shape.optimum(self.dimension))
        x = y if self.rotation is None else dot(y, jnp.asarray(self.rotation, y.dtype))
        return x if self.shift is None else x + jnp.asarray(self.shift, y.dtype)

    def _transformed(self, x: Array) -> Array:
        """Shift and rotate `x` into the point y that the shape takes."""
        y = as_point(x, self.dimension)
        y = y if self.shift is None else y - jnp.asarray(self.shift, y.dtype)
        return y if self.rotation is None else dot(y, jnp.asarray(self.rotation, y.dtype).T)


def as_point(x: Array, n: int) -> Array:
    """Convert `x` to a vector of `n` floats, and refuse any other shape."""
    y = as_float(x)
    if y.shape != (n,):
        raise ValueError(
            f"This problem takes one point of shape ({n},), but got {y.shape}. "
            f"Use jax.vmap for several."
        )
    return y


def problem(
    shape: Shape,
    n: int,
    noise: Noise | None = None,
    rotation: AnyArray = None,
    shift: AnyArray = None,
) -> Problem:
    """Check the user's `Options`, and make a problem of the shape in `n` dimensions."""
    check_size("The dimension", n)
    if noise is not None:
        check_noise(noise)
    if isinstance(rotation, int | np.integer):
        q, r = np.linalg.qr(np.random.default_rng(int(rotation)).standard_normal((n, n)))
        # Correcting the signs makes all orthogonal matrices equally likely.
        rotation = q * np.sign(np.diag(r))
    elif rotation is not None and not is_traced(rotation):
        rotation = np.asarray(rotation, float)
        if rotation.shape != (n, n) or not np.allclose(rotation @ rotation.T, np.eye(n), atol=1e-4):
            raise ValueError(f"rotation must be an integer seed or an orthogonal {n} × {n} matrix.")
    if shift is not None:
        if np.shape(shift) not in ((), (n,)):
            raise ValueError(f"shift must be a scalar or have shape ({n},), not {np.shape(shift)}.")
        shift = shift if is_traced(shift) else np.asarray(shift, float)
    return Problem(shape, noise, rotation, shift, dimension=n)
