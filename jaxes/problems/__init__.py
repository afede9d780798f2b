"""Test functions and noise models.

A problem is called as `problem(x, key)`, and knows its true regret, which `minimize` and `sweep`
then record in the history.

>>> import jax, jax.numpy as jnp
>>> problem = ellipsoid(3, "linear", noise=AdditiveNoise(0.1))
>>> float(problem.regret(jnp.ones(3)))
6.0
>>> bool(abs(problem(jnp.ones(3), jax.random.key(0)) - 6) < 0.5)
True
"""

from jaxes.problems.base import Problem
from jaxes.problems.noise import AdditiveNoise, DistanceNoise
from jaxes.problems.quadratic import cigar, discus, ellipsoid, sphere

__all__ = ["AdditiveNoise", "DistanceNoise", "Problem", "cigar", "discus", "ellipsoid", "sphere"]
