"""Choosing the best μ of λ values without sorting them. Ties go to the lower index."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.lanes import any_run, when
from jaxes.core.pytree import Scalar

# Up to this width, comparing all pairs beats every other method on CPU.
_PAIRWISE_WIDTH = 48


def _ordered_bits(values: Array) -> Array:
    """Integers in the same order as the floats."""
    kind = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(values, kind)
    return jnp.where(bits < 0, -(bits & jnp.iinfo(kind).max), bits)


def ranks_by_pairs(values: Array) -> Array:
    index = jnp.arange(len(values), dtype=jnp.int32)
    bits = _ordered_bits(values)
    earlier = (index[:, None] < index[None, :]).astype(bits.dtype)
    return jnp.sum(bits[:, None] < bits[None, :] + earlier, axis=0, dtype=jnp.int32)


def ranks_by_sorting(values: Array) -> Array:
    index = jnp.arange(len(values), dtype=jnp.int32)
    _, order = lax.sort((_ordered_bits(values), index), num_keys=1)
    return jnp.zeros_like(index).at[order].set(index, unique_indices=True)


def best_by_bisection(values: Array, count: Scalar) -> Array:
    """Search the floats' bits for a threshold that `count` values reach."""
    bits = _ordered_bits(values)

    def reached(threshold: Array) -> Array:
        return jnp.sum(bits <= threshold, dtype=jnp.int32)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        found = reached(middle)
        low = jnp.where(found < count, middle + 1, jnp.where(found == count, middle, low))
        high = jnp.where(found >= count, middle, high)
        return jnp.minimum(low, high), high

    bracket = (jnp.min(bits), jnp.max(bits))
    _, threshold = lax.while_loop(lambda b: any_run(b[0] < b[1]), halve, bracket)

    def break_ties(_: Array) -> Array:
        below, tied = bits < threshold, bits == threshold
        places = count - jnp.sum(below, dtype=jnp.int32)
        return below | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= places))

    return when(reached(threshold) > count, break_ties, bits <= threshold)


def best_mask(values: Array, count: Scalar) -> Array:
    """Mark the `count` lowest values. `values` holds no NaN."""
    if len(values) <= _PAIRWISE_WIDTH:
        return ranks_by_pairs(values) < count
    return jax.lax.platform_dependent(
        values,
        jnp.asarray(count, jnp.int32),
        cpu=best_by_bisection,
        default=lambda values, count: ranks_by_sorting(values) < count,
    )
