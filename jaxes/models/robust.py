"""Statistics of masked samples that survive heavy tails."""

import jax.numpy as jnp
from jax import Array

_NORMAL_ROUGHNESS = 0.88  # of N(0, 1)


def masked_mean(values: Array, mask: Array) -> Array:
    return jnp.sum(jnp.where(mask, values, 0)) / jnp.maximum(jnp.sum(mask, dtype=values.dtype), 1)


def roughness(values: Array, mask: Array) -> Array:
    """The mean of |value|^¼. It exists under Cauchy noise, and unlike a median sees rare events."""
    return masked_mean(jnp.sqrt(jnp.sqrt(abs(values))), mask)


def deviation(roughness: Array) -> Array:
    """The standard deviation of a centred normal with this roughness."""
    return (roughness / _NORMAL_ROUGHNESS) ** 4


def quantile(values: Array, order: Array, mask: Array, share: float) -> Array:
    """`order` holds the values' ranks, with the masked ones last."""
    position = share * (jnp.sum(mask, dtype=values.dtype) - 1)
    weights = 1 - abs(order.astype(values.dtype) - position)
    return jnp.sum(jnp.where(mask & (weights > 0), weights * values, 0))
