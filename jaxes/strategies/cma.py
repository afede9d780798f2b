"""CMA-ES: cumulative step-size adaptation, and a covariance matrix with negative weights."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Outcome, PeriodicCholesky
from jaxes.core.linalg import Covariance, dot
from jaxes.core.random import Stream
from jaxes.core.search import Stretchable
from jaxes.core.selection import ranks
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.utils.checks import check_count, check_covariance_fits, check_size
from jaxes.utils.pytree import Scalar, frozen, static
from jaxes.wrappers.restarts.growth import GrowsPopulation


@frozen
class CMAState(Stretchable):
    mean: Array
    sigma: Array
    covariance: Covariance  # its `path` is p_c
    sigma_path: Array  # p_σ
    generation: Array

    @staticmethod
    def at(mean: Array, sigma: Array) -> "CMAState":
        zeros = jnp.zeros_like(mean)
        covariance = replace(Covariance.identity(len(mean), mean.dtype), path=zeros)
        return CMAState(mean, sigma, covariance, zeros, jnp.int32(0))


@frozen
class CMA(Strategy[CMAState], GrowsPopulation, PeriodicCholesky):
    """The standard CMA-ES, for ill-conditioned problems without noise.

    Under constant noise its step size wanders, and it stalls at a distance from the optimum.

    Attributes:
        population_size: λ. Defaults to 4 + ⌊3·ln N⌋.
        refactor_every: Generations between Cholesky factorisations. Defaults to 0.1/(c_1 + c_μ).

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(5), jaxes.CMA(), max_evals=1200)
        >>> bool(result.best_value < 1e-8)
        True

    Hansen's tutorial (2016) with its default constants. Deviation: the Cholesky factor of C stands
    in for its symmetric root, also in the path of σ. As in pycma, a large population damps σ more.
    """

    population_size: int | None = static(None)
    refactor_every: int | None = None

    def _check(self, n: int) -> None:
        check_size("population_size", self.population_size, 4)
        check_count("refactor_every", self.refactor_every)
        check_covariance_fits(n)

    def _fixed_size(self, n: int) -> int:
        return default_population_size(n) if self.population_size is None else self.population_size

    def _grown(self, n: int, factor: Scalar) -> Self:
        return replace(self, population_size=self._fixed_size(n) * factor)

    def _refactor_period(self, search: CMAState) -> Scalar:
        if self.refactor_every is not None:
            return self.refactor_every
        n = len(search.mean)
        size = self._fixed_size(n)
        return Rates.of(n, size, size, search.mean.dtype).refactor_period

    def _start(self, mean: Array, sigma: Array) -> CMAState:
        return CMAState.at(mean, sigma)

    def _sample(self, search: CMAState, stream: Stream, rows: Array) -> tuple[Array, Array]:
        z = stream.normal(rows, len(search.mean), search.mean.dtype)
        return place(search, z), z

    def _update(self, search: CMAState, trial: Trial) -> tuple[CMAState, Outcome]:
        size = self._size(search)
        width = size if isinstance(size, int) else len(trial.values)
        z, values = trial.first_draws(width), trial.values[:width]
        search = adapt(search, z, values, self.refactor_every, size=size)
        return search, Outcome(trial.mean_value, flat=trial.tied)


def default_population_size(n: int) -> int:
    return 4 + int(3 * math.log(n))


def place(search: CMAState, z: Array) -> Array:
    """The points m + σ·√C·z."""
    return search.mean[None] + search.sigma * search.covariance.colour(z)


class Rates(NamedTuple):
    """The tutorial's Table 1."""

    weights: Any  # by rank
    mu_eff: Scalar
    c_sigma: Scalar
    d_sigma: Scalar
    c_c: Scalar
    c_1: Scalar
    c_mu: Scalar

    @property
    def refactor_period(self) -> Scalar:
        """A tenth of the generations in which C is renewed, and at least one."""
        return (0.1 / (self.c_1 + self.c_mu)).clip(min=1).astype(np.int32)

    @staticmethod
    def of(n: int, size: Scalar, width: int, dtype: jnp.dtype) -> "Rates":
        """For λ = `size`, which may be traced, in arrays of `width` rows."""
        xp: Any = np if isinstance(size, int) else jnp
        size, rank = xp.asarray(size, dtype), xp.arange(1, width + 1, dtype=dtype)
        raw = xp.where(rank <= size, xp.log((size + 1) / (2 * rank)), 0)
        good, bad = xp.maximum(raw, 0), xp.maximum(-raw, 0)
        mu_eff, mu_bad = (w.sum() ** 2 / (w**2).sum() for w in (good, bad))
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        # With the tutorial's factor of 1, σ can grow faster than a large population's mean moves.
        crowding = max(1, 3 * n / (n + 10)) * xp.sqrt((mu_eff - 1) / (n + 1))
        d_sigma = 1 + 2 * xp.maximum(0, crowding - 1) + c_sigma
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = xp.minimum(1 - c_1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
        negative = xp.minimum(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2))
        negative = xp.minimum(negative, (1 - c_1 - c_mu) / (n * c_mu))  # keeps C positive definite
        weights = good / good.sum() - negative * bad / bad.sum()
        return Rates(weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)


def adapt(
    search: CMAState,
    z: Array,
    values: Array,
    refactor_every: Scalar = None,
    *,
    size: Scalar = None,
) -> CMAState:
    """One generation's update, from standard normal rows `z` and their values.

    If only the first `size` rows are offspring, the other values are +inf.
    """
    (width, n), dtype, generation = z.shape, z.dtype, search.generation + 1
    rates = Rates.of(n, width if size is None else size, width, dtype)
    by_rank, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = rates
    weights = jnp.asarray(by_rank)[ranks(values)]
    weights = jnp.where(values < jnp.inf, weights, jnp.minimum(weights, 0))

    # The mean
    step = dot(jnp.maximum(weights, 0), z)
    mean = search.mean + search.sigma * search.covariance.colour(step)

    # The step size
    sigma_path = (1 - c_sigma) * search.sigma_path + (
        c_sigma * (2 - c_sigma) * mu_eff
    ) ** 0.5 * step
    length = jnp.linalg.norm(sigma_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))
    sigma = search.sigma * jnp.exp(jnp.minimum(c_sigma / d_sigma * (length - 1), 1))

    # The covariance matrix. p_c pauses while σ is far too small.
    warm_up = jnp.sqrt(1 - (1 - c_sigma) ** (2 * generation.astype(dtype)))
    h_sigma = (length < (1.4 + 2 / (n + 1)) * warm_up).astype(dtype)
    path = (1 - c_c) * search.covariance.path + h_sigma * (c_c * (2 - c_c) * mu_eff) ** 0.5 * step
    keep = 1 + c_1 * (1 - h_sigma) * c_c * (2 - c_c) - c_1 - c_mu * jnp.sum(weights)
    weights = jnp.where(weights < 0, weights * n / jnp.sum(z**2, axis=1), weights)
    moment = c_1 * path[:, None] * path[None] + c_mu * dot(z.T * weights[None], z)
    period = rates.refactor_period if refactor_every is None else refactor_every
    covariance = replace(search.covariance.blend(keep, moment), path=path)
    covariance = covariance.refactorise_every(period, generation)
    return CMAState(mean, sigma, covariance, sigma_path, generation)
