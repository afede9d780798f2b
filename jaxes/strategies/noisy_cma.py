"""An ES of mirrored pairs with a full covariance matrix, for noise of any strength."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.strategies.cma import default_population_size
from jaxes.strategies.mirrored.state import MirroredState
from jaxes.strategies.mirrored.strategy import Mirrored
from jaxes.strategies.mirrored.update import Settings, default_pairs
from jaxes.utils.checks import check_covariance_fits, check_positive, check_size
from jaxes.utils.pytree import Scalar, frozen, static
from jaxes.wrappers.restarts.growth import GrowsPopulation


@frozen
class FullState(MirroredState):
    """A is updated itself, as in Beyer and Sendhoff's MA-ES, so nothing is factorised."""

    @property
    def spread(self) -> Array:
        return jnp.linalg.norm(self.factor, axis=-1)

    def stretched(self, factors: Array) -> Self:
        """Added variance is the coordinate's own: scaled rows would drift until C is singular."""
        factor = jnp.minimum(factors, 1)[:, None] * self.factor
        own, added = jnp.diagonal(factor), jnp.maximum(factors**2 - 1, 0) * self.spread**2
        own = jnp.where(added > 0, jnp.copysign(jnp.sqrt(own**2 + added), own), own)
        return replace(self, factor=jnp.where(jnp.eye(len(own), dtype=bool), own[None], factor))

    def colour(self, z: Array) -> Array:
        return dot(z, self.factor.T)

    def moment(self, weights: Array, z: Array) -> Array:
        return dot(self.colour(z).T * weights[None], z)

    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        moment += self.moment(jnp.ones_like(path[:1]), path[None])
        return self.factor + rate / 2 * (moment - dot(path, path) / len(path) * self.factor)


@frozen
class NoisyCMA(Mirrored, GrowsPopulation):
    """The default in few dimensions: for noise of unknown kind and strength, or none.

    Without noise it is about as fast as `CMA`. Under noise it minimises the expected value. Its
    regret falls as 1/evaluations at a symmetric minimum, and more slowly at an asymmetric one.
    Noise alone never widens it to `sigma0`, so give it the scale on which the objective changes.
    docs/noisy-cma.md explains it.

    Attributes:
        signal_to_noise: The spread that it keeps in the differences between its samples' true
            values, over the noise of one evaluation.
        max_population_size: At its slowest it takes as long for a step as this many pairs would.
        population_size: λ, an even number of at least 6. One of its pairs measures the noise.
            Defaults to about 7 + 4·ln N. A larger one takes fewer generations, and fills a device.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> problem = jaxes.problems.sphere(5, noise=jaxes.problems.AdditiveNoise(1.0))
        >>> result = jaxes.minimize(problem, jnp.ones(5), jaxes.NoisyCMA(), max_evals=3000)
        >>> bool(problem.regret(result.x) < 0.02)
        True
    """

    signal_to_noise: float = 2.0
    max_population_size: int = static(448)
    population_size: int | None = static(None)

    def _check(self, n: int) -> None:
        super()._check(n)
        check_covariance_fits(n)
        check_positive("signal_to_noise", self.signal_to_noise)
        check_size("max_population_size", self.max_population_size, default_population_size(n))

    def _group_size(self, n: int) -> int:
        """The shape is learned by comparing pairs, so many of them must meet one scenario."""
        return default_pairs(n)

    def _start(self, mean: Array, sigma: Array) -> FullState:
        return FullState.at(mean, sigma, jnp.eye(len(mean), dtype=mean.dtype))

    def _settings(self, search: MirroredState) -> Settings:
        slowest = default_pairs(len(search.mean)) / self.max_population_size
        settings = super()._settings(search)
        return settings._replace(signal_to_noise=self.signal_to_noise, slowest_rate=slowest)

    def _grown(self, n: int, factor: Array) -> "NoisyCMA":
        return _Grown(self.signal_to_noise, self.max_population_size, self.population_size, factor)

    def _diagnostics(self, search: MirroredState) -> dict[str, Scalar]:
        own = {"noise": search.noise.deviation, "pace": self._rate(search)}
        return {"population_size": self._size(search) - 2, **own}


@frozen
class _Grown(NoisyCMA):
    growth: Scalar = 1

    def _fixed_size(self, n: int) -> int:
        return (super()._fixed_size(n) - 2) * self.growth + 2

    def _settings(self, search: MirroredState) -> Settings:
        return (
            super()._settings(search)._replace(growth=jnp.asarray(self.growth, search.mean.dtype))
        )
