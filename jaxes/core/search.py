"""Reads and sets the parts of a *search*, which is the pytree of an algorithm's own variables.

Every search has a `mean` and a `sigma`. A search shows that it has more to offer by inheriting from
the classes here, and the functions here fall back on a default for one that does not.
"""

import dataclasses
import operator
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import Covariance
from jaxes.space.layout import Shapes

S = TypeVar("S")
# The variables of an algorithm: any pytree with the fields `mean` and `sigma`.
Search = Any


class Shaped:
    """A search whose coordinates have steps of different lengths.

    Attributes:
        sigma: The step size that all coordinates have in common.
        covariance: The covariance of the steps in units of `sigma`, or None if it keeps none.
    """

    sigma: Array
    covariance: Covariance | None

    @property
    def spread(self) -> Array | float:
        """The standard deviation of each coordinate, in units of `sigma`."""
        return 1.0 if self.covariance is None else self.covariance.spread

    def with_shape_of(self, other: Self) -> Self:
        """Return this search with the covariance that the `other` one has learned."""
        return replace(self, covariance=other.covariance)  # type: ignore[type-var]


class Stretchable(Shaped):
    """A search that can lengthen or shorten the steps of each coordinate by its own factor."""

    @property
    def has_scales(self) -> bool:
        """Whether this search keeps a scale for each coordinate, which `stretched` needs."""
        return self.covariance is not None

    def stretched(self, factors: Array) -> Self:
        """Return the search with the steps of each coordinate multiplied by its factor."""
        assert self.covariance is not None
        return replace(self, covariance=self.covariance.stretched(factors))  # type: ignore[type-var]


class Capped:
    """A search that knows whether `max_population_size` has held its population back."""

    capped: Array


def has_scales(search: Search) -> bool:
    """Return whether the steps of each coordinate can be stretched apart from the others."""
    return isinstance(search, Stretchable) and search.has_scales


def spread(search: Search) -> Array | float:
    """Return the standard deviation of each coordinate in units of `sigma`, which may be 1."""
    return search.spread if isinstance(search, Shaped) else 1.0


def steps(search: Search) -> Array:
    """Return the standard deviation of a sample, for each coordinate or as one number for all."""
    return search.sigma * spread(search)


def step_size(search: Search) -> Array:
    """Return the root mean square of the coordinates' steps. A leading axis of runs is kept."""
    if isinstance(search, Shaped) and search.covariance is not None:
        sigma = search.sigma
        scales = search.covariance.spread
    elif search.sigma.ndim == search.mean.ndim:  # The search has a sigma for each coordinate.
        sigma = jnp.ones((), search.sigma.dtype)
        scales = search.sigma
    else:
        return search.sigma
    # Dividing by the largest scale keeps the squares from overflowing or all vanishing.
    largest = jnp.max(scales, axis=-1, keepdims=True)
    return sigma * largest[..., 0] * jnp.sqrt(jnp.mean((scales / largest) ** 2, axis=-1))


def with_steps_of(old: Search, new: Search) -> Search:
    """Return the `new` search with the step size and the covariance of the `old` one."""
    new = replaced(new, sigma=old.sigma)
    return new.with_shape_of(old) if isinstance(new, Shaped) else new


def replaced(search: S, **fields: Array) -> S:
    """Return the search with another `mean` or `sigma`, broadcast to the shape of the old one.

    Unlike `dataclasses.replace`, this works for any kind of pytree.
    """
    leaves, treedef = jax.tree.flatten(search)
    leaf_numbers = jax.tree.unflatten(treedef, range(len(leaves)))
    for name, value in fields.items():
        i = operator.attrgetter(name)(leaf_numbers)
        leaves[i] = jnp.broadcast_to(value, leaves[i].shape)
    return jax.tree.unflatten(treedef, leaves)


@dataclasses.dataclass(frozen=True)
class Leafwise:
    """A search that treats each leaf of the user's x separately.

    Attributes:
        shapes: The shapes of those leaves. `with_shapes` sets them once the search has started.
    """

    shapes: Shapes = dataclasses.field(default=(), kw_only=True, metadata={"static": True})

    def with_shapes(self, shapes: Shapes) -> Self:
        """Return the search with these shapes. A subclass may adapt its arrays to them."""
        return replace(self, shapes=shapes)


def with_shapes(search: Search, shapes: Shapes) -> Search:
    """Give a `Leafwise` search the shapes of x's leaves. Any other search is returned as it is."""
    return search.with_shapes(shapes) if isinstance(search, Leafwise) else search


def leaf_shapes(search: Search) -> Shapes:
    """Return the shapes that a `Leafwise` search was given, or () for any other search."""
    return search.shapes if isinstance(search, Leafwise) else ()
