"""CMSA-ES, which self-adapts its step size and learns a covariance matrix from its best steps.

Each of the λ offspring draws a step size of its own. The best μ offspring are the parents, and
their averages give the next centroid y, step size σ and covariance matrix C. The time constant of
C is τ_c = 1 + N(N + 1)/(2μ) generations.
"""

import math
import warnings
from dataclasses import replace
from typing import Self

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
from jaxes.utils.pytree import ArrayModule, Scalar, frozen, is_traced, static
from jaxes.wrappers.restarts.growth import GrowsPopulation

# In a smaller population than this, selection is too weak to adapt σ and C.
_MIN_POPULATION_TO_ADAPT = 4


@frozen
class CMSAState(Stretchable):
    """The search of `CMSA`.

    Attributes:
        mean: The centroid y, around which the offspring are sampled.
        sigma: The step size σ.
        covariance: The covariance matrix C, or None if it stays the identity.
        generation: The number of updates so far.
    """

    mean: Array
    sigma: Array
    covariance: Covariance | None
    generation: Array

    @staticmethod
    def at(mean: Array, sigma: Array, adapt_covariance: bool) -> "CMSAState":
        """Return the first search, in which C = I."""
        covariance = Covariance.identity(len(mean), mean.dtype) if adapt_covariance else None
        return CMSAState(mean, sigma, covariance, generation=jnp.int32(0))


@frozen
class CMSA(Strategy[CMSAState], GrowsPopulation, PeriodicCholesky):
    """The (μ/μ_I, λ)-CMSA-ES, for smooth problems with little noise.

    Under constant noise the run stalls at a distance from the optimum, which shrinks as μ grows.

    Attributes:
        population_size: The number λ of offspring in a generation. Defaults to 4·⌈1 + ln(N + 1)⌉.
        num_parents: The number μ of best offspring that are averaged. Defaults to λ/4.
        tau: The learning rate τ of the step size. Defaults to 1/√(2N).
        adapt_covariance: Whether C is learnt. False keeps C = I, which gives the σSA-ES.
        refactor_every: The number of generations between two Cholesky factorisations of C. Defaults
            to τ_c/5, where τ_c = 1 + N(N + 1)/(2μ) is the time constant of C.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(5), jaxes.CMSA(), max_evals=3000)
        >>> bool(result.best_value < 1e-8)
        True

    This is Algorithm 1 of Hellwig and Beyer (2020), except that the samples come from a factor of C
    that is up to τ_c/5 generations old. `refactor_every=1` gives the paper's algorithm.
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
        if self._fixed_size(n) < _MIN_POPULATION_TO_ADAPT:
            warnings.warn(
                f"With population_size={self.population_size}, σ collapses far from any minimum. "
                f"Take at least {_MIN_POPULATION_TO_ADAPT}, or OnePlusOne().",
                stacklevel=1,
            )

    def _fixed_size(self, n: int) -> int:
        default = 4 * math.ceil(1 + math.log(n + 1))
        return default if self.population_size is None else self.population_size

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
        mu = self._num_parents(len(search.mean))
        search, _ = recombine(search, trial, mu, self.refactor_every)
        # In a tiny population σ collapses anywhere, so vanishing steps are no sign of a minimum.
        can_converge = self._size(search) >= _MIN_POPULATION_TO_ADAPT
        return search, Outcome(trial.mean_value, flat=trial.tied, can_converge=can_converge)


def check_options(n: int, tau: Scalar, adapt_covariance: bool, refactor_every: Scalar) -> None:
    """Raise an error if one of the options that `CMSA` and `PcCMSA` share is invalid."""
    check_range("tau", tau, 0, ends="[)")
    check_count("refactor_every", refactor_every)
    if adapt_covariance:
        check_covariance_fits(n)


def refactor_period(n: int, mu: Scalar, refactor_every: Scalar) -> Scalar:
    """Return the generations between two factorisations: `refactor_every`, or else ⌊τ_c/5⌋."""
    if refactor_every is not None:
        return refactor_every
    xp: ArrayModule = jnp if is_traced(mu) else np
    tau_c = 1 + n * (n + 1) // 2 // xp.int32(mu)
    return xp.maximum(tau_c // 5, 1)


def mutate(search: CMSAState, stream: Stream, rows: Array, tau: Scalar) -> tuple[Array, tuple]:
    """Sample the offspring y + σ_l·√C·z_l, each with its own step size σ_l = σ·exp(τ·N(0, 1)).

    This is the mutation in Algorithm 1 of Hellwig and Beyer (2020). If `tau` is None, τ = 1/√(2N).

    Returns:
        The points, and their draws `(sigmas, z)`.
    """
    n = len(search.mean)
    dtype = search.mean.dtype
    tau = 1 / math.sqrt(2 * n) if tau is None else tau
    # z takes the first n columns of the stream, and the step size takes the next one.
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
    """Update y, σ and C from the averages over the best μ offspring.

    This is the recombination in Algorithm 1 of Hellwig and Beyer (2020). With s_l = √C·z_l, and ⟨·⟩
    for the mean over the parents: y ← y + ⟨σ_l·s_l⟩, σ ← ⟨σ_l⟩ and C ← (1 − 1/τ_c)·C + ⟨s·sᵀ⟩/τ_c.

    Args:
        search: The search from which the offspring were sampled.
        trial: The offspring's losses, and their draws from `mutate`.
        mu: The number of parents.
        refactor_every: The generations between two factorisations of C, or None for the default.
        adapt: Whether C is updated in this generation. It may be traced.
        skip: The number of leading rows that are not offspring.

    Returns:
        The new search, and the parents' mean loss.
    """
    n = len(search.mean)
    covariance = search.covariance

    def weighted_sums(draws: tuple[Array, Array], values: Array, weights: Array) -> tuple:
        sigmas, z = draws
        moment = None
        if covariance is not None:
            zeros = jnp.zeros((n, n), z.dtype)
            cheap = n <= CHEAP_SIDE
            moment = when(adapt, lambda _: dot(z.T * weights[None], z), zeros, cheap)
        return (
            jnp.sum(weights * sigmas),
            dot(weights * sigmas, z),
            moment,
            jnp.sum(weights * values),
        )

    sigma, step, moment, parents_loss = trial.mean_of_best(mu, weighted_sums, skip)
    generation = search.generation + 1
    if covariance is None:
        return CMSAState(search.mean + step, sigma, None, generation), parents_loss

    mean = search.mean + covariance.colour(step)
    tau_c = 1 + n * (n + 1) / (2 * jnp.asarray(mu, mean.dtype))
    rate = jnp.where(adapt, 1 / tau_c, 0)
    period = refactor_period(n, mu, refactor_every)
    covariance = covariance.blend(1 - rate, rate * moment)
    covariance = covariance.refactorise_every(period, generation, allowed=adapt)
    return CMSAState(mean, sigma, covariance, generation), parents_loss
