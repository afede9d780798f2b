"""Test functions whose optimum is known, and models of noise to put on them.

A problem is called as `problem(x, key)`. It also knows its true *regret*, the amount by which a
point's noise-free value misses the best one. `minimize` and `sweep` record that in the history.

The functions that make a problem take the dimension `n`. Apart from `fnim`, they also take these
options:

- `noise` is a noise model, such as `AdditiveNoise(0.1)`.
- `rotation` is an orthogonal matrix, or the integer seed of a random one.
- `shift` is a scalar or a vector that moves the optimum.

Their formulas are written in the point y = rotation·(x − shift).

Examples:
    >>> import jax, jax.numpy as jnp
    >>> problem = ellipsoid(3, "linear", noise=AdditiveNoise(0.1))
    >>> float(problem.regret(jnp.ones(3)))
    6.0
    >>> bool(abs(problem(jnp.ones(3), jax.random.key(0)) - 6) < 0.5)
    True
"""

from jaxes.problems.base import Problem
from jaxes.problems.classic import (
    cubic_sphere,
    linear_sphere,
    quartic,
    rastrigin,
    rosenbrock,
    schwefel,
)
from jaxes.problems.fnim import fnim
from jaxes.problems.noise import (
    ActuatorNoise,
    AdditiveNoise,
    CauchyNoise,
    DistanceNoise,
    LogNormalNoise,
    MultiplicativeNoise,
    noisy,
)
from jaxes.problems.quadratic import cigar, discus, ellipsoid, sphere

__all__ = [
    "ActuatorNoise",
    "AdditiveNoise",
    "CauchyNoise",
    "DistanceNoise",
    "LogNormalNoise",
    "MultiplicativeNoise",
    "Problem",
    "cigar",
    "cubic_sphere",
    "discus",
    "ellipsoid",
    "fnim",
    "linear_sphere",
    "noisy",
    "quartic",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "sphere",
]
