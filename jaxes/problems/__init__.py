"""Test functions and noise models.

A problem is called as `problem(x, key)`, and knows its true regret, which `minimize` and `sweep`
then record in the history. Each function that makes one takes the options `noise` (a noise model),
`rotation` (an orthogonal matrix, or the seed of a random one) and `shift` (of the optimum).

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
