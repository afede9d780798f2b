"""Evaluates a jaxpr at matrices of the form W + A·Bᵀ, and builds them only where it must.

The product x·(W + A·Bᵀ) equals x·W + (x·A)·Bᵀ. Under vmap over A and B, all rows of a block then
share one product with W. The interpreter carries a matrix in this form, as a `Weight`, through the
operations in `rules.py` and into calls, loops and branches. Any other operation gets the built
matrix. So every program keeps its values, up to rounding.

The identity fails for an infinite x, where it can give ∞ − ∞. So the interpreter notes whether a
matrix has met an infinity, and such a point is evaluated again with its matrices built.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxes.lowrank.factors import Factors, Product, Steps, along_rows, built, part_of
from jaxes.lowrank.groups import Group, groups_of
from jaxes.lowrank.rules import concatenated, rule_for
from jaxes.lowrank.weights import Operation, Weight
from jaxes.space.layout import Layout
from jaxes.utils.batching import any_run, when
from jaxes.utils.jaxprs import closed
from jaxes.utils.jaxprs.cost import largest_array, nested
from jaxes.utils.jaxprs.programs import Program
from jaxes.utils.pytree import PyTree, Scalar

# The primitives that only call another jaxpr, which the interpreter enters.
_CALLS = "jit", "pjit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"
# A cast to fewer bits is taken for a quantisation, whose rounding is a part of the model.
_LEAST_BITS = 16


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

        def zero_steps(group: Group) -> Steps:
            count = len(group.leaves)
            if not group.is_matrix:
                return jnp.zeros((count, group.size), dtype)
            return Product(*(jnp.zeros((count, rank, side), dtype) for side in group.shape))

        def run(constants: Sequence, other_inputs: Sequence) -> list[Array]:
            base = jnp.zeros(layout.size, dtype)
            steps = tuple(map(zero_steps, groups_of(shapes, rank)))
            interpreter.largest_array = sum(part.size for part in jax.tree.leaves(steps))
            x = Factors(base, steps, shapes, rank)
            return Factored()._interpreted(program, constants, x, other_inputs, interpreter)

        interpreter = _Interpreter()
        jax.eval_shape(run, constants, other_inputs)
        return Factored(tuple(sorted(interpreter.builders.items())), interpreter.largest_array)

    def on_rows(
        self, program: Program, constants: Sequence, points: Factors, keys: Array, own: Sequence
    ) -> list[Array]:
        """Evaluate the program at each row of `points`, with its key and the run's `own` inputs."""

        def on_factors(x: Factors, key: Array) -> tuple[list[Array], Scalar]:
            interpreter = _Interpreter()
            outputs = self._interpreted(program, constants, x, (key, *own), interpreter)
            return outputs, interpreter.met_infinity

        outputs, met_infinity = jax.vmap(on_factors, (along_rows(points, None, 0), 0))(points, keys)

        def with_row_built(row: Array, outputs: list[Array]) -> list[Array]:
            def again(outputs: list[Array]) -> list[Array]:
                x = dataclasses.replace(points, steps=part_of(points.steps, row))
                leaves = [base + built(step).reshape(base.shape) for base, step in x.leaves()]
                exact = program(*constants, *leaves, keys[row], *own)
                return [old.at[row].set(new) for old, new in zip(outputs, exact, strict=True)]

            return when(met_infinity[row], again, outputs)

        # One row is built at a time, so that the memory stays that of one point.
        return lax.cond(
            any_run(jnp.any(met_infinity)),
            lambda outputs: lax.fori_loop(0, len(keys), with_row_built, outputs),
            lambda outputs: outputs,
            outputs,
        )

    def _interpreted(
        self,
        program: Program,
        constants: Sequence,
        x: Factors,
        other_inputs: Sequence,
        interpreter: "_Interpreter",
    ) -> list[Array]:
        """Evaluate the program at one point, whose factors have no axis of rows, as under vmap."""

        def leaf(index: int, base: Array, step: Steps) -> Array | Weight:
            shape = base.shape
            if not isinstance(step, Product):
                return base + step.reshape(shape)
            left = step.left.reshape(-1, *shape[:-1], 1)
            right = step.right.reshape(-1, *(1 for _ in shape[:-1]), shape[-1])

            def build() -> Array:
                return base + built(step).reshape(shape)

            if index not in dict(self.builders):
                return Weight(base, (left, right), (index,), build)
            # A matrix that will be needed is built once here, and not in each trip of a loop.
            matrix = build()
            return Weight(base, (left, right), (index,), lambda: matrix)

        leaves = [leaf(index, *own) for index, own in enumerate(x.leaves())]
        return interpreter(program.jaxpr, *constants, *leaves, *other_inputs)


class _Interpreter:
    """One evaluation of a jaxpr whose values are arrays or `Weight`s.

    Along the way it notes the `builders` and the `largest_array`, which `Factored` describes.
    `met_infinity` is a traced flag for whether a product on factors has had an infinite operand.
    """

    def __init__(self) -> None:
        self.builders: dict[int, str] = {}
        self.largest_array = 1
        self.met_infinity: Scalar = jnp.array(False)

    def __call__(self, jaxpr: Any, *inputs: Any) -> list[Array]:
        """Evaluate an open or closed jaxpr, and build any weight among its outputs."""
        return self._built(self._run(jaxpr, *inputs), "an output")

    def _run(self, jaxpr: Any, *inputs: Any) -> list:
        """Evaluate an open or closed jaxpr. Its outputs may still be weights."""
        jaxpr, constants = closed.parts(jaxpr)
        inputs = (*constants, *inputs)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms: Sequence) -> list:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                outputs = self._apply(Operation(equation, jaxpr), read(equation.invars))
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, operation: Operation, inputs: list) -> Sequence:
        """Evaluate one equation, by a rule if one applies and else on built inputs."""
        name = operation.equation.primitive.name
        parameters = operation.equation.params
        if not any(isinstance(value, Weight) for value in inputs):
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
        if jnp.dtype(operation.result.dtype).itemsize * 8 >= _LEAST_BITS and (
            (result := self._by_rule(operation, inputs)) is not None
        ):
            outputs = result if isinstance(result, list) else [result]
            sizes = [output.size for output in outputs if not isinstance(output, Weight)]
            self.largest_array = max([self.largest_array, *sizes])
            return outputs
        return self._plain(operation, self._built(inputs, name))

    def _by_rule(self, operation: Operation, inputs: list) -> Any:
        """Return what a rule makes of the inputs, or None if no rule applies."""
        name = operation.equation.primitive.name
        position, weight = next((i, v) for i, v in enumerate(inputs) if isinstance(v, Weight))
        if name in ("concatenate", "stack"):
            are_weights = all(isinstance(value, Weight) for value in inputs)
            return concatenated(operation, inputs) if are_weights else None
        if name == "mul" and inputs[0] is inputs[1]:
            square = rule_for("square", weight)
            return square and square(operation, weight)
        if (rule := rule_for(name, weight)) is None:
            return None
        # The other rules take one weight. If there are more, all but the first are built.
        others = self._built(inputs[:position] + inputs[position + 1 :], name)
        result = rule(operation.of_input(position, others), weight)
        if name in ("dot_general", "reduce_sum") and result is not None:
            for operand in others:
                self.met_infinity |= jnp.any(jnp.isinf(operand))
            if weight.gain is not None:
                self.met_infinity |= jnp.isinf(weight.gain)
        return result

    def _plain(self, operation: Operation, inputs: list) -> list[Array]:
        """Evaluate an equation on arrays, as JAX would."""
        self.largest_array = max(self.largest_array, largest_array(operation.equation))
        return operation(*inputs)

    def _built(self, values: Sequence, builder: str) -> list[Array]:
        """Build the weights among `values`, and note `builder` as the operation that needs them."""
        for weight in (value for value in values if isinstance(value, Weight)):
            self.builders = dict.fromkeys(weight.leaves, builder) | self.builders
            self.largest_array = max(self.largest_array, weight.base.size)
        return [value.built() if isinstance(value, Weight) else value for value in values]

    def _scan(self, parameters: dict, inputs: list) -> list[Array]:
        """Evaluate a scan. Its constants and stacked layers stay factored, but not its carry."""
        if "num_consts" in parameters:
            num_consts = parameters["num_consts"]
            num_carry = parameters["num_carry"]
        else:  # Some releases of JAX describe the inputs in this way.
            num_consts, num_carry, _ = map(len, parameters["ft_in"].unpack())

        constants = inputs[:num_consts]
        stacks = inputs[num_consts + num_carry :]

        def body(carry: list, xs: list) -> tuple[list, list]:
            outputs = self(parameters["jaxpr"], *constants, *carry, *map(_layer_of, stacks, xs))
            return outputs[:num_carry], outputs[num_carry:]

        def flagged_body(flagged: tuple, xs: list) -> tuple[tuple, list]:
            self.met_infinity, carry = flagged
            carry, ys = body(carry, xs)
            return (self.met_infinity, carry), ys

        # A squared weight has no rule for taking a layer.
        stacks = [
            self._built([stack], "scan")[0] if getattr(stack, "squared", False) else stack
            for stack in stacks
        ]
        first = self.met_infinity, self._built(inputs[num_consts:][:num_carry], "scan")
        options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
        last, ys = lax.scan(flagged_body, first, list(map(_scanned, stacks)), **options)
        self.met_infinity, carry = last
        self.largest_array = max([self.largest_array, *(y.size for y in ys)])
        return [*carry, *ys]

    def _while(self, parameters: dict, inputs: list) -> list[Array]:
        """Evaluate a while loop. Weights stay factored among its constants, but not its carry."""
        body_start = parameters["cond_nconsts"]
        carry_start = body_start + parameters["body_nconsts"]

        def tested(carry: list) -> tuple:
            """The condition is computed in the body, since only that can pass the flag on."""
            (goes_on,) = self(parameters["cond_jaxpr"], *inputs[:body_start], *carry)
            return goes_on, self.met_infinity, carry

        def body(flagged: tuple) -> tuple:
            _, self.met_infinity, carry = flagged
            return tested(self(parameters["body_jaxpr"], *inputs[body_start:carry_start], *carry))

        def goes_on(flagged: tuple) -> Array:
            """After an infinity the values may be wrong, and the loop might then never end."""
            return flagged[0] & ~flagged[1]

        first = tested(self._built(inputs[carry_start:], "while"))
        _, self.met_infinity, carry = lax.while_loop(goes_on, body, first)
        return carry


def _scanned(stack: Array | Weight) -> PyTree:
    """Return the arrays of one of a scan's inputs that differ from step to step."""
    if not isinstance(stack, Weight):
        return stack
    return stack.base, [side.swapaxes(0, 1) if side.shape[1] > 1 else None for side in stack.sides]


def _layer_of(stack: Array | Weight, scanned: PyTree) -> Array | Weight:
    """Return one step's part of a scan's input, from that step's part of `_scanned(stack)`."""
    if not isinstance(stack, Weight):
        return scanned
    base, varying = scanned
    pairs = zip(stack.sides, varying, strict=True)
    return stack.part(base, *(whole[:, 0] if own is None else own for whole, own in pairs))


def _may_take_all_branches(equation: JaxprEqn) -> bool:
    """Return whether a `cond` may be replaced by computing all branches and selecting one.

    vmap does the same, but only after it has copied each operand for every row. A branch that is
    not chosen must be sure to end and must have no visible effect. A `cond` that chooses by
    platform is left alone.
    """
    names = {inner.primitive.name for inner in nested(equation)}
    has_effects = equation.effects or any(name.endswith("callback") for name in names)
    return not (has_effects or "while" in names or equation.params.get("branches_platforms"))
