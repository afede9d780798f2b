"""The σSA-ES whose population grows whenever the parents' smoothed values stop falling."""

import math
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.random import Stream
from jaxes.core.search import Capped
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.cmsa import CMSAState, mutate, recombine
from jaxes.strategies.common.counts import grown_parents, largest_round, most_parents, scale_count
from jaxes.utils.checks import check_count, check_range, check_size
from jaxes.utils.pytree import Scalar, frozen, is_traced, select, static
from jaxes.wrappers.restarts.growth import GrowsPopulation


@frozen
class PcSigmaSAState(CMSAState, Capped):
    """The search of `PcSigmaSA`, which adds the population control to that of an isotropic `CMSA`.

    Attributes:
        num_parents: The current μ.
        value: The parents' mean loss ⟨F⟩, or +inf until one is known.
        drift: The smoothed change of ⟨F⟩ from one generation to the next.
        started: Whether the first round, which evaluates the starting point μ times, is over.
        capped: Whether `max_population_size` has ever held μ back.
    """

    num_parents: Array
    value: Array
    drift: Array
    started: Array
    capped: Array


@frozen
class PcSigmaSA(Strategy[PcSigmaSAState], GrowsPopulation):
    """The isotropic, population-controlled σSA-ES, for robust optimisation under actuator noise.

    Actuator noise is noise that perturbs x itself. At regular checks, the population grows unless
    the parents' smoothed mean value is falling. The population grows fast and never shrinks, so a
    run spends its budget in few generations.

    Attributes:
        num_parents: The initial number μ of parents.
        truncation: The ratio ϑ = μ/λ of parents to offspring. Under skewed noise it decides where
            the run settles.
        growth: The factor c_μ by which μ grows.
        smoothing: The weight c_f of the latest generation in the smoothed change of the parents'
            mean value. Defaults to 1/max(N, 10).
        period: The number G of generations between two checks. Defaults to max(N, 10).
        tau: The learning rate τ of the step size. Defaults to 1/√N.
        max_population_size: A cap on λ. A run that meets it goes on, and says so in its status.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> es = jaxes.PcSigmaSA()
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(20), es, max_evals=5000)
        >>> bool(result.best_value < 1e-3)
        True

    This is Fig. 1 of Beyer and Sendhoff, "Towards a Steady-State Analysis of an Evolution Strategy
    on a Robust Optimization Problem with Noise-Induced Multi-Modality". Line 13 of that figure is
    read as the recombination of y, and not of σ. The defaults deviate by their floor of 10 on N.
    Without it, one bad generation would grow μ in few dimensions.
    """

    num_parents: int = 4
    truncation: float = 0.4
    growth: float = 4.0
    smoothing: float | None = None
    period: int | None = None
    tau: float | None = None
    max_population_size: int | None = static(None)

    def _check(self, n: int) -> None:
        check_count("num_parents", self.num_parents)
        check_range("truncation", self.truncation, 0, 1, ends="()")
        check_range("growth", self.growth, 1, ends="()")
        check_range("smoothing", self.smoothing, 0, 1, ends="(]")
        check_count("period", self.period)
        check_range("tau", self.tau, 0, ends="[)")
        min_cap = 2 if is_traced(self) else math.ceil(self.num_parents / self.truncation - 1e-6)
        check_size("max_population_size", self.max_population_size, min_cap)

    def _period(self, n: int) -> Scalar:
        return max(n, 10) if self.period is None else self.period

    def _grown(self, n: int, factor: Array) -> Self:
        parents = grown_parents(self.max_population_size, self.truncation, self.num_parents, factor)
        return replace(self, num_parents=parents)

    def _start(self, mean: Array, sigma: Array) -> PcSigmaSAState:
        zero = jnp.zeros_like(sigma)
        false = jnp.array(False)
        return PcSigmaSAState(
            **vars(CMSAState.at(mean, sigma, adapt_covariance=False)),
            num_parents=jnp.int32(self.num_parents),
            value=zero + jnp.inf,
            drift=zero,
            started=false,
            capped=false,
        )

    def _population_size(self, search: PcSigmaSAState) -> Array:
        """Return λ = ⌈μ/ϑ⌉."""
        size = scale_count(search.num_parents, 1 / self.truncation, up=True)
        return jnp.clip(size, 2, self.max_population_size)

    def _size(self, search: PcSigmaSAState) -> Array:
        return jnp.where(search.started, self._population_size(search), search.num_parents)

    def _max_size(self, n: int, budget: int) -> int:
        first_size = self.num_parents / self.truncation
        period = self._period(n)
        return largest_round(budget, first_size, self.growth, period, self.max_population_size)

    def _diagnostics(self, search: PcSigmaSAState) -> dict[str, Array]:
        return {"population_size": self._population_size(search), "num_parents": search.num_parents}

    def _sample(self, search: PcSigmaSAState, stream: Stream, rows: Array) -> tuple[Array, tuple]:
        tau = 1 / math.sqrt(len(search.mean)) if self.tau is None else self.tau
        points, draws = mutate(search, stream, rows, tau)
        return jnp.where(search.started, points, search.mean[None]), draws

    def _key_groups(self, search: PcSigmaSAState, rows: Array) -> Array:
        """Give each row of the first round its own key, because that round averages over x0."""
        return jnp.where(search.started, 0, rows)

    def _update(self, search: PcSigmaSAState, trial: Trial) -> tuple[PcSigmaSAState, Outcome]:
        n = len(search.mean)
        mu = search.num_parents
        moved, value = recombine(search, trial, mu)
        value = jnp.where(trial.tally.num_finite > 0, value, jnp.inf)
        # The first round only measures ⟨F⟩ at the starting point, and moves nothing.
        unmoved = CMSAState(search.mean, search.sigma, None, search.generation)
        moved = select(search.started, moved, unmoved)

        # Every G generations, μ grows unless the smoothed change of ⟨F⟩ is negative.
        c_f = 1 / max(n, 10) if self.smoothing is None else self.smoothing
        change = jnp.where(search.value < jnp.inf, value - search.value, 0)
        drift = (1 - c_f) * search.drift + c_f * change
        stalls = search.started & (moved.generation % self._period(n) == 0) & (drift >= 0)
        grown_mu = scale_count(mu, self.growth, up=True)
        max_mu = most_parents(self.max_population_size, self.truncation, self.num_parents)
        new = PcSigmaSAState(
            **vars(moved),
            num_parents=jnp.where(stalls, jnp.minimum(grown_mu, max_mu), mu),
            value=value,
            drift=drift,
            started=jnp.array(True),
            capped=search.capped | (stalls & (grown_mu > max_mu)),
        )
        return new, Outcome(value, flat=search.started & trial.tied, ends_generation=search.started)
