"""Arithmetic on population sizes, for the strategies whose population varies.

A size is a whole number, but it is scaled by ratios such as 1/3, which a float holds inexactly.
λ is the population size, μ the number of parents, and the *truncation* is the ratio μ/λ.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import Scalar, is_traced

LARGEST_POPULATION = 2**30  # This cap keeps the size of a round within int32.


def scale_count(count: Array, factor: Scalar, *, up: bool = False) -> Array:
    """Return ⌊count·factor⌋, or ⌈count·factor⌉ if `up` is true.

    The rounding error in `factor` is forgiven, so that 3 divided by a third gives exactly 9.
    """
    factor = jnp.asarray(factor)
    slack = 2 * jnp.finfo(factor.dtype).eps * factor
    # The whole part of the factor is multiplied in integers, where the product is exact.
    whole = jnp.floor(factor + slack)
    fraction = jnp.where(factor - whole > slack, factor - whole + (-slack if up else slack), 0)
    rest = (jnp.ceil if up else jnp.floor)(count.astype(fraction.dtype) * fraction)
    return count * whole.astype(jnp.int32) + rest.astype(jnp.int32)


def most_parents(max_population_size: int | None, truncation: Scalar, least: Scalar) -> Array:
    """Return the largest μ that the cap on λ allows, but no less than `least`."""
    cap = jnp.int32(max_population_size or LARGEST_POPULATION)
    return jnp.maximum(least, scale_count(cap, truncation))


def grown_parents(
    max_population_size: int | None, truncation: Scalar, initial_parents: Scalar, factor: Array
) -> Scalar:
    """Return the μ with which a restart begins: `factor` times the first μ, within the cap on λ."""
    return jnp.minimum(
        factor * initial_parents, most_parents(max_population_size, truncation, initial_parents)
    )


def largest_round(
    budget: int, initial_size: Scalar, growth: Scalar, period: Scalar, cap: int | None
) -> int:
    """Return an upper bound on the λ that a run can reach within `budget` evaluations.

    A population grows only after `period` generations of its present size have been evaluated, so
    it has at most `budget / period` members before it grows for the last time. If an option is
    traced, only the budget and the cap bound the population.

    Args:
        budget: The most evaluations of the run.
        initial_size: The first λ.
        growth: The factor by which the population grows.
        period: The fewest generations between two increases.
        cap: The user's cap on λ, or None.
    """
    bound = budget
    if not is_traced((initial_size, growth, period)):
        grown = (float(growth) + 1) * budget / float(period)
        bound = min(budget, math.ceil(max(grown, float(initial_size))) + 2)
    return min(bound, cap or bound)
