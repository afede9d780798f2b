"""The variables of a search with mirrored pairs."""

import abc
import dataclasses
import math
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.moving import Movable
from jaxes.core.random import Stream
from jaxes.core.search import Stretchable
from jaxes.strategies.mirrored.drift import Drift
from jaxes.strategies.mirrored.pairs import Noise
from jaxes.strategies.mirrored.tail import Tail

# Under noise, the pair at the mean has this share of the other pairs' width. With no width at all,
# a shared key might give both its members one value, and hide the noise that sharing leaves.
_PROBE_REACH = 1e-3
_MOST_TESTED = 1024  # The tests for a bias read at most this many coordinates, to bound their cost.


@dataclasses.dataclass(frozen=True)
class MirroredState(Stretchable, Movable, abc.ABC):
    """The search of a strategy with mirrored pairs. A subclass chooses the form of the matrix A.

    A vector "in z" is in the coordinates of the draws, before they are multiplied by σ·A.

    Attributes:
        mean: The mean m of the samples.
        sigma: The step size σ.
        factor: The matrix A, or its diagonal.
        path: The evolution path, a fading sum of the directions of descent, in z.
        power: The variance that the path's coordinates would have if those directions were
            unrelated to each other.
        noise: The estimates of the noise.
        slope: The logarithm of the usual steepness of a scenario, for `pairs.steepness`. Only
            shared keys use it.
        average: A running average of the means, which is the recommendation.
        lag: How far the average lies behind the mean, in z.
        age: The number of generations for which the mean has stayed near its average.
        sigma0: The scale up to which noise may widen σ. It begins as the user's, and an
            asymmetric minimum lowers it.
        start_size: The mean absolute value of the first mean's coordinates. For a network, this is
            the size of its initial weights.
        asymmetry: The part of the estimated slope that is caused by the samples' width.
        net_descent: The sum of the directions of descent over the same generations as `asymmetry`.
            It stays near 0 once the mean has arrived.
        tail: The statistics of the outliers.
    """

    mean: Array
    sigma: Array
    factor: Array
    path: Array
    power: Array
    noise: Noise
    slope: Array
    average: Array
    lag: Array
    age: Array
    sigma0: Array
    start_size: Array
    asymmetry: Drift
    net_descent: Drift
    tail: Tail

    # `Stretchable` reads these two. The search has no `Covariance`, but `factor` gives it scales.
    covariance = None
    has_scales = True

    @classmethod
    def at(cls, mean: Array, sigma: Array, factor: Array) -> Self:
        """Return a search that has seen no values yet."""
        zero = jnp.zeros_like(sigma)
        zeros = jnp.zeros_like(mean)
        no_drift = Drift(zeros[tested_coordinates(len(mean))], zero)
        return cls(
            mean=mean,
            sigma=sigma,
            factor=factor,
            path=zeros,
            power=zero,
            noise=Noise(level=zero, pair_level=zero, roughness=zero),
            slope=zero + jnp.inf,
            average=mean,
            lag=zeros,
            age=zero,
            sigma0=sigma,
            start_size=jnp.mean(abs(mean)),
            asymmetry=no_drift,
            net_descent=no_drift,
            tail=Tail.empty(no_drift),
        )

    @property
    def shape_speed(self) -> float:
        """The learning rate of this form of A, as a multiple of that of a full matrix."""
        return 1.0

    @abc.abstractmethod
    def colour(self, z: Array) -> Array:
        """Return A·z for each row of `z`."""

    @abc.abstractmethod
    def moment(self, weights: Array, z: Array) -> Array:
        """Return Σ w·z·zᵀ over the rows of `z`, in the form that `reshaped` takes."""

    @abc.abstractmethod
    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """Return A after the covariance has followed `moment` and `path` at this learning rate."""

    def draw(self, stream: Stream, pairs: Array) -> Array:
        """Return z for the pairs with these numbers."""
        return stream.normal(pairs, len(self.mean), self.mean.dtype)

    def tracked(self, z: Array) -> Array:
        """Return those coordinates of a vector that `path` and `lag` keep, which are mostly all."""
        return z if len(self.path) == len(z) else z[tested_coordinates(len(z))]

    def reach(self, pairs: Array) -> Array:
        """Return the step size of the pairs with these numbers.

        Pair 0 lies exactly at the mean until noise is seen, and very near it from then on.
        """
        return jnp.where(pairs == 0, _PROBE_REACH * jnp.sign(self.noise.roughness), 1) * self.sigma

    def with_shape_of(self, other: Self) -> Self:
        return replace(self, factor=other.factor)

    def rescaled(self, factor: Array) -> Self:
        return replace(self, sigma=factor * self.sigma, sigma0=factor * self.sigma0)


def tested_coordinates(n: int) -> slice:
    """Return the coordinates that the tests for a bias read: all `n`, or evenly spaced ones."""
    return slice(0, n, math.ceil(n / _MOST_TESTED))
