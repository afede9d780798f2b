"""Ranks values, and chooses the best μ of λ, without a sort wherever another method is faster.

Lower values are better, and ties go to the lower index. The fastest method depends on the number of
values and on the hardware, so `ranks` and `best_mask` choose among several that agree.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.utils.batching import any_run, num_blocks, when
from jaxes.utils.pytree import Scalar

_PAIRWISE_WIDTH = 48  # Up to this many values, comparing all pairs beats all other methods on CPU.
_PAIRWISE_RANKS = 256  # Up to this many, it still beats sorting there.
_DIGIT_BITS = 16  # A digit of the radix sort has this many bits.


def _ordered_bits(values: Array) -> Array:
    """Return integers that are in the same order as the floats."""
    if values.dtype != jnp.float64:
        return _bits_of_floats(values)
    return lax.platform_dependent(values, tpu=_bits_of_halves, default=_bits_of_floats)


def _bits_of_halves(values: Array) -> Array:
    """Compute `_ordered_bits` of float64 on a TPU.

    A TPU holds a float64 as the sum of two float32, and cannot give its bits.
    """
    high = values.astype(jnp.float32)
    low = jnp.where(jnp.isfinite(high), values - high.astype(values.dtype), 0).astype(jnp.float32)
    return (_bits_of_floats(high).astype(jnp.int64) << 32) + _bits_of_floats(low).astype(jnp.int64)


def _bits_of_floats(values: Array) -> Array:
    """Read the sign and the magnitude of each float's bits as a signed integer."""
    int_type = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(values, int_type)
    return jnp.where(bits < 0, -(bits & jnp.iinfo(int_type).max), bits)


def ranks_by_pairs(values: Array) -> Array:
    """Compute `ranks` by comparing all pairs of values."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    bits = _ordered_bits(values)
    # Adding 1 turns < into ≤, so that a value also ranks behind the earlier ones that it ties with.
    earlier = (index[:, None] < index[None, :]).astype(bits.dtype)
    return jnp.sum(bits[:, None] < bits[None, :] + earlier, axis=0, dtype=jnp.int32)


def ranks_by_sorting(values: Array) -> Array:
    """Compute `ranks` by a stable sort of the values together with their indices."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    _, order = lax.sort((_ordered_bits(values), index), num_keys=1)
    return jnp.zeros_like(index).at[order].set(index, unique_indices=True)


def ranks_by_digits(values: Array) -> Array:
    """Compute `ranks` by a radix sort with two digits.

    XLA's sort for the CPU is four times as fast on one array as on two, so each pass packs a digit
    and an index into one int32. Where they do not fit, the ordinary sort is used.
    """
    bits = _ordered_bits(values)
    index = jnp.arange(len(values), dtype=jnp.int32)
    if bits.dtype != jnp.int32 or len(values) > 2**_DIGIT_BITS:
        return ranks_by_sorting(values)

    def order_by(digit: Array) -> Array:
        return lax.sort((digit << _DIGIT_BITS) | index, is_stable=False) & (2**_DIGIT_BITS - 1)

    # The low digit has no sign. Its top bit is flipped, since the sort will read that bit as one.
    order = order_by(bits ^ 2 ** (_DIGIT_BITS - 1))
    order = order[order_by(bits[order] >> _DIGIT_BITS)]
    return jnp.zeros_like(index).at[order].set(index, unique_indices=True)


def ranks(values: Array) -> Array:
    """Return the rank of each value, from 0 for the lowest. `values` must hold no NaN."""
    if len(values) <= _PAIRWISE_WIDTH:
        return ranks_by_pairs(values)
    on_cpu = ranks_by_pairs if len(values) <= _PAIRWISE_RANKS else ranks_by_digits
    return jax.lax.platform_dependent(values, cpu=on_cpu, default=ranks_by_sorting)


def margins(values: Array, live: Array) -> Array:
    """Return for each `live` value how many live values are lower, minus how many are higher.

    The live values must come first, and the others must be +inf.
    """
    if len(values) > _PAIRWISE_RANKS:
        return ranks(values) - ranks(jnp.where(live, -values, jnp.inf))
    bits = _ordered_bits(values)
    signs = jnp.int32(bits[:, None] < bits[None]) - jnp.int32(bits[:, None] > bits[None])
    return jnp.sum(jnp.where(live[:, None], signs, 0), axis=0, dtype=jnp.int32)


def lead(values: Array, others: Array) -> Array:
    """Return the share of all pairs that `values` win against `others`, minus the share they lose.

    The lower value wins, so 1 means that all `values` are below all `others`. A NaN always ties.
    """
    mine = values[:, None]
    theirs = others[None]
    return jnp.mean((mine < theirs).astype(values.dtype) - (mine > theirs).astype(values.dtype))


def _threshold(
    count_up_to: Callable[[Array], Array], count: Scalar, low: Array, high: Array
) -> Array:
    """Find by bisection a threshold on the ordered bits with `count` values at or below it.

    If ties rule that out, the threshold is the value at which they tie.

    Args:
        count_up_to: Returns the number of values at or below a threshold.
        count: The wanted number of such values.
        low: A lower bound on the threshold.
        high: An upper bound on it.
    """

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # low + high might overflow.
        reached = count_up_to(middle)
        low = jnp.where(reached < count, middle + 1, jnp.where(reached == count, middle, low))
        high = jnp.where(reached >= count, middle, high)
        return jnp.minimum(low, high), high

    return lax.while_loop(lambda bracket: any_run(bracket[0] < bracket[1]), halve, (low, high))[1]


def best_by_bisection(values: Array, count: Scalar) -> Array:
    """Compute `best_mask` by bisecting for a threshold that parts the best values from the rest."""
    bits = _ordered_bits(values)

    def count_up_to(threshold: Array) -> Array:
        return jnp.sum(bits <= threshold, dtype=jnp.int32)

    threshold = _threshold(count_up_to, count, jnp.min(bits), jnp.max(bits))

    def break_ties(_: Array) -> Array:
        below = bits < threshold
        tied = bits == threshold
        room_for_ties = count - jnp.sum(below, dtype=jnp.int32)
        return below | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= room_for_ties))

    return when(count_up_to(threshold) > count, break_ties, bits <= threshold)


def best_mask(values: Array, count: Scalar) -> Array:
    """Mark the `count` lowest values. `values` must hold no NaN."""
    if len(values) <= _PAIRWISE_WIDTH:
        return ranks_by_pairs(values) < count
    return jax.lax.platform_dependent(
        values,
        jnp.asarray(count, jnp.int32),
        cpu=best_by_bisection,
        default=lambda values, count: ranks_by_sorting(values) < count,
    )


def marked_rows(mask: Array, length: int) -> Array:
    """Return the indices at which `mask` holds, in ascending order, and zeros up to `length`."""
    positions = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, length)
    rows = jnp.arange(len(mask), dtype=jnp.uint32)
    return jnp.zeros(length, jnp.uint32).at[positions].set(rows, mode="drop")


def best_rows(
    values: Array, size: Scalar, count: Scalar, lowest: Array, block: int, skip: int = 0
) -> Array:
    """Return the indices of the lowest values of a round that is evaluated in blocks.

    The values are read in slices, so that the cost follows `size` and not the length of `values`.

    Args:
        values: The round's values, with +inf beyond `size`. Their length is a multiple of `block`.
        size: The number of values that are no padding.
        count: How many of the lowest values to choose.
        lowest: A lower bound on the values.
        block: The number of rows in a block.
        skip: How many values at the beginning are left out of the choice.

    Returns:
        The chosen indices in ascending order, followed by zeros up to the length of `values`.
    """
    capacity = len(values)
    width = math.gcd(capacity, 4 * block)
    num_slices = num_blocks(size, width)
    zero = jnp.int32(0)

    def bits_of_slice(i: Array) -> Array:
        part = lax.dynamic_slice_in_dim(values, i * width, width, allow_negative_indices=False)
        is_skipped = i * width + jnp.arange(width, dtype=jnp.int32) < skip
        return _ordered_bits(jnp.where(is_skipped, jnp.inf, part))

    def count_up_to(threshold: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + jnp.sum(bits_of_slice(i) <= threshold, dtype=jnp.int32)

        return lax.fori_loop(zero, num_slices, add, zero)

    highest = jnp.full_like(lowest, jnp.inf)
    threshold = _threshold(count_up_to, count, _ordered_bits(lowest), _ordered_bits(highest))
    room_for_ties = count - count_up_to(threshold - 1)

    def collect(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, earlier_counts = carry
        bits = bits_of_slice(i)
        # Entry 0 of `kinds` and `counts` is for values below the threshold, and entry 1 for ties.
        kinds = jnp.stack([bits < threshold, bits == threshold])
        counts = earlier_counts[:, None] + jnp.cumsum(kinds, axis=1, dtype=jnp.int32)
        chosen = kinds[0] | (kinds[1] & (counts[1] <= room_for_ties))
        num_chosen = counts[0] + jnp.minimum(counts[1], room_for_ties)
        positions = jnp.where(chosen, num_chosen - 1, capacity)
        index = i * width + jnp.arange(width, dtype=jnp.int32)
        return rows.at[positions].set(index, mode="drop"), counts[:, -1]

    empty = (jnp.zeros(capacity, jnp.int32), jnp.zeros(2, jnp.int32))
    return lax.fori_loop(zero, num_slices, collect, empty)[0]
