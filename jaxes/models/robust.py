"""Statistics of masked samples that survive heavy tails."""

import jax.numpy as jnp
from jax import Array

_NORMAL_ROUGHNESS = 0.88  # of N(0, 1)
_PENALTY = 100  # a value this many spreads above the others is no sample of the same landscape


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


def without_penalties(values: Array) -> Array:
    """Mark as failed, with +inf, the values beyond a wide gap that has a third of all below it.

    Noise that spans many powers of ten has values as large, but leaves no such gap.
    """
    mine, others = values[None], values[:, None]
    next_up = jnp.min(jnp.where(others > mine, others, jnp.inf), axis=0)
    enough = 3 * jnp.sum(others <= mine, axis=0, dtype=jnp.int32) > jnp.sum(values < jnp.inf)
    spread = values - jnp.min(values)
    gap_above = enough & (spread > 0) & (next_up - values > _PENALTY * spread)
    return jnp.where(values > jnp.min(jnp.where(gap_above, values, jnp.inf)), jnp.inf, values)


def places(values: Array, earlier: Array) -> Array:
    """The rank of each value among them and the `earlier` ones, from −1 to 1. A failure stays."""
    mine, pool = values.reshape(-1, 1), jnp.concatenate([values.ravel(), earlier])[None]
    signs = (mine > pool).astype(values.dtype) - (mine < pool).astype(values.dtype)
    return jnp.where(values < jnp.inf, jnp.mean(signs, axis=1).reshape(values.shape), jnp.inf)
