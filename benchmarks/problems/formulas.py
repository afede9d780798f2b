"""Formulas whose least value is 0, and the noise that is laid over them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.task import Task

Noise = Callable[[Array, Array], Array]  # of the true value and a key
_FLOOR = 1e-6  # float32 reaches this on every shape


def _bowl(y: Any, condition: float) -> Any:
    return (np.geomspace(1, condition, y.shape[-1], dtype=y.dtype) * y**2).sum(-1)


# Each takes NumPy or jax.numpy, and the way from the optimum.
SHAPES: dict[str, Callable[[Any, Any], Any]] = {
    "sphere": lambda xp, y: (y**2).sum(-1),
    "mild ellipsoid": lambda xp, y: _bowl(y, 100),
    "ellipsoid": lambda xp, y: _bowl(y, 1e4),
    "narrow ellipsoid": lambda xp, y: _bowl(y, 1e6),
    "cigar": lambda xp, y: y[0] ** 2 + 1e4 * (y[1:] ** 2).sum(),
    "Rosenbrock": lambda xp, y: (100 * (y[1:] - y[:-1] * (2 + y[:-1])) ** 2 + y[:-1] ** 2).sum(),
    "asymmetric": lambda xp, y: (xp.where(y > 0, 5, 1) * y**2).sum(-1),
    "skewed quartic": lambda xp, y: (y**4 / 4 + y**3 / 2 + y**2).sum(-1),
    "exponential wall": lambda xp, y: (xp.expm1(y) - y).sum(-1),
    "non-smooth": lambda xp, y: abs(y).sum(-1),
    "cusp": lambda xp, y: xp.sqrt((abs(y) ** np.linspace(2, 6, len(y))).sum()),
    "Rastrigin": lambda xp, y: (y**2 + 20 * xp.sin(np.pi * y) ** 2).sum(-1),
}


def additive(strength: float) -> Noise:
    return lambda value, key: value + strength * jax.random.normal(key)


def cauchy(strength: float) -> Noise:
    return lambda value, key: value + strength * jax.random.cauchy(key)


def relative(strength: float) -> Noise:
    return lambda value, key: value * jnp.exp(strength * jax.random.normal(key))


def placement(d: int) -> tuple[np.ndarray, np.ndarray]:
    """A rotation, and an optimum in [−3, 3]^d."""
    rng = np.random.default_rng(d)
    return np.linalg.qr(rng.normal(size=(d, d)))[0], rng.uniform(-3, 3, d)


def blurred(f: Callable, noise: Noise, *call: Any, **more: Any) -> Task:
    """`call` is x0, sigma0 and the budget. Such noise is no scenario to share."""
    more = {"least": 0.0, "floor": _FLOOR} | more
    return Task(lambda x, key: noise(f(x), key), *call, f, can_share=False, **more)


def formula(shape: str, n: int, noise: Noise, budget: int, **options: Any) -> Task:
    (rotation, shift), f = placement(n), SHAPES[shape]
    call = np.zeros(n), 2.0, budget
    return blurred(lambda x: f(jnp, (x - shift) @ rotation), noise, *call, options=options)


def rosenbrock(noise: Noise, budget: int) -> Task:
    """In its textbook form, from the origin."""
    return blurred(lambda x: SHAPES["Rosenbrock"](jnp, x - 1), noise, np.zeros(8), 0.5, budget)


def mixed_bowl() -> Task:
    """Every other coordinate is an integer."""
    call, options = (np.full(20, 3.0), 1.0, 40_000), {"integrality": np.arange(20) % 2 == 0}
    return blurred(lambda x: _bowl(x, 1e4), relative(0), *call, options=options)
