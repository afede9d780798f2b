"""Refuses to differentiate through a run, whose gradient would silently be 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxes.utils.pytree import PyTree, is_traced


def _is_traced_float(leaf: Any) -> bool:
    return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def without_gradient(inputs: PyTree) -> PyTree:
    """Return the inputs of a run, cut off from any differentiation around it."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if _is_traced_float(a) else a, inputs)


def refusing_gradient(outputs: PyTree, inputs: PyTree) -> PyTree:
    """Return the outputs of a run, which raise an error if their gradient by `inputs` is needed."""
    causes = list(filter(_is_traced_float, jax.tree.leaves(inputs)))
    leaves, treedef = jax.tree.flatten(outputs)
    is_float = [isinstance(a, Array) and jnp.issubdtype(a.dtype, jnp.floating) for a in leaves]
    tied = iter(_tied([a for a, wanted in zip(leaves, is_float, strict=True) if wanted], causes))
    leaves = [next(tied) if wanted else a for a, wanted in zip(leaves, is_float, strict=True)]
    return jax.tree.unflatten(treedef, leaves)


@jax.custom_vjp
def _tied(outputs: list[Array], inputs: list[Array]) -> list[Array]:
    return outputs


def _forward(outputs: list, inputs: list) -> tuple[list[Array], None]:
    return [output.value for output in outputs], None


def _backward(_: None, cotangents: list) -> tuple[None, None]:
    """A cotangent is a symbolic zero if the caller has not used that output, or has stopped it."""
    if not all(isinstance(cotangent, SymbolicZero) for cotangent in cotangents):
        raise TypeError(
            "The result of minimize has no gradient, because a search only compares values. To "
            "treat it as a constant, write jax.lax.stop_gradient(result.x). The objective at that "
            "point then has the gradient of its minimum."
        )
    return None, None


_tied.defvjp(_forward, _backward, symbolic_zeros=True)
