"""What a traced computation costs, judged from its equations.

A clock would be more exact, but the same call must always be compiled in the same way: other code
rounds differently, and a resumed run would drift.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr

_ASSUMED_TRIPS = 64  # of a loop whose length depends on data
_PRODUCTS_PER_NUMBER = 4  # the terms of a matrix product that take as long as one other number
# At most, in units of a matrix's entries times its side.
_LAPACK_FLOPS = dict.fromkeys(("cholesky", "triangular_solve", "lu"), 1) | dict.fromkeys(
    (
        *("qr", "geqrf", "geqp3", "householder_product", "eig", "eigh", "svd", "schur"),
        *("hessenberg", "tridiagonal", "tridiagonal_solve"),
    ),
    25,
)


@dataclasses.dataclass(frozen=True)
class Cost:
    operations: int = 0  # that are carried out, in all trips of all loops
    numbers: int = 0  # that these compute
    lapack_flops: int = 0  # of the largest factorisation or solve

    def __add__(self, other: "Cost") -> "Cost":
        lapack_flops = max(self.lapack_flops, other.lapack_flops)
        return Cost(self.operations + other.operations, self.numbers + other.numbers, lapack_flops)

    def __mul__(self, trips: int) -> "Cost":
        return Cost(trips * self.operations, trips * self.numbers, self.lapack_flops)


def cost_of(jaxpr: Jaxpr) -> Cost:
    """All sides of a branch count, since vmap computes them all."""
    return sum(map(_of_equation, jaxpr.eqns), Cost())


def largest_array(equation: Any) -> int:
    """The numbers in the largest array that it computes."""
    outputs = (atom for each in nested(equation) for atom in each.outvars)
    return max([1, *(math.prod(getattr(atom.aval, "shape", ())) for atom in outputs)])


def nested(equation: Any) -> Iterator[Any]:
    """It, and all equations within it."""
    yield equation
    for jaxpr in _jaxprs(tuple(equation.params.values())):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def _of_equation(equation: Any) -> Cost:
    name, parameters = equation.primitive.name, equation.params
    inputs = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
    outputs = [getattr(atom.aval, "shape", ()) for atom in equation.outvars]
    inner = sum(map(cost_of, _jaxprs(tuple(parameters.values()))), Cost())
    if inner.operations and not name.startswith(("scatter", "reduce")):
        trips = parameters["length"] if name == "scan" else _ASSUMED_TRIPS if name == "while" else 1
        return inner * trips

    numbers = sum(map(math.prod, outputs))
    if name in _LAPACK_FLOPS:
        flops = _LAPACK_FLOPS[name] * max(map(math.prod, inputs)) * max(inputs[0][-2:])
        return Cost(1, flops // _PRODUCTS_PER_NUMBER, flops)
    if name == "dot_general":
        terms = math.prod(inputs[0][axis] for axis in parameters["dimension_numbers"][0][0])
        numbers += numbers * terms // _PRODUCTS_PER_NUMBER
    elif name == "conv_general_dilated":
        channels = inputs[1][parameters["dimension_numbers"].rhs_spec[0]]
        numbers += numbers * math.prod(inputs[1]) // max(channels, 1) // _PRODUCTS_PER_NUMBER
    elif name.startswith(("reduce", "arg")):
        numbers = sum(map(math.prod, inputs))
    return Cost(1, numbers)


def _jaxprs(value: Any) -> Iterator[Jaxpr]:
    if isinstance(value, ClosedJaxpr):
        yield value.jaxpr
    elif isinstance(value, Jaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _jaxprs(item)
