"""An ES of mirrored pairs with a full covariance matrix, for noise of any strength."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.checks import check_covariance_fits, check_positive, check_size
from jaxes.core.linalg import dot
from jaxes.core.pytree import Scalar, frozen, static
from jaxes.layers.restarts.rounds import Growing
from jaxes.strategies.cma import default_population_size
from jaxes.strategies.mirrored import Mirrored, MirroredState, default_pairs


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
class NoisyCMA(Mirrored, Growing):
    """The default in few dimensions: for noise of unknown kind and strength, or none.

    Without noise it is about as fast as `CMA`. Under noise its regret falls as 1/evaluations at a
    symmetric minimum, and levels off at an asymmetric one. Noise alone never widens it to `sigma0`,
    so give it the scale on which the objective changes. docs/noisy-cma.md explains it.

    Attributes:
        signal_to_noise: The spread that it keeps in the differences between its samples' true
            values, over the noise of one evaluation. Lower it for an asymmetric minimum.
        max_population_size: At its slowest it takes as long for a step as this many pairs would.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> problem = jaxes.problems.sphere(5, noise=jaxes.problems.AdditiveNoise(1.0))
        >>> result = jaxes.minimize(problem, jnp.ones(5), jaxes.NoisyCMA(), max_evals=3000)
        >>> bool(problem.regret(result.x) < 0.02)
        True
    """

    signal_to_noise: float = 2.0
    max_population_size: int = static(448)

    def _check(self, n: int) -> None:
        check_covariance_fits(n)
        check_positive("signal_to_noise", self.signal_to_noise)
        check_size("max_population_size", self.max_population_size, default_population_size(n))

    def _fixed_size(self, n: int) -> int:
        return 2 * default_pairs(n) + 2

    def _start(self, mean: Array, sigma: Array) -> FullState:
        return FullState.at(mean, sigma, jnp.eye(len(mean), dtype=mean.dtype))

    def _signal_to_noise(self) -> Scalar:
        return self.signal_to_noise

    def _slowest(self, pairs: Scalar) -> Scalar:
        return pairs / self.max_population_size

    def _grown(self, n: int, factor: Array) -> "NoisyCMA":
        return _Grown(self.signal_to_noise, self.max_population_size, factor)

    def _diagnostics(self, search: MirroredState) -> dict[str, Scalar]:
        own = {"noise": search.noise.deviation, "pace": self._rate(search)}
        return {"population_size": self._size(search) - 2, **own}


@frozen
class _Grown(NoisyCMA):
    growth: Scalar = 1

    def _fixed_size(self, n: int) -> int:
        return 2 * default_pairs(n) * self.growth + 2
