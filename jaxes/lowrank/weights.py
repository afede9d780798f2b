"""A matrix of the form W + A·Bᵀ, as the interpreter carries it from operation to operation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxes.utils.jaxprs import closed


@dataclasses.dataclass(frozen=True)
class Weight:
    """An array of the form gain·(base + Σₖ left[k]·right[k]), where the product broadcasts.

    The array starts as a leaf of x, and may since have been reshaped, sliced or joined to others.
    Nothing that may differ from row to row is applied to the base, or vmap would copy the base for
    each row. That is why a scalar multiplier is kept apart, as the gain.

    Attributes:
        base: The part that all rows share.
        sides: `left` and `right`. Each has the axis k and then the axes of the base. Along each of
            those, at most one of the two sides is longer than 1. They have at least 32 bits.
        leaves: The indices of the leaves of x from which the array comes.
        built: A function that computes the full array.
        gain: A scalar multiplier, or None for 1.
        squared: Whether each entry is squared, before the gain is applied.
    """

    base: Array
    sides: tuple[Array, ...]
    leaves: tuple[int, ...]
    built: Callable[[], Array]
    gain: Array | None = None
    squared: bool = False

    def on_left(self, axis: int) -> bool:
        """Return whether the left side is the one that varies along an axis of the base."""
        return self.sides[0].shape[axis + 1] > 1

    def gained(self, array: Array, dtype: Any) -> Array:
        """Return `array` times the gain, in this dtype."""
        return (array if self.gain is None else self.gain.astype(array.dtype) * array).astype(dtype)

    def entries(self, base: Array, left: Array, right: Array) -> Array:
        """Build the part of the array to which these parts of its base and its sides belong."""
        return self.gained(base.astype(left.dtype) + jnp.sum(left * right, axis=0), base.dtype)

    def part(self, base: Array, left: Array, right: Array) -> "Weight | Array":
        """Return that part as a weight. A single row or column, such as a bias, is built."""
        if min(left.size, right.size) <= len(left) or not base.size:
            return self.entries(base, left, right)
        return dataclasses.replace(
            self, base=base, sides=(left, right), built=lambda: self.entries(base, left, right)
        )


@dataclasses.dataclass(frozen=True)
class Operation:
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

    def of_input(self, position: int, others: Sequence) -> "Operation":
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
        jaxpr = Jaxpr([], invars, outvars, equations, debug_info=info)
        return closed.as_function(jaxpr)(*self.inputs(*given))

    def __getitem__(self, parameter: str) -> Any:
        """Return one of the equation's parameters."""
        return self.equation.params[parameter]

    def carried(self, weight: Weight, sides: Any) -> Weight:
        """Apply the operation to a weight's base, given the `sides` that the result has."""
        base = self(weight.base)[0]
        return dataclasses.replace(
            weight, base=base, sides=tuple(sides), built=lambda: self(weight.built())[0]
        )
