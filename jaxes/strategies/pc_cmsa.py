"""pcCMSA-ES: CMSA-ES whose population grows whenever the parent's values stop falling."""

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
from jaxes.strategies.cmsa import CMSAState, check_options, mutate, recombine
from jaxes.strategies.common.counts import grown_parents, largest_round, most_parents, scale_count
from jaxes.strategies.pc_cmsa_trend import LinearTrend, MannKendall
from jaxes.utils.checks import check_choice, check_count, check_range, check_size
from jaxes.utils.pytree import Scalar, frozen, is_traced, select, static
from jaxes.wrappers.restarts.growth import GrowsPopulation


@frozen
class PcCMSAState(CMSAState, Capped):
    num_parents: Array
    trend: LinearTrend | MannKendall
    adapting: Array  # whether C is still learnt
    capped: Array  # whether max_population_size has held μ back


@frozen
class PcCMSA(Strategy[PcCMSAState], GrowsPopulation):
    """The population-controlled CMSA-ES, for strong noise: regret falls as 1/evaluations.

    The window must span real progress: about Σa/min(a) generations on a quadratic with
    eigenvalues a. The default suits a sphere. A longer one also needs `freeze_after`: C adapts
    until a trend test fails, and in a long window it gathers so much noise that the run stalls.

    Attributes:
        window: L. The trend is tested every L + 1 generations. Defaults to 5N.
        num_parents: The initial and smallest μ.
        truncation: ϑ = μ/λ.
        growth: c_μ, the factor on μ without a trend.
        reduction: b_μ, the divisor of μ with a trend. Defaults to √c_μ; 1 never reduces μ.
        significance: α of the test.
        trend_test: "regression", or "mann-kendall", which is robust to outliers.
        thaw: Whether a trend restarts the adaptation of C.
        max_population_size: A cap on λ. A run that meets it goes on, and says so in its status.
        tau: As in `CMSA`.
        adapt_covariance: As in `CMSA`.
        refactor_every: As in `CMSA`.
        freeze_after: The generations after which C freezes at the latest, even with `thaw`. Under
            strong noise take about N²/2, which is three time constants of C at μ = 3.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> problem = jaxes.problems.sphere(5, noise=jaxes.problems.AdditiveNoise(1.0))
        >>> result = jaxes.minimize(problem, jnp.ones(5), jaxes.PcCMSA(), max_evals=200_000)
        >>> bool(problem.regret(result.x) < 0.02)
        True

    Hellwig and Beyer (2016), Algorithm 1. Deviation: a centroid is evaluated in one batch with its
    own offspring, so the window ends one generation earlier than the paper's. `freeze_after` is no
    part of that algorithm: Hellwig and Beyer (2020) use it for plain CMSA-ES, in their Fig. 1.
    """

    window: int | None = static(None, when=lambda self: self.trend_test == "mann-kendall")
    num_parents: int = 3
    truncation: float = 1 / 3
    growth: float = 2.0
    reduction: float | None = None
    significance: float = 0.05
    trend_test: str = static("regression")
    thaw: bool = static(False)
    max_population_size: int | None = static(None)
    tau: float | None = None
    adapt_covariance: bool = static(True)
    refactor_every: int | None = None
    freeze_after: int | None = None

    def _check(self, n: int) -> None:
        check_count("window", self.window, 2)
        check_count("num_parents", self.num_parents)
        check_count("freeze_after", self.freeze_after, 0)
        check_range("truncation", self.truncation, 0, 1, ends="()")
        check_range("growth", self.growth, 1, ends="()")
        check_range("reduction", self.reduction, 1, ends="[)")
        check_range("significance", self.significance, 0, 1, ends="()")
        check_choice("trend_test", self.trend_test, ("regression", "mann-kendall"))
        least = 2 if is_traced(self) else math.floor(self.num_parents / self.truncation + 1e-6)
        check_size("max_population_size", self.max_population_size, least)
        check_options(n, self.tau, self.adapt_covariance, self.refactor_every)

    def _window(self, n: int) -> Scalar:
        return 5 * n if self.window is None else self.window

    def _empty_trend(self, mean: Array) -> LinearTrend | MannKendall:
        if self.trend_test == "regression":
            return LinearTrend.empty(mean.dtype)
        return MannKendall.empty(int(self._window(len(mean))) + 1, mean.dtype)

    def _grown(self, n: int, factor: Array) -> Self:
        parents = grown_parents(self.max_population_size, self.truncation, self.num_parents, factor)
        return replace(self, num_parents=parents)

    def _start(self, mean: Array, sigma: Array) -> PcCMSAState:
        return PcCMSAState(
            **vars(CMSAState.at(mean, sigma, self.adapt_covariance)),
            num_parents=jnp.int32(self.num_parents),
            trend=self._empty_trend(mean),
            adapting=jnp.array(True),
            capped=jnp.array(False),
        )

    def _population_size(self, search: PcCMSAState) -> Array:
        size = scale_count(search.num_parents, 1 / self.truncation)
        return jnp.clip(size, 2, self.max_population_size)

    def _size(self, search: PcCMSAState) -> Array:
        return self._population_size(search) + 1

    def _max_size(self, n: int, budget: int) -> int:
        first, period = self.num_parents / self.truncation, self._window(n) + 1
        return largest_round(budget, first, self.growth, period, self.max_population_size) + 1

    def _diagnostics(self, search: PcCMSAState) -> dict[str, Array]:
        return {"population_size": self._population_size(search), "num_parents": search.num_parents}

    def _sample(self, search: PcCMSAState, stream: Stream, rows: Array) -> tuple[Array, tuple]:
        points, draws = mutate(search, stream, rows, self.tau)
        return jnp.where(rows[:, None] == 0, search.mean[None], points), draws

    def _key_groups(self, search: PcCMSAState, rows: Array) -> Array:
        """The centroid's value feeds the trend test, and is compared with no offspring."""
        return jnp.minimum(rows, 1)

    def _update(self, search: PcCMSAState, trial: Trial) -> tuple[PcCMSAState, Outcome]:
        centroid_value, window = trial.values[0], self._window(len(search.mean))
        time = search.generation % (window + 1)
        control = replace(search, trend=search.trend.add(time, centroid_value), covariance=None)
        control = select(time == window, self._control_population(control), control)
        if self.freeze_after is not None:
            in_time = search.generation < self.freeze_after
            control = replace(control, adapting=control.adapting & in_time)
        moved, _ = recombine(
            search, trial, search.num_parents, self.refactor_every, control.adapting, skip=1
        )
        no_offspring = trial.tally.num_finite <= jnp.int32(centroid_value < jnp.inf)
        return replace(control, **vars(moved)), Outcome(centroid_value, trial.tied | no_offspring)

    def _control_population(self, search: PcCMSAState) -> PcCMSAState:
        """Lines 19 to 26: test the window, resize the population, and start a new window."""
        mu, falling = search.num_parents, search.trend.p_value() < self.significance
        reduction = self.growth**0.5 if self.reduction is None else self.reduction
        fewer = jnp.maximum(self.num_parents, scale_count(mu, 1 / reduction))
        more = jnp.maximum(mu + 1, scale_count(mu, self.growth))
        most = most_parents(self.max_population_size, self.truncation, self.num_parents)
        return replace(
            search,
            num_parents=jnp.where(falling, fewer, jnp.minimum(more, most)),
            trend=self._empty_trend(search.mean),
            adapting=falling if self.thaw else falling & search.adapting,
            capped=search.capped | (~falling & (more > most)),
        )
