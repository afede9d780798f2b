"""CMSA-ES: self-adaptation of the step size, and a covariance matrix learnt from the best steps."""

import math
import warnings
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.algorithm import Outcome, PeriodicCholesky
from jaxes.core.linalg import CHEAP_SIDE, Covariance, dot
from jaxes.core.random import Stream
from jaxes.core.search import Stretchable
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.utils.batching import when
from jaxes.utils.checks import check_count, check_covariance_fits, check_range, check_size
from jaxes.utils.pytree import Scalar, frozen, is_traced, static
from jaxes.wrappers.restarts.growth import GrowsPopulation

_LEAST_STEERING = 4  # the population below which selection is too weak to adapt σ and C


@frozen
class CMSAState(Stretchable):
    mean: Array
    sigma: Array
    covariance: Covariance | None  # None stands for C = I
    generation: Array

    @staticmethod
    def at(mean: Array, sigma: Array, adapt_covariance: bool) -> "CMSAState":
        covariance = Covariance.identity(len(mean), mean.dtype) if adapt_covariance else None
        return CMSAState(mean, sigma, covariance, jnp.int32(0))


@frozen
class CMSA(Strategy[CMSAState], GrowsPopulation, PeriodicCholesky):
    """The (μ/μ_I, λ)-CMSA-ES, for smooth problems with little noise.

    Under constant noise it stalls at a distance from the optimum that shrinks with μ.

    Attributes:
        population_size: λ. Defaults to 4·⌈1 + ln(N + 1)⌉.
        num_parents: μ. Defaults to λ/4.
        tau: τ, the learning rate of σ. Defaults to 1/√(2N).
        adapt_covariance: False keeps C = I, which is the σSA-ES.
        refactor_every: Generations between Cholesky factorisations. Defaults to τ_c/5.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(5), jaxes.CMSA(), max_evals=3000)
        >>> bool(result.best_value < 1e-8)
        True

    Hellwig and Beyer (2020), Algorithm 1. Deviation: samples come from a factor of C that is up to
    τ_c/5 generations old; `refactor_every=1` gives the paper's algorithm.
    """

    population_size: int | None = static(None)
    num_parents: int | None = None
    tau: float | None = None
    adapt_covariance: bool = static(True)
    refactor_every: int | None = None

    def _check(self, n: int) -> None:
        check_size("population_size", self.population_size, 2)
        check_count("num_parents", self.num_parents, 1, self._fixed_size(n) - 1)
        check_options(n, self.tau, self.adapt_covariance, self.refactor_every)
        if self._fixed_size(n) < _LEAST_STEERING:
            warnings.warn(
                f"With population_size={self.population_size}, σ collapses far from any minimum. "
                f"Take at least {_LEAST_STEERING}, or OnePlusOne().",
                stacklevel=1,
            )

    def _fixed_size(self, n: int) -> int:
        usual = 4 * math.ceil(1 + math.log(n + 1))
        return usual if self.population_size is None else self.population_size

    def _num_parents(self, n: int) -> Scalar:
        return max(1, self._fixed_size(n) // 4) if self.num_parents is None else self.num_parents

    def _grown(self, n: int, factor: Scalar) -> Self:
        size, mu = (factor * count for count in (self._fixed_size(n), self._num_parents(n)))
        return replace(self, population_size=size, num_parents=mu)

    def _refactor_period(self, search: CMSAState) -> Scalar:
        if search.covariance is None:
            return 1
        n = len(search.mean)
        return refactor_period(n, self._num_parents(n), self.refactor_every)

    def _start(self, mean: Array, sigma: Array) -> CMSAState:
        return CMSAState.at(mean, sigma, self.adapt_covariance)

    def _sample(self, search: CMSAState, stream: Stream, rows: Array) -> tuple[Array, tuple]:
        return mutate(search, stream, rows, self.tau)

    def _update(self, search: CMSAState, trial: Trial) -> tuple[CMSAState, Outcome]:
        search, _ = recombine(
            search, trial, self._num_parents(len(search.mean)), self.refactor_every
        )
        steers = self._size(search) >= _LEAST_STEERING
        return search, Outcome(trial.mean_value, trial.tied, can_converge=steers)


def check_options(n: int, tau: Scalar, adapt_covariance: bool, refactor_every: Scalar) -> None:
    check_range("tau", tau, 0, ends="[)")
    check_count("refactor_every", refactor_every)
    if adapt_covariance:
        check_covariance_fits(n)


def refactor_period(n: int, mu: Scalar, refactor_every: Scalar) -> Scalar:
    """The generations between two factorisations: `refactor_every`, or else ⌊τ_c/5⌋."""
    if refactor_every is not None:
        return refactor_every
    xp: Any = jnp if is_traced(mu) else np
    tau_c = 1 + n * (n + 1) // 2 // xp.int32(mu)
    return xp.maximum(tau_c // 5, 1)


def mutate(search: CMSAState, stream: Stream, rows: Array, tau: Scalar) -> tuple[Array, tuple]:
    """Offspring y + σ_l·√C·z_l, each with its own step size σ_l = σ·exp(τ·N(0, 1))."""
    n, dtype = len(search.mean), search.mean.dtype
    tau = 1 / math.sqrt(2 * n) if tau is None else tau
    sigmas = search.sigma * jnp.exp(tau * stream.normal(rows, 1, dtype, column=n)[:, 0])
    z = stream.normal(rows, n, dtype)
    steps = z if search.covariance is None else search.covariance.colour(z)
    return search.mean[None] + sigmas[:, None] * steps, (sigmas, z)


def recombine(
    search: CMSAState,
    trial: Trial,
    mu: Scalar,
    refactor_every: Scalar = None,
    adapt: Scalar = True,
    skip: int = 0,
) -> tuple[CMSAState, Array]:
    """Move y, σ and, if `adapt`, C to the means over the best μ. Also gives their mean value."""
    n, covariance = len(search.mean), search.covariance

    def sums(draws: tuple[Array, Array], values: Array, weights: Array) -> tuple:
        sigmas, z = draws
        moment = None
        if covariance is not None:
            none, cheap = jnp.zeros((n, n), z.dtype), n <= CHEAP_SIDE
            moment = when(adapt, lambda _: dot(z.T * weights[None], z), none, cheap)
        return (
            jnp.sum(weights * sigmas),
            dot(weights * sigmas, z),
            moment,
            jnp.sum(weights * values),
        )

    sigma, step, moment, value = trial.mean_of_best(mu, sums, skip)
    generation = search.generation + 1
    if covariance is None:
        return CMSAState(search.mean + step, sigma, None, generation), value

    mean = search.mean + covariance.colour(step)
    tau_c = 1 + n * (n + 1) / (2 * jnp.asarray(mu, mean.dtype))
    rate = jnp.where(adapt, 1 / tau_c, 0)
    period = refactor_period(n, mu, refactor_every)
    covariance = covariance.blend(1 - rate, rate * moment)
    covariance = covariance.refactorise_every(period, generation, allowed=adapt)
    return CMSAState(mean, sigma, covariance, generation), value
