"""Statistics of masked samples that survive heavy tails."""

import jax.numpy as jnp
from jax import Array

_NORMAL_ROUGHNESS = 0.88  # of N(0, 1)


def masked_mean(values: Array, mask: Array) -> Array:
    return jnp.sum(jnp.where(mask, values, 0)) / jnp.maximum(jnp.sum(mask, dtype=values.dtype), 1)


def deviation(roughness: Array) -> Array:
    """The standard deviation of a centred normal with this mean of |value|^¼.

    That mean exists under Cauchy noise, and unlike a median sees rare events.
    """
    return (roughness / _NORMAL_ROUGHNESS) ** 4
