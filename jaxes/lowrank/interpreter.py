"""Evaluates a jaxpr at matrices W + A·Bᵀ, without building them where it can.

x·(W + A·Bᵀ) is x·W + (x·A)·Bᵀ. Under vmap over A and B, all rows then share one product with W. A
matrix is carried in this form through the operations in `_RULES` and into calls, loops and
branches. Any other operation gets it built, so every program keeps its values, as long as
what a matrix multiplies is finite.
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

_CALLS = "jit", "pjit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"
_LEAST_BITS = 32  # in fewer, the sum of two products rounds quite unlike the product of a sum


@dataclasses.dataclass(frozen=True)
class _Weight:
    """gain·(base + Σₖ left[k]·right[k]). Along each axis, a side at most is longer than 1.

    Nothing that may differ from row to row is applied to the base, or vmap would copy it for each.
    """

    base: Array
    sides: tuple[Array, ...]  # left and right
    leaf: int
    built: Callable[[], Array]
    gain: Any = 1

    def on_left(self, axis: int) -> bool:
        return self.sides[0].shape[axis + 1] > 1


@dataclasses.dataclass(frozen=True)
class Factored:
    """How a program whose inputs are `(*constants, *leaves of x, *rest)` runs on factors.

    Attributes:
        builders: For each matrix that it builds, its index and the first operation that needs it.
        largest_array: The numbers in the largest array that is no W, which all rows share.
    """

    builders: tuple[tuple[int, str], ...] = ()
    largest_array: int = 1

    @staticmethod
    def survey(
        program: Program, constants: Sequence, layout: Layout, rank: int, rest: Sequence
    ) -> "Factored":
        shapes, dtype = layout.shapes, layout.dtype

        def step(shape: tuple[int, ...]) -> Product | Array:
            if not is_low_rank(shape, rank):
                return jnp.zeros(math.prod(shape), dtype)
            return Product(*(jnp.zeros((rank, side), dtype) for side in shape))

        def run(constants: Sequence, rest: Sequence) -> list[Array]:
            base, steps = jnp.zeros(layout.size, dtype), tuple(map(step, shapes))
            interpreter.largest_array = sum(part.size for part in jax.tree.leaves(steps))
            return Factored()(program, constants, Factors(base, steps, shapes), rest, interpreter)

        interpreter = _Interpreter()
        jax.eval_shape(run, constants, rest)
        return Factored(tuple(sorted(interpreter.builders.items())), interpreter.largest_array)

    def __call__(
        self, program: Program, constants: Sequence, x: Factors, rest: Sequence, using: Any = None
    ) -> list[Array]:
        """For one row of factors, without its axis."""

        def leaf(index: int, span: slice) -> Array | _Weight:
            base, step = x.base[span].reshape(x.shapes[index]), x.steps[index]
            if not isinstance(step, Product):
                return base + step.reshape(base.shape)
            sides = step.left[:, :, None], step.right[:, None]
            if index not in dict(self.builders):
                return _Weight(base, sides, index, lambda: base + step.built())
            built = base + step.built()  # here, and not in each trip of a loop
            return _Weight(base, sides, index, lambda: built)

        leaves = [leaf(index, span) for index, span in enumerate(spans(x.shapes))]
        return (using or _Interpreter())(program.jaxpr, *constants, *leaves, *rest)


class _Interpreter:
    """One evaluation. It notes what `Factored` holds."""

    def __init__(self) -> None:
        self.builders: dict[int, str] = {}
        self.largest_array = 1

    def __call__(self, jaxpr: Any, *inputs: Any) -> list[Array]:
        return self._built(self._run(jaxpr, *inputs), "an output")

    def _run(self, jaxpr: Any, *inputs: Any) -> list:
        if isinstance(jaxpr, ClosedJaxpr):
            jaxpr, inputs = jaxpr.jaxpr, (*jaxpr.consts, *inputs)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms: Sequence) -> list:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                outputs = self._apply(_Operation(equation, jaxpr), read(equation.invars))
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, operation: "_Operation", inputs: list) -> Sequence:
        name, parameters = operation.equation.primitive.name, operation.equation.params
        if not any(isinstance(value, _Weight) for value in inputs):
            return self._plain(operation, inputs)
        if name in _CALLS:
            return self._run(parameters.get("jaxpr") or parameters["call_jaxpr"], *inputs)
        if name == "scan":
            return self._scan(parameters, inputs)
        if name == "while":
            return self._while(parameters, inputs)
        if name == "cond" and _may_take_all_branches(operation.equation):
            sides = [self(branch, *inputs[1:]) for branch in parameters["branches"]]
            return [lax.select_n(inputs[0], *outputs) for outputs in zip(*sides, strict=True)]
        if name in _RULES and jnp.dtype(operation.result.dtype).itemsize * 8 >= _LEAST_BITS:
            place = next(i for i, value in enumerate(inputs) if isinstance(value, _Weight))
            others = self._built(inputs[:place] + inputs[place + 1 :], name)
            result = _RULES[name](operation.of_input(place, others), inputs[place])
            if result is not None:
                if not isinstance(result, _Weight):
                    self.largest_array = max(self.largest_array, result.size)
                return [result]
        return self._plain(operation, self._built(inputs, name))

    def _plain(self, operation: "_Operation", inputs: list) -> list[Array]:
        self.largest_array = max(self.largest_array, largest_array(operation.equation))
        return operation(*inputs)

    def _built(self, values: Sequence, builder: str) -> list[Array]:
        for weight in (value for value in values if isinstance(value, _Weight)):
            self.builders.setdefault(weight.leaf, builder)
            self.largest_array = max(self.largest_array, weight.base.size)
        return [value.built() if isinstance(value, _Weight) else value for value in values]

    def _scan(self, parameters: dict, inputs: list) -> list[Array]:
        if "num_consts" in parameters:
            fixed, carried = parameters["num_consts"], parameters["num_carry"]
        else:
            fixed, carried, _ = map(len, parameters["ft_in"].unpack())

        def body(carry: list, xs: list) -> tuple[list, list]:
            outputs = self(parameters["jaxpr"], *inputs[:fixed], *carry, *xs)
            return outputs[:carried], outputs[carried:]

        moving = self._built(inputs[fixed:], "scan")
        options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
        carry, ys = lax.scan(body, moving[:carried], moving[carried:], **options)
        self.largest_array = max([self.largest_array, *(y.size for y in ys)])
        return [*carry, *ys]

    def _while(self, parameters: dict, inputs: list) -> list[Array]:
        tested = parameters["cond_nconsts"]
        fixed = tested + parameters["body_nconsts"]
        return lax.while_loop(
            lambda carry: self(parameters["cond_jaxpr"], *inputs[:tested], *carry)[0],
            lambda carry: self(parameters["body_jaxpr"], *inputs[tested:fixed], *carry),
            self._built(inputs[fixed:], "while"),
        )


def _may_take_all_branches(equation: JaxprEqn) -> bool:
    """As vmap would, after copying each operand. One not chosen must end, and go unnoticed."""
    names = {each.primitive.name for each in nested(equation)}
    noticed = equation.effects or any(name.endswith("callback") for name in names)
    return not (noticed or "while" in names or equation.params.get("branches_platforms"))


@dataclasses.dataclass(frozen=True)
class _Operation:
    """An equation as a function. Given its `others`, it is one of the input at `place`."""

    equation: JaxprEqn
    within: Jaxpr
    place: int = 0
    others: Sequence = ()

    @property
    def result(self) -> Any:
        return self.equation.outvars[0].aval

    def of_input(self, place: int, others: Sequence) -> "_Operation":
        return dataclasses.replace(self, place=place, others=others)

    def inputs(self, *given: Any) -> tuple:
        return (*self.others[: self.place], *given, *self.others[self.place :])

    def __call__(self, *given: Any) -> list[Array]:
        """As a jaxpr of its own, since each release of JAX binds primitives in another way."""
        ins, outs = (
            [Var(a.aval) for a in v] for v in (self.equation.invars, self.equation.outvars)
        )
        info = self.within.debug_info._replace(arg_names=None, result_paths=None)
        alone = [self.equation.replace(invars=[*ins], outvars=outs)]
        jaxpr = ClosedJaxpr(Jaxpr([], ins, outs, alone, debug_info=info), ())
        return jaxpr_as_fun(jaxpr)(*self.inputs(*given))

    def __getitem__(self, parameter: str) -> Any:
        return self.equation.params[parameter]

    def carried(self, weight: _Weight, sides: Any) -> _Weight:
        """Its result, if that has these `sides`."""
        base, gain = self(weight.base)[0], jnp.asarray(weight.gain, self.result.dtype)
        return _Weight(base, tuple(sides), weight.leaf, lambda: self(weight.built())[0], gain)


def _unchanged(op: _Operation, weight: _Weight) -> _Weight | None:
    if not jnp.issubdtype(op.result.dtype, jnp.floating):
        return None
    return op.carried(weight, (side.astype(op.result.dtype) for side in weight.sides))


def _scaled(op: _Operation, weight: _Weight) -> _Weight | None:
    divides = op.equation.primitive.name == "div"
    if jnp.ndim(op.others[0]) or (divides and op.place):
        return None
    gain = weight.gain / op.others[0] if divides else weight.gain * op.others[0]
    return dataclasses.replace(weight, gain=gain, built=lambda: op(weight.built())[0])


def _transposed(op: _Operation, weight: _Weight) -> _Weight:
    order = (0, *(axis + 1 for axis in op["permutation"]))
    return op.carried(weight, (side.transpose(order) for side in weight.sides))


def _reshaped(op: _Operation, weight: _Weight) -> _Weight | None:
    """As long as no new axis runs through both sides."""
    if op.equation.params.get("dimensions") and op.equation.primitive.name == "reshape":
        return None
    if math.prod(op.result.shape) != weight.base.size:
        return None
    old = [(size, weight.on_left(i)) for i, size in enumerate(weight.base.shape)]
    axes, room, on_left = iter(axis for axis in old if axis[0] > 1), 1, False
    shapes: tuple[list[int], list[int]] = [], []
    for size in op.result.shape:
        while room % size:
            more, more_on_left = next(axes)
            if room > 1 and more_on_left != on_left:
                return None
            room, on_left = room * more, more_on_left
        room //= size
        shapes[0].append(size if on_left else 1)
        shapes[1].append(1 if on_left else size)
    sides = zip(weight.sides, shapes, strict=True)
    return op.carried(weight, (side.reshape(len(side), *shape) for side, shape in sides))


def _sliced(op: _Operation, weight: _Weight) -> _Weight | Array:
    """A single row or column is built, such as a bias that is kept in the matrix."""
    strides = op["strides"] or [1] * weight.base.ndim
    cuts = list(map(slice, op["start_indices"], op["limit_indices"], strides))

    def part(side: Array) -> Array:
        own = zip(cuts, side.shape[1:], strict=True)
        return side[(slice(None), *(cut if size > 1 else slice(None) for cut, size in own))]

    left, right = map(part, weight.sides)
    if min(left.size, right.size) > len(left) and op.result.size:
        return op.carried(weight, (left, right))
    return weight.gain * (op(weight.base)[0] + jnp.sum(left * right, axis=0))


def _picked(op: _Operation, weight: _Weight) -> Array | None:
    """An embedding's rows. Along an axis of length 1, every index is clipped to 0."""
    gathers = op.equation.primitive.name == "gather"
    if op.place or (gathers and op["dimension_numbers"].operand_batching_dims):
        return None

    def part(side: Array) -> Array:
        sizes = tuple(map(min, op["slice_sizes"], side.shape))
        if gathers:
            return lax.gather(side, op.others[0], op["dimension_numbers"], sizes, mode="clip")
        return lax.dynamic_slice(side, op.others, sizes, allow_negative_indices=False)

    left, right = map(jax.vmap(part), weight.sides)
    base = op(weight.base)[0]
    found = weight.gain * (base + jnp.sum(left * right, axis=0))
    if gathers and op["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        where = op.others[0], op["dimension_numbers"], op["slice_sizes"]
        inside = lax.gather(jnp.ones_like(weight.base, bool), *where, mode="fill", fill_value=False)
        return jnp.where(inside, found, base)
    return found


def _multiplied(op: _Operation, weight: _Weight) -> Array | None:
    if not jnp.issubdtype(op.result.dtype, jnp.floating):
        return None
    (other,), (summed, batch) = op.others, op["dimension_numbers"]

    # Name the axes of both operands and of the result, as `einsum` takes them.
    fresh = itertools.count(1)
    names = [[next(fresh) for _ in range(jnp.ndim(operand))] for operand in op.inputs(weight.base)]
    for first, second in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        names[1][second] = names[0][first]
    result = [names[0][axis] for axis in batch[0]]
    result += [name for own, rest in (names, names[::-1]) for name in own if name not in rest]

    operands, rank = [jnp.asarray(other, op.result.dtype), names[1 - op.place]], 0
    for side, is_left in zip(weight.sides, (True, False), strict=True):
        own = [i for i in range(weight.base.ndim) if weight.on_left(i) == is_left]
        side = side.reshape(len(side), *(weight.base.shape[i] for i in own))
        operands += [side.astype(op.result.dtype), [rank, *(names[op.place][i] for i in own)]]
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
