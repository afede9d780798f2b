"""A mean over masked samples, and an estimate of the noise that survives heavy tails.

The *roughness* of a distribution is its mean of |value|^¼. That mean exists even under Cauchy
noise, and unlike a median it responds to rare events.
"""

import jax.numpy as jnp
from jax import Array

_NORMAL_ROUGHNESS = 0.88  # This is the roughness of N(0, 1).


def masked_mean(values: Array, mask: Array) -> Array:
    """Return the mean of the values that `mask` marks, or 0 if it marks none."""
    return jnp.sum(jnp.where(mask, values, 0)) / jnp.maximum(jnp.sum(mask, dtype=values.dtype), 1)


def deviation(roughness: Array) -> Array:
    """Return the standard deviation of the centred normal distribution with this roughness."""
    return (roughness / _NORMAL_ROUGHNESS) ** 4
