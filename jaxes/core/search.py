"""What jaxes reads and sets in a *search*, which is a strategy's own variables."""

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
    """A search whose coordinates have steps of different lengths."""

    sigma: Array
    covariance: Covariance | None

    @property
    def spread(self) -> Array | float:
        """Each coordinate's standard deviation, in units of sigma."""
        return 1.0 if self.covariance is None else self.covariance.spread


class Stretchable(Shaped):
    """A search that can lengthen or shorten the steps of each coordinate by its own factor."""

    @property
    def has_scales(self) -> bool:
        return self.covariance is not None

    def stretched(self, factors: Array) -> Self:
        assert self.covariance is not None
        return replace(self, covariance=self.covariance.stretched(factors))  # type: ignore[type-var]


class Capped:
    """A search that knows whether `max_population_size` has held it back."""

    capped: Array


def has_scales(search: Search) -> bool:
    return isinstance(search, Stretchable) and search.has_scales


def spread(search: Search) -> Array | float:
    return search.spread if isinstance(search, Shaped) else 1.0


def steps(search: Search) -> Array:
    """The standard deviation of a sample: of each coordinate, or of all."""
    return search.sigma * spread(search)


def step_size(search: Search) -> Array:
    """Their root mean square. A leading run axis is kept."""
    if isinstance(search, Shaped) and search.covariance is not None:
        sigma, shares = search.sigma, search.covariance.spread
    elif search.sigma.ndim == search.mean.ndim:
        sigma, shares = jnp.ones((), search.sigma.dtype), search.sigma
    else:
        return search.sigma
    peak = jnp.max(shares, axis=-1, keepdims=True)
    return sigma * peak[..., 0] * jnp.sqrt(jnp.mean((shares / peak) ** 2, axis=-1))


def replaced(search: S, **fields: Array) -> S:
    """With another `mean` or `sigma`, in any kind of pytree."""
    leaves, treedef = jax.tree.flatten(search)
    places = jax.tree.unflatten(treedef, range(len(leaves)))
    for name, value in fields.items():
        place = operator.attrgetter(name)(places)
        leaves[place] = jnp.broadcast_to(value, leaves[place].shape)
    return jax.tree.unflatten(treedef, leaves)


@dataclasses.dataclass(frozen=True)
class Leafwise:
    """A search that treats x's leaves apart. It is given their shapes once it has started."""

    shapes: Shapes = dataclasses.field(default=(), kw_only=True, metadata={"static": True})


def with_shapes(search: Search, shapes: Shapes) -> Any:
    return replace(search, shapes=shapes) if isinstance(search, Leafwise) else search


def leaf_shapes(search: Search) -> Shapes:
    return search.shapes if isinstance(search, Leafwise) else ()
