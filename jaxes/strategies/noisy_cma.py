"""An evolution strategy with mirrored pairs and a full covariance matrix, for any noise level."""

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
    """A search with a full matrix A, where the covariance matrix is C = A·Aᵀ.

    The update changes A itself, as in Beyer and Sendhoff's MA-ES, so C is never factorised.
    """

    @property
    def spread(self) -> Array:
        return jnp.linalg.norm(self.factor, axis=-1)

    def stretched(self, factors: Array) -> Self:
        """Return the search with each coordinate's standard deviation multiplied by its factor.

        A factor below 1 scales the coordinate's row of A. A factor above 1 enlarges only the row's
        diagonal entry, since rows that were scaled up repeatedly would drift until C is singular.
        """
        factor = jnp.minimum(factors, 1)[:, None] * self.factor
        old = jnp.diagonal(factor)
        added_variance = jnp.maximum(factors**2 - 1, 0) * self.spread**2
        enlarged = jnp.copysign(jnp.sqrt(old**2 + added_variance), old)
        new = jnp.where(added_variance > 0, enlarged, old)
        return replace(self, factor=jnp.where(jnp.eye(len(new), dtype=bool), new[None], factor))

    def colour(self, z: Array) -> Array:
        return dot(z, self.factor.T)

    def moment(self, weights: Array, z: Array) -> Array:
        """Return A·Σ w·z·zᵀ, which needs no product of two N×N matrices."""
        return dot(self.colour(z).T * weights[None], z)

    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """Return A + rate/2·(moment + A·(p·pᵀ − ‖p‖²/N·I)), where p is the path."""
        moment += self.moment(jnp.ones_like(path[:1]), path[None])
        return self.factor + rate / 2 * (moment - dot(path, path) / len(path) * self.factor)


@frozen
class NoisyCMA(Mirrored, GrowsPopulation):
    """The default strategy in few dimensions, for noise of unknown kind and strength, or none.

    Without noise, `NoisyCMA` is about as fast as `CMA`. Under noise it minimises the expected
    value. Its regret, the true value above the minimum, then falls as 1/evaluations at a symmetric
    minimum, and more slowly at an asymmetric one.

    Noise alone never widens the samples as far as `sigma0`, so set `sigma0` to the scale on which
    the objective changes. The algorithm is jaxes's own, and docs/how-it-works.md explains it.

    `NoisyCMA` and `DiagonalES` have these limits:

    - It must meet a rare loss some dozens of times before it can weigh it, and until then it heads
      for the typical optimum. If the objective has no other noise, a run that converges before it
      has met the loss ends there. Where you know of such a loss, let each evaluation average
      several scenarios.
    - Under noise, a minimum within about `sigma0` of a bound is found less accurately than one
      further inside. A smaller `sigma0` or a log scale helps.
    - With too small a `sigma0` it is less accurate than it could be under strong noise. On a rugged
      landscape it stays in a local minimum, unless it has restarts.
    - On a plateau of ties it widens, and can overshoot a small hollow nearby. A parameter that does
      not matter can drift far, unless it has bounds.
    - Rare, huge outliers on one side keep σ wide, so that the last digits come as slowly as under
      steady noise.
    - Under noise that spans many powers of ten it converges slowly, the more so the higher the
      dimension.

    Attributes:
        signal_to_noise: How wide the samples stay under noise. The strategy aims for this ratio
            between the spread of the differences in their true values and the noise of one
            evaluation.
        max_population_size: Limits how far noise slows the search. The population does not grow
            with the noise, but the learning rate falls. At the lowest rate, a full step takes as
            many evaluations as a generation of this many pairs would.
        population_size: The number λ of points in a generation, which must be even and at least 6.
            Two of them measure the noise. Defaults to about 7 + 4·ln N for N parameters. A larger
            population needs fewer generations, and can fill an accelerator.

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
        """Return a large group, since A is learned by comparing pairs that have the same key."""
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
        return {
            "population_size": self._size(search) - 2,  # The pair at the mean is left out.
            "noise": search.noise.deviation,
            "pace": self._rate(search),
        }


@frozen
class _Grown(NoisyCMA):
    """A `NoisyCMA` whose number of pairs a restart has multiplied by `growth`."""

    growth: Scalar = 1

    def _fixed_size(self, n: int) -> int:
        return (super()._fixed_size(n) - 2) * self.growth + 2

    def _settings(self, search: MirroredState) -> Settings:
        growth = jnp.asarray(self.growth, search.mean.dtype)
        return super()._settings(search)._replace(growth=growth)
