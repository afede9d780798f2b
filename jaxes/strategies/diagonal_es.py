"""An evolution strategy with mirrored pairs and a step size for each coordinate."""

import dataclasses
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.linalg import dot
from jaxes.core.trial import Trial
from jaxes.strategies.mirrored.state import MirroredState
from jaxes.strategies.mirrored.strategy import Mirrored
from jaxes.utils.checks import check_range
from jaxes.utils.pytree import Scalar, frozen, static

# The number of pairs that share a key. Smaller groups average the slope over more scenarios, but
# with two pairs, a policy for Breakout mostly stays on its first plateau of rewards.
_GROUP_SIZE = 6


@frozen
class DiagonalState(MirroredState):
    """A search with a diagonal matrix A, whose diagonal is stored in `factor`."""

    @property
    def spread(self) -> Array:
        return self.factor

    @property
    def shape_speed(self) -> float:
        """A diagonal has fewer numbers to learn, so its rate is higher (Ros and Hansen 2008)."""
        return (len(self.mean) + 2) / 3

    def stretched(self, factors: Array) -> Self:
        return replace(self, factor=factors * self.factor)

    def colour(self, z: Array) -> Array:
        return self.factor[None] * z

    def moment(self, weights: Array, z: Array) -> Array:
        return dot(weights, z * z)

    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """Return the diagonal after a multiplicative update, which keeps it positive.

        CMA-ES follows the square of the path. At a diagonal's high learning rate, that would give
        all the variance to one coordinate. So this update follows 2·|path|, which has the same
        slope as the square at the size that chance gives to the path's coordinates.
        """
        along_path = 2 * (abs(path) - jnp.mean(abs(path)))
        return self.factor * jnp.exp(rate / 2 * (moment + along_path))


@frozen
class DiagonalES(Mirrored):
    """A strategy for networks and other problems of many dimensions, with noise or without.

    `DiagonalES` is `NoisyCMA` with a diagonal covariance matrix. Its time and memory are linear in
    the number N of parameters, and it learns no correlations between them. For a network, choose a
    `sigma0` near the size of the initial weights.

    Attributes:
        population_size: The number λ of points in a generation, which must be even and at least 6.
            Two of them measure the noise. Defaults to about 7 + 4·ln N.
        weight_decay: Each generation multiplies the mean by 1 − `weight_decay`, apart from the
            search's own step. This keeps a network's weights from growing in a random walk.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> fn = lambda x: jnp.sum(jnp.geomspace(1, 1e6, 20) * x**2)
        >>> result = jaxes.minimize(fn, jnp.ones(20), jaxes.DiagonalES(), max_evals=20_000)
        >>> bool(result.best_value < 1e-8)
        True
    """

    population_size: int | None = static(None)
    weight_decay: float = dataclasses.field(default=0.0, kw_only=True)

    def _check(self, n: int) -> None:
        super()._check(n)
        check_range("weight_decay", self.weight_decay, 0, 1, ends="[)")

    def _update(self, search: MirroredState, trial: Trial) -> tuple[MirroredState, Outcome]:
        kept = 1 - self.weight_decay
        decayed = replace(search, mean=kept * search.mean)
        new, outcome = super()._update(decayed, trial)
        return new, replace(outcome, fallback=replace(decayed, average=kept * search.average))

    def _group_size(self, n: int) -> int:
        return _GROUP_SIZE

    def _start(self, mean: Array, sigma: Array) -> DiagonalState:
        return DiagonalState.at(mean, sigma, jnp.ones_like(mean))

    def _diagnostics(self, search: MirroredState) -> dict[str, Scalar]:
        entries = {"noise": search.noise.deviation, "stride": self._rate(search)}
        return super()._diagnostics(search) | entries
