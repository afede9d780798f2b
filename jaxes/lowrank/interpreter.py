"""Evaluates a jaxpr at matrices of the form W + A·Bᵀ, and builds them only where it must.

The product x·(W + A·Bᵀ) equals x·W + (x·A)·Bᵀ. Under vmap over A and B, all rows of a block then
share one product with W. The interpreter carries a matrix in this form, as a `_Weight`, through the
operations in `_RULES` and into calls, loops and branches. Any other operation gets the built
matrix. So every program keeps its values, as long as whatever a matrix multiplies is finite.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxes.lowrank.factors import Factors, Product, is_low_rank
from jaxes.space.layout import Layout, spans
from jaxes.utils.jaxprs.cost import largest_array, nested
from jaxes.utils.jaxprs.programs import Program
from jaxes.utils.pytree import Scalar

# The primitives that only call another jaxpr, which the interpreter enters.
_CALLS = "jit", "pjit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"
# A result with fewer bits is computed from the built matrix, because the sum of two products would
# round quite unlike the product of a sum.
_LEAST_BITS = 32


@dataclasses.dataclass(frozen=True)
class _Weight:
    """An array of the form gain·(base + Σₖ left[k]·right[k]), where the product broadcasts.

    The array starts as a matrix of x, and may since have been reshaped, transposed or sliced.
    Nothing that may differ from row to row is applied to the base, or vmap would copy the base for
    each row. That is why a scalar multiplier is kept apart, as the gain.

    Attributes:
        base: The part that all rows share.
        sides: `left` and `right`. Each has the axis k and then the axes of the base. Along each of
            those, at most one of the two sides is longer than 1.
        leaf: The index of the leaf of x from which the array comes.
        built: A function that computes the full array.
        gain: A scalar multiplier.
    """

    base: Array
    sides: tuple[Array, ...]
    leaf: int
    built: Callable[[], Array]
    gain: Scalar = 1

    def on_left(self, axis: int) -> bool:
        """Return whether the left side is the one that varies along an axis of the base."""
        return self.sides[0].shape[axis + 1] > 1


@dataclasses.dataclass(frozen=True)
class Factored:
    """How a program whose inputs are `(*constants, *leaves of x, *other_inputs)` runs on factors.

    Attributes:
        builders: For each matrix that has to be built, the index of its leaf and the name of the
            first operation that needs it.
        largest_array: The size of the largest array of one evaluation. A base W does not count,
            since all rows share it.
    """

    builders: tuple[tuple[int, str], ...] = ()
    largest_array: int = 1

    @staticmethod
    def survey(
        program: Program, constants: Sequence, layout: Layout, rank: int, other_inputs: Sequence
    ) -> "Factored":
        """Interpret the program on shapes alone, to find what it builds and how large that is."""
        shapes = layout.shapes
        dtype = layout.dtype

        def zero_step(shape: tuple[int, ...]) -> Product | Array:
            if not is_low_rank(shape, rank):
                return jnp.zeros(math.prod(shape), dtype)
            return Product(*(jnp.zeros((rank, side), dtype) for side in shape))

        def run(constants: Sequence, other_inputs: Sequence) -> list[Array]:
            base = jnp.zeros(layout.size, dtype)
            steps = tuple(map(zero_step, shapes))
            interpreter.largest_array = sum(part.size for part in jax.tree.leaves(steps))
            x = Factors(base, steps, shapes)
            return Factored()(program, constants, x, other_inputs, interpreter)

        interpreter = _Interpreter()
        jax.eval_shape(run, constants, other_inputs)
        return Factored(tuple(sorted(interpreter.builders.items())), interpreter.largest_array)

    def __call__(
        self,
        program: Program,
        constants: Sequence,
        x: Factors,
        other_inputs: Sequence,
        interpreter: "_Interpreter | None" = None,
    ) -> list[Array]:
        """Evaluate the program at one point, whose factors have no axis of rows, as under vmap.

        `survey` passes an `interpreter` of its own, to read afterwards what that has noted.
        """

        def leaf(index: int, span: slice) -> Array | _Weight:
            base = x.base[span].reshape(x.shapes[index])
            step = x.steps[index]
            if not isinstance(step, Product):
                return base + step.reshape(base.shape)
            sides = step.left[:, :, None], step.right[:, None]
            if index not in dict(self.builders):
                return _Weight(base, sides, leaf=index, built=lambda: base + step.built())
            # A matrix that will be needed is built once here, and not in each trip of a loop.
            built = base + step.built()
            return _Weight(base, sides, leaf=index, built=lambda: built)

        leaves = [leaf(index, span) for index, span in enumerate(spans(x.shapes))]
        return (interpreter or _Interpreter())(program.jaxpr, *constants, *leaves, *other_inputs)


class _Interpreter:
    """One evaluation of a jaxpr whose values are arrays or `_Weight`s.

    Along the way it notes the `builders` and the `largest_array`, which `Factored` describes.
    """

    def __init__(self) -> None:
        self.builders: dict[int, str] = {}
        self.largest_array = 1

    def __call__(self, jaxpr: Any, *inputs: Any) -> list[Array]:
        """Evaluate an open or closed jaxpr, and build any weight among its outputs."""
        return self._built(self._run(jaxpr, *inputs), "an output")

    def _run(self, jaxpr: Any, *inputs: Any) -> list:
        """Evaluate an open or closed jaxpr. Its outputs may still be weights."""
        if isinstance(jaxpr, ClosedJaxpr):
            inputs = (*jaxpr.consts, *inputs)
            jaxpr = jaxpr.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms: Sequence) -> list:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                outputs = self._apply(_Operation(equation, jaxpr), read(equation.invars))
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, operation: "_Operation", inputs: list) -> Sequence:
        """Evaluate one equation, by a rule if one applies and else on built inputs."""
        name = operation.equation.primitive.name
        parameters = operation.equation.params
        if not any(isinstance(value, _Weight) for value in inputs):
            return self._plain(operation, inputs)
        if name in _CALLS:
            return self._run(parameters.get("jaxpr") or parameters["call_jaxpr"], *inputs)
        if name == "scan":
            return self._scan(parameters, inputs)
        if name == "while":
            return self._while(parameters, inputs)
        if name == "cond" and _may_take_all_branches(operation.equation):
            by_branch = [self(branch, *inputs[1:]) for branch in parameters["branches"]]
            return [lax.select_n(inputs[0], *outputs) for outputs in zip(*by_branch, strict=True)]
        if name in _RULES and jnp.dtype(operation.result.dtype).itemsize * 8 >= _LEAST_BITS:
            # A rule takes one weight. If there are more, all but the first are built.
            position = next(i for i, value in enumerate(inputs) if isinstance(value, _Weight))
            others = self._built(inputs[:position] + inputs[position + 1 :], name)
            result = _RULES[name](operation.of_input(position, others), inputs[position])
            if result is not None:
                if not isinstance(result, _Weight):
                    self.largest_array = max(self.largest_array, result.size)
                return [result]
        return self._plain(operation, self._built(inputs, name))

    def _plain(self, operation: "_Operation", inputs: list) -> list[Array]:
        """Evaluate an equation on arrays, as JAX would."""
        self.largest_array = max(self.largest_array, largest_array(operation.equation))
        return operation(*inputs)

    def _built(self, values: Sequence, builder: str) -> list[Array]:
        """Build the weights among `values`, and note `builder` as the operation that needs them."""
        for weight in (value for value in values if isinstance(value, _Weight)):
            self.builders.setdefault(weight.leaf, builder)
            self.largest_array = max(self.largest_array, weight.base.size)
        return [value.built() if isinstance(value, _Weight) else value for value in values]

    def _scan(self, parameters: dict, inputs: list) -> list[Array]:
        """Evaluate a scan. Weights stay factored among its constants, and are built elsewhere."""
        if "num_consts" in parameters:
            num_consts = parameters["num_consts"]
            num_carry = parameters["num_carry"]
        else:  # Some releases of JAX describe the inputs in this way.
            num_consts, num_carry, _ = map(len, parameters["ft_in"].unpack())

        def body(carry: list, xs: list) -> tuple[list, list]:
            outputs = self(parameters["jaxpr"], *inputs[:num_consts], *carry, *xs)
            return outputs[:num_carry], outputs[num_carry:]

        carry_and_xs = self._built(inputs[num_consts:], "scan")
        options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
        carry, ys = lax.scan(body, carry_and_xs[:num_carry], carry_and_xs[num_carry:], **options)
        self.largest_array = max([self.largest_array, *(y.size for y in ys)])
        return [*carry, *ys]

    def _while(self, parameters: dict, inputs: list) -> list[Array]:
        """Evaluate a while loop. Weights stay factored among its constants, but not its carry."""
        body_start = parameters["cond_nconsts"]
        carry_start = body_start + parameters["body_nconsts"]
        return lax.while_loop(
            lambda carry: self(parameters["cond_jaxpr"], *inputs[:body_start], *carry)[0],
            lambda carry: self(parameters["body_jaxpr"], *inputs[body_start:carry_start], *carry),
            self._built(inputs[carry_start:], "while"),
        )


def _may_take_all_branches(equation: JaxprEqn) -> bool:
    """Return whether a `cond` may be replaced by computing all branches and selecting one.

    vmap does the same, but only after it has copied each operand for every row. A branch that is
    not chosen must be sure to end and must have no visible effect. A `cond` that chooses by
    platform is left alone.
    """
    names = {inner.primitive.name for inner in nested(equation)}
    has_effects = equation.effects or any(name.endswith("callback") for name in names)
    return not (has_effects or "while" in names or equation.params.get("branches_platforms"))


@dataclasses.dataclass(frozen=True)
class _Operation:
    """An equation as a function of all of its inputs or, after `of_input`, of one of them.

    Attributes:
        equation: The equation.
        parent: The jaxpr that contains it.
        position: The index of the input that is left open.
        others: The values of the other inputs, or nothing if all are left open.
    """

    equation: JaxprEqn
    parent: Jaxpr
    position: int = 0
    others: Sequence = ()

    @property
    def result(self) -> Any:
        """The shape and dtype of the first output."""
        return self.equation.outvars[0].aval

    def of_input(self, position: int, others: Sequence) -> "_Operation":
        """Fix all inputs to the values `others`, except the one at `position`."""
        return dataclasses.replace(self, position=position, others=others)

    def inputs(self, *given: Any) -> tuple:
        """Return all inputs in order, with the `given` values for those that are open."""
        return (*self.others[: self.position], *given, *self.others[self.position :])

    def __call__(self, *given: Any) -> list[Array]:
        """Evaluate the equation as a jaxpr of its own.

        Binding its primitive directly would be shorter, but JAX's releases differ in how to do so.
        """
        invars = [Var(atom.aval) for atom in self.equation.invars]
        outvars = [Var(atom.aval) for atom in self.equation.outvars]
        info = self.parent.debug_info._replace(arg_names=None, result_paths=None)
        equations = [self.equation.replace(invars=[*invars], outvars=outvars)]
        jaxpr = ClosedJaxpr(Jaxpr([], invars, outvars, equations, debug_info=info), ())
        return jaxpr_as_fun(jaxpr)(*self.inputs(*given))

    def __getitem__(self, parameter: str) -> Any:
        """Return one of the equation's parameters."""
        return self.equation.params[parameter]

    def carried(self, weight: _Weight, sides: Any) -> _Weight:
        """Apply the operation to a weight's base, given the `sides` that the result has."""
        base = self(weight.base)[0]
        gain = jnp.asarray(weight.gain, self.result.dtype)
        return _Weight(base, tuple(sides), weight.leaf, lambda: self(weight.built())[0], gain)


# Each of the following rules applies an operation to a weight without building it. A rule returns
# another weight or an array, or None if the weight has to be built after all.


def _unchanged(op: _Operation, weight: _Weight) -> _Weight | None:
    """Apply an operation that keeps the values, apart from a cast to another type of float."""
    if not jnp.issubdtype(op.result.dtype, jnp.floating):
        return None
    return op.carried(weight, (side.astype(op.result.dtype) for side in weight.sides))


def _scaled(op: _Operation, weight: _Weight) -> _Weight | None:
    """Multiply or divide a weight by a scalar, which only changes its gain."""
    divides = op.equation.primitive.name == "div"
    if jnp.ndim(op.others[0]) or (divides and op.position):
        return None
    gain = weight.gain / op.others[0] if divides else weight.gain * op.others[0]
    return dataclasses.replace(weight, gain=gain, built=lambda: op(weight.built())[0])


def _transposed(op: _Operation, weight: _Weight) -> _Weight:
    """Permute the axes of the base and of both sides alike."""
    order = (0, *(axis + 1 for axis in op["permutation"]))
    return op.carried(weight, (side.transpose(order) for side in weight.sides))


def _reshaped(op: _Operation, weight: _Weight) -> _Weight | None:
    """Reshape a weight, as long as no new axis mixes axes of its left and its right side."""
    if op.equation.params.get("dimensions") and op.equation.primitive.name == "reshape":
        return None  # This reshape also transposes.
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


def _sliced(op: _Operation, weight: _Weight) -> _Weight | Array:
    """Slice a weight. A single row or column, such as a bias kept in the matrix, is built."""
    strides = op["strides"] or [1] * weight.base.ndim
    cuts = list(map(slice, op["start_indices"], op["limit_indices"], strides))

    def slice_side(side: Array) -> Array:
        by_axis = zip(cuts, side.shape[1:], strict=True)
        return side[(slice(None), *(cut if size > 1 else slice(None) for cut, size in by_axis))]

    left, right = map(slice_side, weight.sides)
    if min(left.size, right.size) > len(left) and op.result.size:
        return op.carried(weight, (left, right))
    return weight.gain * (op(weight.base)[0] + jnp.sum(left * right, axis=0))


def _picked(op: _Operation, weight: _Weight) -> Array | None:
    """Build only the entries that a gather or a dynamic slice picks, such as an embedding's rows.

    The same indices serve both sides, because along an axis of length 1 each is clipped to 0.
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
    picked = weight.gain * (base + jnp.sum(left * right, axis=0))
    if gathers and op["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        # An index out of range must give the plain fill value, which `base` holds there.
        where = op.others[0], op["dimension_numbers"], op["slice_sizes"]
        inside = lax.gather(jnp.ones_like(weight.base, bool), *where, mode="fill", fill_value=False)
        return jnp.where(inside, picked, base)
    return picked


def _multiplied(op: _Operation, weight: _Weight) -> Array | None:
    """Compute a `dot_general` as the product with the base plus an `einsum` with both sides."""
    if not jnp.issubdtype(op.result.dtype, jnp.floating):
        return None
    (other,) = op.others
    summed, batch = op["dimension_numbers"]

    # Label the axes of both operands and of the result with numbers, as `einsum` takes them.
    rank_label = 0
    fresh = itertools.count(1)
    labels = [[next(fresh) for _ in range(jnp.ndim(operand))] for operand in op.inputs(weight.base)]
    for first, second in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        labels[1][second] = labels[0][first]
    # The result has the batch axes, and then the axes that belong to one operand alone.
    result = [labels[0][axis] for axis in batch[0]]
    result += [label for one, two in (labels, labels[::-1]) for label in one if label not in two]

    operands = [jnp.asarray(other, op.result.dtype), labels[1 - op.position]]
    for side, is_left in zip(weight.sides, (True, False), strict=True):
        side_axes = [i for i in range(weight.base.ndim) if weight.on_left(i) == is_left]
        side = side.reshape(len(side), *(weight.base.shape[i] for i in side_axes))
        side_labels = [rank_label, *(labels[op.position][i] for i in side_axes)]
        operands += [side.astype(op.result.dtype), side_labels]
    step = jnp.einsum(*operands, result, precision=op["precision"])
    return jnp.asarray(weight.gain, op.result.dtype) * (op(weight.base)[0] + step)


_RULES: dict[str, Callable[[_Operation, _Weight], Any]] = {
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient", "name"), _unchanged),
    **dict.fromkeys(("mul", "div"), _scaled),
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim"), _reshaped),
    **dict.fromkeys(("gather", "dynamic_slice"), _picked),
    "transpose": _transposed,
    "slice": _sliced,
    "dot_general": _multiplied,
}
