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
    num_parents: Array
    value: Array  # ⟨F⟩; +inf until one is known
    drift: Array  # the smoothed change of ⟨F⟩
    started: Array  # whether x0 has been evaluated
    capped: Array


@frozen
class PcSigmaSA(Strategy[PcSigmaSAState], GrowsPopulation):
    """The isotropic, population-controlled σSA-ES, for robust optimisation under actuator noise.

    Its population never shrinks and grows fast, so it spends a budget in few generations.

    Attributes:
        num_parents: The initial μ.
        truncation: ϑ = μ/λ. Under skewed noise it decides where the run settles.
        growth: c_μ, the factor on μ.
        smoothing: c_f. Defaults to 1/max(N, 10).
        period: G, the generations between checks. Defaults to max(N, 10).
        tau: τ. Defaults to 1/√N.
        max_population_size: A cap on λ. A run that meets it goes on, and says so in its status.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> es = jaxes.PcSigmaSA()
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(20), es, max_evals=5000)
        >>> bool(result.best_value < 1e-3)
        True

    Beyer and Sendhoff, "Towards a Steady-State Analysis of an Evolution Strategy on a Robust
    Optimization Problem with Noise-Induced Multi-Modality", Fig. 1, whose line 13 recombines y.
    Deviation: the floor of 10, without which one bad generation in few dimensions grows μ.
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
        least = 2 if is_traced(self) else math.ceil(self.num_parents / self.truncation - 1e-6)
        check_size("max_population_size", self.max_population_size, least)

    def _period(self, n: int) -> Scalar:
        return max(n, 10) if self.period is None else self.period

    def _grown(self, n: int, factor: Array) -> Self:
        parents = grown_parents(self.max_population_size, self.truncation, self.num_parents, factor)
        return replace(self, num_parents=parents)

    def _start(self, mean: Array, sigma: Array) -> PcSigmaSAState:
        zero, no = jnp.zeros_like(sigma), jnp.array(False)
        moves = vars(CMSAState.at(mean, sigma, adapt_covariance=False))
        return PcSigmaSAState(
            **moves,
            num_parents=jnp.int32(self.num_parents),
            value=zero + jnp.inf,
            drift=zero,
            started=no,
            capped=no,
        )

    def _population_size(self, search: PcSigmaSAState) -> Array:
        size = scale_count(search.num_parents, 1 / self.truncation, up=True)
        return jnp.clip(size, 2, self.max_population_size)

    def _size(self, search: PcSigmaSAState) -> Array:
        return jnp.where(search.started, self._population_size(search), search.num_parents)

    def _max_size(self, n: int, budget: int) -> int:
        first = self.num_parents / self.truncation
        return largest_round(budget, first, self.growth, self._period(n), self.max_population_size)

    def _diagnostics(self, search: PcSigmaSAState) -> dict[str, Array]:
        return {"population_size": self._population_size(search), "num_parents": search.num_parents}

    def _sample(self, search: PcSigmaSAState, stream: Stream, rows: Array) -> tuple[Array, tuple]:
        tau = 1 / math.sqrt(len(search.mean)) if self.tau is None else self.tau
        points, draws = mutate(search, stream, rows, tau)
        return jnp.where(search.started, points, search.mean[None]), draws

    def _key_groups(self, search: PcSigmaSAState, rows: Array) -> Array:
        """The first round averages evaluations of x0."""
        return jnp.where(search.started, 0, rows)

    def _update(self, search: PcSigmaSAState, trial: Trial) -> tuple[PcSigmaSAState, Outcome]:
        n, mu = len(search.mean), search.num_parents
        moved, value = recombine(search, trial, mu)
        value = jnp.where(trial.tally.num_finite > 0, value, jnp.inf)
        moved = select(
            search.started, moved, CMSAState(search.mean, search.sigma, None, search.generation)
        )

        c_f = 1 / max(n, 10) if self.smoothing is None else self.smoothing
        drift = (1 - c_f) * search.drift + c_f * jnp.where(
            search.value < jnp.inf, value - search.value, 0
        )
        stalls = search.started & (moved.generation % self._period(n) == 0) & (drift >= 0)
        more = scale_count(mu, self.growth, up=True)
        most = most_parents(self.max_population_size, self.truncation, self.num_parents)
        new = PcSigmaSAState(
            **vars(moved),
            num_parents=jnp.where(stalls, jnp.minimum(more, most), mu),
            value=value,
            drift=drift,
            started=jnp.array(True),
            capped=search.capped | (stalls & (more > most)),
        )
        return new, Outcome(value, search.started & trial.tied, search.started)
