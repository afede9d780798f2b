"""The rules that apply an operation to a `Weight` without building it.

A rule returns another weight or an array, or a list of those for several outputs. Wherever it is
unsure, it returns None, and the weight is built after all.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.lowrank.weights import Operation, Weight
from jaxes.utils.pytree import Scalar


def _unchanged(op: Operation, weight: Weight) -> Weight | None:
    """Apply an operation that keeps the values, apart from a cast to another type of float."""
    if not jnp.issubdtype(op.result.dtype, jnp.floating):
        return None
    # A small step must not be rounded away.
    dtype = jnp.promote_types(op.result.dtype, jnp.float32)
    return op.carried(weight, (side.astype(dtype) for side in weight.sides))


def _scaled(op: Operation, weight: Weight) -> Weight | None:
    """Multiply or divide a weight by a scalar, which only changes its gain."""
    divides = op.equation.primitive.name == "div"
    if jnp.ndim(op.others[0]) or (divides and op.position):
        return None
    factor = jnp.asarray(op.others[0], weight.sides[0].dtype)
    old: Scalar = 1 if weight.gain is None else weight.gain.astype(factor.dtype)
    gain = old / factor if divides else old * factor
    return dataclasses.replace(weight, gain=gain, built=lambda: op(weight.built())[0])


def _transposed(op: Operation, weight: Weight) -> Weight:
    """Permute the axes of the base and of both sides alike."""
    order = (0, *(axis + 1 for axis in op["permutation"]))
    return op.carried(weight, (side.transpose(order) for side in weight.sides))


def _reshaped(op: Operation, weight: Weight) -> Weight | None:
    """Reshape a weight, as long as no new axis mixes axes of its left and its right side."""
    is_reshape = op.equation.primitive.name == "reshape"
    order = op.equation.params.get("dimensions" if is_reshape else "broadcast_dimensions") or ()
    if list(order) != sorted(order):
        return None  # This reshape or broadcast also transposes.
    if math.prod(op.result.shape) != weight.base.size:
        return None  # This broadcast repeats entries.
    old_axes = [(size, weight.on_left(i)) for i, size in enumerate(weight.base.shape)]
    long_axes = iter(axis for axis in old_axes if axis[0] > 1)
    # The old axes are taken up in order. `unassigned` is the part of their length that no new axis
    # has used yet, and `on_left` is the side to which that part belongs.
    unassigned = 1
    on_left = False
    side_shapes: tuple[list[int], list[int]] = [], []
    for size in op.result.shape:
        while unassigned % size:
            next_size, next_on_left = next(long_axes)
            if unassigned > 1 and next_on_left != on_left:
                return None
            unassigned = unassigned * next_size
            on_left = next_on_left
        unassigned //= size
        side_shapes[0].append(size if on_left else 1)
        side_shapes[1].append(1 if on_left else size)
    sides = zip(weight.sides, side_shapes, strict=True)
    return op.carried(weight, (side.reshape(len(side), *shape) for side, shape in sides))


def _cut(weight: Weight, base: Array, cuts: list[slice]) -> Weight | Array:
    """Return the part of a weight within `cuts`, a slice for each axis. `base` is cut already."""

    def cut_side(side: Array) -> Array:
        by_axis = zip(cuts, side.shape[1:], strict=True)
        return side[(slice(None), *(cut if size > 1 else slice(None) for cut, size in by_axis))]

    return weight.part(base, *map(cut_side, weight.sides))


def _sliced(op: Operation, weight: Weight) -> Weight | Array:
    strides = op["strides"] or [1] * weight.base.ndim
    cuts = list(map(slice, op["start_indices"], op["limit_indices"], strides))
    return _cut(weight, op(weight.base)[0], cuts)


def _split(op: Operation, weight: Weight) -> list[Weight | Array]:
    parts = []
    ends = itertools.pairwise(itertools.accumulate(op["sizes"], initial=0))
    for base, (start, stop) in zip(op(weight.base), ends, strict=True):
        cuts = [slice(None)] * base.ndim
        cuts[op["axis"]] = slice(start, stop)
        parts.append(_cut(weight, base, cuts))
    return parts


def _picked(op: Operation, weight: Weight) -> Weight | Array | None:
    """Build only the entries that a gather or a dynamic slice picks, such as an embedding's rows.

    The same indices serve both sides, because along an axis of length 1 each is clipped to 0. A
    dynamic slice of whole matrices, such as one of several stacked layers, stays a weight.
    """
    gathers = op.equation.primitive.name == "gather"
    if op.position or (gathers and op["dimension_numbers"].operand_batching_dims):
        return None

    def pick_from_side(side: Array) -> Array:
        sizes = tuple(map(min, op["slice_sizes"], side.shape))
        if gathers:
            return lax.gather(side, op.others[0], op["dimension_numbers"], sizes, mode="clip")
        return lax.dynamic_slice(side, op.others, sizes, allow_negative_indices=False)

    left, right = map(jax.vmap(pick_from_side), weight.sides)
    base = op(weight.base)[0]
    if not gathers and base.ndim > 2 and base.shape[-2:] == weight.base.shape[-2:]:
        return weight.part(base, left, right)
    picked = weight.entries(base, left, right)
    if gathers and op["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        # An index out of range must give the plain fill value, which `base` holds there.
        where = op.others[0], op["dimension_numbers"], op["slice_sizes"]
        inside = lax.gather(jnp.ones_like(weight.base, bool), *where, mode="fill", fill_value=False)
        return jnp.where(inside, picked, base)
    return picked


def _multiplied(op: Operation, weight: Weight) -> Array | None:
    """Compute a `dot_general` as the product with the base plus an `einsum` with both sides."""
    if not jnp.issubdtype(op.result.dtype, jnp.floating):
        return None
    (other,) = op.others
    summed, batch = op["dimension_numbers"]

    # Label the axes of both operands and of the result with numbers, as `einsum` takes them.
    fresh = itertools.count(1)
    labels = [[next(fresh) for _ in range(jnp.ndim(operand))] for operand in op.inputs(weight.base)]
    for first, second in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        labels[1][second] = labels[0][first]
    # The result has the batch axes, and then the axes that belong to one operand alone.
    result = [labels[0][axis] for axis in batch[0]]
    result += [label for one, two in (labels, labels[::-1]) for label in one if label not in two]

    dtype = jnp.promote_types(op.result.dtype, jnp.float32)
    sides = _labelled_sides(weight, labels[op.position], dtype)
    operand = jnp.asarray(other, dtype), labels[1 - op.position]
    step = jnp.einsum(*operand, *sides, result, precision=op["precision"])
    return weight.gained(op(weight.base)[0].astype(dtype) + step, op.result.dtype)


def _labelled_sides(weight: Weight, labels: list[int], dtype: Any = None) -> list:
    """Return both sides for `einsum`, each with the `labels` of its own axes and 0 for the rank."""
    operands: list = []
    for side, is_left in zip(weight.sides, (True, False), strict=True):
        own_axes = [i for i in range(weight.base.ndim) if weight.on_left(i) == is_left]
        side = side.reshape(len(side), *(weight.base.shape[i] for i in own_axes))
        operands += [side.astype(dtype or side.dtype), [0, *(labels[i] for i in own_axes)]]
    return operands


def _squared(op: Operation, weight: Weight) -> Weight | None:
    """Note that a weight has been squared, as in an L2 penalty. Only its sum can then be taken."""
    if op.equation.params.get("y", 2) != 2:
        return None
    gain = None if weight.gain is None else weight.gain**2
    num_inputs = len(op.equation.invars)  # A product of the weight with itself has two.

    def built() -> Array:
        return op(*[weight.built()] * num_inputs)[0]

    return dataclasses.replace(weight, gain=gain, squared=True, built=built)


def _sum_of_squares(op: Operation, weight: Weight) -> Array | None:
    """Compute ‖W + S‖² as ‖W‖² + 2·W·S + ‖S‖², where S is the step."""
    if op.result.shape:
        return None
    left, right = weight.sides
    base = weight.base.astype(left.dtype)
    labels = list(range(1, base.ndim + 1))
    cross = jnp.einsum(base, labels, *_labelled_sides(weight, labels), [], precision="highest")
    overlaps = (side.reshape(len(side), -1) for side in (left, right))
    of_left, of_right = (jnp.matmul(side, side.T, precision="highest") for side in overlaps)
    total = jnp.sum(base**2) + 2 * cross + jnp.sum(of_left * of_right)
    return weight.gained(jnp.maximum(total, 0), op.result.dtype)


def concatenated(op: Operation, weights: Sequence[Weight]) -> Weight | None:
    """Join weights along an axis. The ranks add up, and each step is 0 outside its own part."""
    if any(weight.gain is not None or weight.squared for weight in weights):
        return None
    axis = op.equation.params.get("dimension")
    parts = [(weight.base.shape, weight.sides) for weight in weights]
    if axis is None:  # The weights are stacked, so each first gets a new axis of length 1.
        axis = op["axis"]
        parts = [
            ((*shape[:axis], 1, *shape[axis:]), tuple(jnp.expand_dims(s, axis + 1) for s in sides))
            for shape, sides in parts
        ]

    def long_axes(side: Array) -> set[int]:
        return {axis for axis, size in enumerate(side.shape[1:]) if size > 1}

    # Each axis must belong to the same side in all weights, whose sides are swapped if need be.
    axes: tuple[set[int], set[int]] = set(), set()
    oriented = []
    for _, sides in parts:
        for left, right in (sides, sides[::-1]):
            if not (long_axes(left) & axes[1] or long_axes(right) & axes[0]):
                break
        else:
            return None
        axes = axes[0] | long_axes(left), axes[1] | long_axes(right)
        oriented.append((left, right))
    padded_side = int(axis in axes[1])
    axes[padded_side].add(axis)

    joined: tuple[list[Array], list[Array]] = [], []
    start = 0
    for (shape, _), sides in zip(parts, oriented, strict=True):
        widths = [(0, 0)] * (len(shape) + 1)
        widths[axis + 1] = start, op.result.shape[axis] - start - shape[axis]
        start += shape[axis]
        for number, side in enumerate(sides):
            own_shape = [size if i in axes[number] else 1 for i, size in enumerate(shape)]
            side = jnp.broadcast_to(side, (len(side), *own_shape))
            joined[number].append(jnp.pad(side, widths) if number == padded_side else side)
    return Weight(
        base=op(*(weight.base for weight in weights))[0],
        sides=tuple(map(jnp.concatenate, joined)),
        leaves=tuple(leaf for weight in weights for leaf in weight.leaves),
        built=lambda: op(*(weight.built() for weight in weights))[0],
    )


def rule_for(name: str, weight: Weight) -> Callable[[Operation, Weight], Any] | None:
    """Return the rule for a primitive with one weight among its inputs, or None without one."""
    return (_RULES_FOR_SQUARES if weight.squared else _RULES).get(name)


_ELEMENTWISE: dict[str, Callable[[Operation, Weight], Any]] = {
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient", "name"), _unchanged),
    **dict.fromkeys(("mul", "div"), _scaled),
}
_RULES_FOR_SQUARES = _ELEMENTWISE | {"reduce_sum": _sum_of_squares}
_RULES = _ELEMENTWISE | {
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim"), _reshaped),
    **dict.fromkeys(("gather", "dynamic_slice"), _picked),
    **dict.fromkeys(("square", "integer_pow"), _squared),
    "transpose": _transposed,
    "slice": _sliced,
    "split": _split,
    "dot_general": _multiplied,
}
