"""Estimates the cost of a traced computation from its equations.

Timing it would be more exact, but the estimate decides how a call is compiled, and the same call
must always be compiled in the same way. Other code rounds differently, so a resumed run would drift
from the original.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Jaxpr

from jaxes.utils.jaxprs import closed

# The trip count that is assumed for a loop whose length depends on data.
_ASSUMED_TRIPS = 64
# This many terms of a matrix product take as long as one output of any other operation.
_PRODUCTS_PER_NUMBER = 4
# Upper bounds on the flops of LAPACK's operations, in units of a matrix's entries times its side.
_LAPACK_FLOPS = dict.fromkeys(("cholesky", "triangular_solve", "lu"), 1) | dict.fromkeys(
    (
        *("qr", "geqrf", "geqp3", "householder_product", "eig", "eigh", "svd", "schur"),
        *("hessenberg", "tridiagonal", "tridiagonal_solve"),
    ),
    25,
)


@dataclasses.dataclass(frozen=True)
class Cost:
    """The work in a computation. Costs can be added, and multiplied by a loop's trip count.

    Attributes:
        operations: The number of operations that are carried out, over all trips of all loops.
        numbers: How many numbers these operations compute. Products, reductions and factorisations
            count for more than their outputs.
        lapack_flops: The flops of the largest single factorisation or solve.
    """

    operations: int = 0
    numbers: int = 0
    lapack_flops: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            operations=self.operations + other.operations,
            numbers=self.numbers + other.numbers,
            lapack_flops=max(self.lapack_flops, other.lapack_flops),
        )

    def __mul__(self, trips: int) -> "Cost":
        return Cost(trips * self.operations, trips * self.numbers, self.lapack_flops)


# What a call of foreign code is assumed to cost. This is about an episode of a small simulator.
_FOREIGN_CALL = Cost(operations=2**12, numbers=2**16)


def cost_of(jaxpr: Jaxpr) -> Cost:
    """Return the cost of a jaxpr. Every side of a branch counts, since vmap computes them all."""
    return sum(map(_of_equation, jaxpr.eqns), Cost())


def largest_array(equation: Any) -> int:
    """Return the size of the largest array that an equation, or any within it, computes."""
    outputs = (atom for inner in nested(equation) for atom in inner.outvars)
    return max([1, *(math.prod(getattr(atom.aval, "shape", ())) for atom in outputs)])


def nested(equation: Any) -> Iterator[Any]:
    """Yield `equation`, and then all the equations within it, at any depth."""
    yield equation
    for jaxpr in _jaxprs(tuple(equation.params.values())):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def _of_equation(equation: Any) -> Cost:
    """Return the cost of one equation, including the jaxprs within it."""
    name = equation.primitive.name
    parameters = equation.params
    input_shapes = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
    output_shapes = [getattr(atom.aval, "shape", ()) for atom in equation.outvars]
    inner = sum(map(cost_of, _jaxprs(tuple(parameters.values()))), Cost())
    # The jaxpr within a scatter or a reduction only says how to combine two elements.
    if inner.operations and not name.startswith(("scatter", "reduce")):
        trips = parameters["length"] if name == "scan" else _ASSUMED_TRIPS if name == "while" else 1
        return inner * trips

    numbers = sum(map(math.prod, output_shapes))
    if name in _LAPACK_FLOPS:
        flops = _LAPACK_FLOPS[name] * max(map(math.prod, input_shapes)) * max(input_shapes[0][-2:])
        return Cost(operations=1, numbers=flops // _PRODUCTS_PER_NUMBER, lapack_flops=flops)
    if name == "ffi_call":  # Foreign code may be a whole simulation, so it never counts as light.
        return Cost(operations=1, numbers=numbers) + _FOREIGN_CALL
    if name == "dot_general":
        # Each output is a sum over the contracted axes.
        terms = math.prod(input_shapes[0][axis] for axis in parameters["dimension_numbers"][0][0])
        numbers += numbers * terms // _PRODUCTS_PER_NUMBER
    elif name == "conv_general_dilated":
        # Each output is a sum over the kernel's entries for one output channel.
        channels = input_shapes[1][parameters["dimension_numbers"].rhs_spec[0]]
        numbers += numbers * math.prod(input_shapes[1]) // max(channels, 1) // _PRODUCTS_PER_NUMBER
    elif name.startswith(("reduce", "arg")):
        numbers = sum(map(math.prod, input_shapes))
    return Cost(operations=1, numbers=numbers)


def _jaxprs(value: Any) -> Iterator[Jaxpr]:
    """Yield the jaxprs in a parameter of an equation, but not those nested within them."""
    if isinstance(value, Jaxpr | closed.Closed):
        yield closed.parts(value)[0]
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _jaxprs(item)
