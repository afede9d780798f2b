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

_PROBE_REACH = 1e-3  # under noise the first pair is this narrow, since one key may fix one value
_MOST_TESTED = 1024  # coordinates that the tests for a bias read, which bounds their cost


@dataclasses.dataclass(frozen=True)
class MirroredState(Stretchable, Movable, abc.ABC):
    mean: Array
    sigma: Array
    factor: Array  # A, or its diagonal
    path: Array  # a fading sum of the directions of descent, in z
    power: Array  # the variance that its coordinates would have if those directions were unrelated
    noise: Noise
    slope: Array  # the usual one, under shared keys
    average: Array  # of the means
    lag: Array  # of that behind the mean, in z
    age: Array  # the generations for which the mean has stayed near its average
    sigma0: Array  # the scale up to which noise may widen σ; an asymmetric minimum lowers it
    asymmetry: Drift  # the part of the slope that the samples' width causes
    tail: Tail
    covariance, has_scales = None, True

    @classmethod
    def at(cls, mean: Array, sigma: Array, factor: Array) -> Self:
        zero = jnp.zeros_like(sigma)
        zeros = jnp.zeros_like(mean)
        no_drift = Drift(zeros[tested_coordinates(len(mean))], zero)
        return cls(
            mean=mean,
            sigma=sigma,
            factor=factor,
            path=zeros,
            power=zero,
            noise=Noise(zero, zero, zero),
            slope=zero + jnp.inf,
            average=mean,
            lag=zeros,
            age=zero,
            sigma0=sigma,
            asymmetry=no_drift,
            tail=Tail.empty(no_drift),
        )

    @property
    def shape_speed(self) -> float:
        """How many times as fast as a full matrix A can be learned."""
        return 1.0

    @abc.abstractmethod
    def colour(self, z: Array) -> Array:
        """A·z for each row."""

    @abc.abstractmethod
    def moment(self, weights: Array, z: Array) -> Array:
        """Σ w·z·zᵀ over the rows, in the form that `reshaped` takes."""

    @abc.abstractmethod
    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """A, after a step of the covariance along `moment` and `path` at this learning rate."""

    def draw(self, stream: Stream, pairs: Array) -> Array:
        """z for each pair."""
        return stream.normal(pairs, len(self.mean), self.mean.dtype)

    def reach(self, pairs: Array) -> Array:
        """σ for each pair."""
        return jnp.where(pairs == 0, _PROBE_REACH * jnp.sign(self.noise.roughness), 1) * self.sigma

    def rescaled(self, factor: Array) -> Self:
        return replace(self, sigma=factor * self.sigma, sigma0=factor * self.sigma0)


def tested_coordinates(n: int) -> slice:
    """All of them, or evenly spaced ones if there are very many."""
    return slice(0, n, math.ceil(n / _MOST_TESTED))
