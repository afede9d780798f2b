"""Population sizes: whole numbers scaled by ratios that floats hold inexactly."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import Scalar, is_traced

LARGEST_POPULATION = 2**30  # keeps a round's size within int32


def scale_count(count: Array, factor: Scalar, *, up: bool = False) -> Array:
    """⌊count·factor⌋, or ⌈count·factor⌉, forgiving the factor's rounding: 3 over a third is 9."""
    factor = jnp.asarray(factor)
    slack = 2 * jnp.finfo(factor.dtype).eps * factor
    whole = jnp.floor(factor + slack)
    part = jnp.where(factor - whole > slack, factor - whole + (-slack if up else slack), 0)
    rest = (jnp.ceil if up else jnp.floor)(count.astype(part.dtype) * part)
    return count * whole.astype(jnp.int32) + rest.astype(jnp.int32)


def most_parents(max_population_size: int | None, truncation: Scalar, least: Scalar) -> Array:
    cap = jnp.int32(max_population_size or LARGEST_POPULATION)
    return jnp.maximum(least, scale_count(cap, truncation))


def grown_parents(
    max_population_size: int | None, truncation: Scalar, first: Scalar, factor: Array
) -> Scalar:
    """The μ with which a restart begins: `factor` times the `first` start's, within the cap."""
    return jnp.minimum(factor * first, most_parents(max_population_size, truncation, first))


def largest_round(
    budget: int, first: Scalar, growth: Scalar, period: Scalar, cap: int | None
) -> int:
    """A bound on a population that grows only after `period` generations have been paid for."""
    bound = budget
    if not is_traced((first, growth, period)):
        grown = (float(growth) + 1) * budget / float(period)
        bound = min(budget, math.ceil(max(grown, float(first))) + 2)
    return min(bound, cap or bound)
