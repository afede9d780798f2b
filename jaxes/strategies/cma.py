"""CMA-ES, with cumulative step-size adaptation and negative weights in the covariance update.

The notation is that of Hansen's tutorial (2016). `Covariance` holds C through a Cholesky factor A.
The update works on the standard normal draws z, and not on the steps A·z.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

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
from jaxes.utils.pytree import AnyArray, ArrayModule, Scalar, frozen, static
from jaxes.wrappers.restarts.growth import GrowsPopulation


@frozen
class CMAState(Stretchable):
    """The search of `CMA`.

    Attributes:
        mean: The centre m of the samples.
        sigma: The step size σ.
        covariance: The covariance matrix C. Its `path` holds the evolution path p_c, as A⁻¹·p_c.
        sigma_path: The evolution path p_σ, whose length controls the step size.
        generation: The number of updates so far.
    """

    mean: Array
    sigma: Array
    covariance: Covariance
    sigma_path: Array
    generation: Array

    @staticmethod
    def at(mean: Array, sigma: Array) -> "CMAState":
        """Return the first search, in which C = I and both evolution paths are zero."""
        zeros = jnp.zeros_like(mean)
        covariance = replace(Covariance.identity(len(mean), mean.dtype), path=zeros)
        return CMAState(mean, sigma, covariance, sigma_path=zeros, generation=jnp.int32(0))


@frozen
class CMA(Strategy[CMAState], GrowsPopulation, PeriodicCholesky):
    """The standard CMA-ES, for ill-conditioned problems without noise.

    Under constant noise the step size wanders, and the run stalls at a distance from the optimum.

    Attributes:
        population_size: The number λ of offspring in a generation. Defaults to 4 + ⌊3·ln N⌋.
        refactor_every: The number of generations between two Cholesky factorisations of C. Defaults
            to 0.1/(c_1 + c_μ), where c_1 and c_μ are the learning rates of C.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(5), jaxes.CMA(), max_evals=1200)
        >>> bool(result.best_value < 1e-8)
        True

    The algorithm and its default constants are those of Hansen's tutorial (2016), with two
    deviations. The Cholesky factor of C stands in for its symmetric root, also in the evolution
    path of σ. And as in pycma, a large population damps the changes of σ more strongly.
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
        # Under restarts λ is traced and cannot fix a shape, so the arrays keep their padding.
        width = size if isinstance(size, int) else len(trial.values)
        z = trial.first_draws(width)
        values = trial.values[:width]
        search = adapt(search, z, values, self.refactor_every, size=size)
        return search, Outcome(trial.mean_value, flat=trial.tied)


def default_population_size(n: int) -> int:
    """Return the tutorial's λ for the dimension `n`."""
    return 4 + int(3 * math.log(n))


def place(search: CMAState, z: Array) -> Array:
    """Return the point m + σ·A·z for each row of standard normal draws `z`."""
    return search.mean[None] + search.sigma * search.covariance.colour(z)


class Rates(NamedTuple):
    """The weights and learning rates of CMA-ES, from Table 1 of the tutorial.

    Attributes:
        weights: The recombination weight of each rank, from the best to the worst. The better half
            has positive weights that sum to 1, the worse half has negative ones, and padding has 0.
        mu_eff: The effective number of parents.
        c_sigma: The learning rate of the evolution path p_σ.
        d_sigma: The damping of the changes of σ.
        c_c: The learning rate of the evolution path p_c.
        c_1: The learning rate of the rank-one update of C, which uses p_c.
        c_mu: The learning rate of the rank-μ update of C, which uses the generation's steps.
    """

    weights: AnyArray
    mu_eff: Scalar
    c_sigma: Scalar
    d_sigma: Scalar
    c_c: Scalar
    c_1: Scalar
    c_mu: Scalar

    @property
    def refactor_period(self) -> Scalar:
        """A tenth of the number of generations that it takes to renew C, and at least 1."""
        return (0.1 / (self.c_1 + self.c_mu)).clip(min=1).astype(np.int32)

    @staticmethod
    def of(n: int, size: Scalar, width: int, dtype: jnp.dtype) -> "Rates":
        """Return the constants for the dimension `n` and the population size λ = `size`.

        `size` may be traced. The weights are padded to the length `width`.
        """
        xp: ArrayModule = np if isinstance(size, int) else jnp
        size = xp.asarray(size, dtype)
        rank = xp.arange(1, width + 1, dtype=dtype)
        raw_weights = xp.where(rank <= size, xp.log((size + 1) / (2 * rank)), 0)
        good = xp.maximum(raw_weights, 0)
        bad = xp.maximum(-raw_weights, 0)
        mu_eff, mu_bad = (w.sum() ** 2 / (w**2).sum() for w in (good, bad))

        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        # The tutorial has 1 in place of the first factor. With that, σ can grow faster than the
        # mean of a large population moves.
        crowding = max(1, 3 * n / (n + 10)) * xp.sqrt((mu_eff - 1) / (n + 1))
        d_sigma = 1 + 2 * xp.maximum(0, crowding - 1) + c_sigma

        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = xp.minimum(1 - c_1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))

        # The sum of the negative weights has three bounds. The last keeps C positive definite.
        negative_sum = xp.minimum(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2))
        negative_sum = xp.minimum(negative_sum, (1 - c_1 - c_mu) / (n * c_mu))
        weights = good / good.sum() - negative_sum * bad / bad.sum()
        return Rates(weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)


def adapt(
    search: CMAState,
    z: Array,
    values: Array,
    refactor_every: Scalar = None,
    *,
    size: Scalar = None,
) -> CMAState:
    """Return the search after one generation, by the update of Hansen's tutorial (2016).

    Args:
        search: The search from which the offspring were sampled.
        z: The standard normal draws, with one row for each offspring.
        values: The offspring's losses, with +inf for a failure and for padding.
        refactor_every: The generations between two factorisations of C, or None for the default.
        size: The number λ of offspring, if the rows after them are padding. It may be traced.
    """
    width, n = z.shape
    dtype = z.dtype
    generation = search.generation + 1
    rates = Rates.of(n, width if size is None else size, width, dtype)
    weights_by_rank, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = rates
    weights = jnp.asarray(weights_by_rank)[ranks(values)]
    # A failed offspring never gets a positive weight, whatever its rank.
    weights = jnp.where(values < jnp.inf, weights, jnp.minimum(weights, 0))

    # The mean moves by the weighted average of the better offspring's steps.
    step = dot(jnp.maximum(weights, 0), z)
    mean = search.mean + search.sigma * search.covariance.colour(step)

    # The step size grows if p_σ is longer than it would be under random selection, and else it
    # shrinks. It grows by at most a factor of e.
    sigma_gain = (c_sigma * (2 - c_sigma) * mu_eff) ** 0.5
    sigma_path = (1 - c_sigma) * search.sigma_path + sigma_gain * step
    expected_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    relative_length = jnp.linalg.norm(sigma_path) / expected_length
    sigma = search.sigma * jnp.exp(jnp.minimum(c_sigma / d_sigma * (relative_length - 1), 1))

    # A very long p_σ shows that σ is far too small. Then h_σ = 0, and the step is not added to p_c.
    # `warm_up` allows for the first generations, in which p_σ is short because it starts at zero.
    warm_up = jnp.sqrt(1 - (1 - c_sigma) ** (2 * generation.astype(dtype)))
    h_sigma = (relative_length < (1.4 + 2 / (n + 1)) * warm_up).astype(dtype)
    path = (1 - c_c) * search.covariance.path + h_sigma * (c_c * (2 - c_c) * mu_eff) ** 0.5 * step

    # C decays, and gains a rank-one and a rank-μ term. A negative weight is divided by the squared
    # length of its draw, so that one long draw cannot make C indefinite.
    keep = 1 + c_1 * (1 - h_sigma) * c_c * (2 - c_c) - c_1 - c_mu * jnp.sum(weights)
    weights = jnp.where(weights < 0, weights * n / jnp.sum(z**2, axis=1), weights)
    moment = c_1 * path[:, None] * path[None] + c_mu * dot(z.T * weights[None], z)
    period = rates.refactor_period if refactor_every is None else refactor_every
    covariance = replace(search.covariance.blend(keep, moment), path=path)
    covariance = covariance.refactorise_every(period, generation)
    return CMAState(mean, sigma, covariance, sigma_path, generation)
