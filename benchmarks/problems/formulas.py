"""The shifted, rotated problems on which NoisyCMA was developed, in NumPy and in JAX alike."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SIGMA0 = 2.0  # every run starts at the origin, and the optimum lies in [−3, 3]^d

SHAPES: dict[str, Callable[[Any, Any], Any]] = {
    "sphere": lambda xp, y: (y**2).sum(-1),
    "ellipsoid": lambda xp, y: (np.geomspace(1, 1e4, y.shape[-1], dtype=y.dtype) * y**2).sum(-1),
    "Rosenbrock": lambda xp, y: (
        100 * (y[..., 1:] - y[..., :-1] * (2 + y[..., :-1])) ** 2 + y[..., :-1] ** 2
    ).sum(-1),
    "asymmetric": lambda xp, y: (xp.where(y > 0, 5, 1) * y**2).sum(-1),
    "non-smooth": lambda xp, y: abs(y).sum(-1),
    "Rastrigin": lambda xp, y: (y**2 + 20 * xp.sin(np.pi * y) ** 2).sum(-1),
}
# The strengths of additive Gaussian, multiplicative Gaussian and additive Cauchy noise.
NOISES = {
    "weak": (0.01, 0, 0),
    "strong": (1, 0, 0),
    "multiplicative": (0, 0.7, 0),
    "Cauchy": (0, 0, 0.3),
}


def placement(d: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(d)
    return np.linalg.qr(rng.normal(size=(d, d)))[0], rng.uniform(-3, 3, d)


def numpy_problem(shape: str, noise: str, d: int, seed: int) -> tuple[Callable, Callable]:
    """The noisy objective and the regret, each for a point or for rows of them."""
    (rotation, shift), rng, (add, times, tail) = (
        placement(d),
        np.random.default_rng(seed),
        NOISES[noise],
    )

    def regret(x: Any) -> Any:
        return SHAPES[shape](np, (np.asarray(x) - shift) @ rotation)

    def objective(x: Any) -> Any:
        value = regret(x)
        size = np.shape(value)
        return value + (
            tail * rng.standard_cauchy(size)
            if tail
            else (add + times * value) * rng.standard_normal(size)
        )

    return objective, regret


def jax_regret(x: Array, shape: Array, strengths: Array) -> Array:
    """All problems behind one signature, so that one sweep holds them."""
    rotation, shift = placement(len(x))
    y = jnp.matmul(x - shift, rotation, precision="highest")
    return jnp.stack([f(jnp, y) for f in SHAPES.values()])[shape]


def jax_objective(x: Array, shape: Array, strengths: Array, key: Array) -> Array:
    value, normal = jax_regret(x, shape, strengths), jax.random.normal(key)
    cauchy = jnp.tan(np.pi / 2 * jax.lax.erf(normal / 2**0.5))
    return value + (strengths[0] + strengths[1] * value) * normal + strengths[2] * cauchy
