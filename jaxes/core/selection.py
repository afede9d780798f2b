"""Choosing the best μ of λ values without sorting them. Ties go to the lower index."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.utils.batching import any_run, num_blocks, when
from jaxes.utils.pytree import Scalar

# Up to this width, comparing all pairs beats every other method on CPU.
_PAIRWISE_WIDTH = 48
_PAIRWISE_RANKS = 256  # likewise against sorting
_DIGIT = 16  # bits


def _ordered_bits(values: Array) -> Array:
    """Integers in the same order as the floats."""
    if values.dtype != jnp.float64:
        return _own_bits(values)
    return lax.platform_dependent(values, tpu=_bits_of_halves, default=_own_bits)


def _bits_of_halves(values: Array) -> Array:
    """A TPU holds a float64 as the sum of two float32, and cannot give its bits."""
    high = values.astype(jnp.float32)
    low = jnp.where(jnp.isfinite(high), values - high.astype(values.dtype), 0).astype(jnp.float32)
    return (_own_bits(high).astype(jnp.int64) << 32) + _own_bits(low).astype(jnp.int64)


def _own_bits(values: Array) -> Array:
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


def ranks_by_digits(values: Array) -> Array:
    """A radix sort. XLA's sort for the CPU is four times as fast on one array as on two."""
    bits, index = _ordered_bits(values), jnp.arange(len(values), dtype=jnp.int32)
    if bits.dtype != jnp.int32 or len(values) > 2**_DIGIT:
        return ranks_by_sorting(values)

    def order_by(high_digit: Array) -> Array:
        return lax.sort((high_digit << _DIGIT) | index, is_stable=False) & (2**_DIGIT - 1)

    order = order_by(bits ^ 2 ** (_DIGIT - 1))  # the low digit has no sign
    order = order[order_by(bits[order] >> _DIGIT)]
    return jnp.zeros_like(index).at[order].set(index, unique_indices=True)


def ranks(values: Array) -> Array:
    """Each value's place, from 0 for the lowest. `values` holds no NaN."""
    if len(values) <= _PAIRWISE_WIDTH:
        return ranks_by_pairs(values)
    on_cpu = ranks_by_pairs if len(values) <= _PAIRWISE_RANKS else ranks_by_digits
    return jax.lax.platform_dependent(values, cpu=on_cpu, default=ranks_by_sorting)


def margins(values: Array, live: Array) -> Array:
    """For each `live` value, how many of those are lower, less how many are higher.

    The live ones come first, and the others are +inf.
    """
    if len(values) > _PAIRWISE_RANKS:
        return ranks(values) - ranks(jnp.where(live, -values, jnp.inf))
    bits = _ordered_bits(values)
    signs = jnp.int32(bits[:, None] < bits[None]) - jnp.int32(bits[:, None] > bits[None])
    return jnp.sum(jnp.where(live[:, None], signs, 0), axis=0, dtype=jnp.int32)


def lead(values: Array, others: Array) -> Array:
    """The share of comparisons that `values` win by being lower, less the share that they lose."""
    mine, theirs = values[:, None], others[None]
    return jnp.mean((mine < theirs).astype(values.dtype) - (mine > theirs).astype(values.dtype))


def _threshold(reached: Callable[[Array], Array], count: Scalar, low: Array, high: Array) -> Array:
    """Bisect the floats' bits for a threshold that `count` values reach, or tie at."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        found = reached(middle)
        low = jnp.where(found < count, middle + 1, jnp.where(found == count, middle, low))
        high = jnp.where(found >= count, middle, high)
        return jnp.minimum(low, high), high

    return lax.while_loop(lambda b: any_run(b[0] < b[1]), halve, (low, high))[1]


def best_by_bisection(values: Array, count: Scalar) -> Array:
    bits = _ordered_bits(values)

    def reached(threshold: Array) -> Array:
        return jnp.sum(bits <= threshold, dtype=jnp.int32)

    threshold = _threshold(reached, count, jnp.min(bits), jnp.max(bits))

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


def marked_rows(mask: Array, length: int) -> Array:
    """The indices at which `mask` holds, ascending, and then zeros up to `length`."""
    places = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, length)
    rows = jnp.arange(len(mask), dtype=jnp.uint32)
    return jnp.zeros(length, jnp.uint32).at[places].set(rows, mode="drop")


def best_rows(
    values: Array, size: Scalar, count: Scalar, lowest: Array, block: int, skip: int = 0
) -> Array:
    """The indices of the `count` lowest of the first `size` values, ascending, then zeros.

    The cost follows `size`, not the length of `values`, which is a multiple of `block` and holds
    +inf beyond `size`. `lowest` bounds the values from below. The first `skip` are left out.
    """
    capacity = len(values)
    chunk = math.gcd(capacity, 4 * block)
    num_chunks, zero = num_blocks(size, chunk), jnp.int32(0)

    def bits_of(i: Array) -> Array:
        some = lax.dynamic_slice_in_dim(values, i * chunk, chunk, allow_negative_indices=False)
        return _ordered_bits(
            jnp.where(i * chunk + jnp.arange(chunk, dtype=jnp.int32) < skip, jnp.inf, some)
        )

    def reached(threshold: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + jnp.sum(bits_of(i) <= threshold, dtype=jnp.int32)

        return lax.fori_loop(zero, num_chunks, add, zero)

    highest = jnp.full_like(lowest, jnp.inf)
    threshold = _threshold(reached, count, _ordered_bits(lowest), _ordered_bits(highest))
    places = count - reached(threshold - 1)  # left for the values at the threshold

    def collect(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, seen = carry
        bits = bits_of(i)
        kinds = jnp.stack([bits < threshold, bits == threshold])
        counts = seen[:, None] + jnp.cumsum(kinds, axis=1, dtype=jnp.int32)
        chosen = kinds[0] | (kinds[1] & (counts[1] <= places))
        place = jnp.where(chosen, counts[0] + jnp.minimum(counts[1], places) - 1, capacity)
        index = i * chunk + jnp.arange(chunk, dtype=jnp.int32)
        return rows.at[place].set(index, mode="drop"), counts[:, -1]

    empty = jnp.zeros(capacity, jnp.int32), jnp.zeros(2, jnp.int32)
    return lax.fori_loop(zero, num_chunks, collect, empty)[0]
