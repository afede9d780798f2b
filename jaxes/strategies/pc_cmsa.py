"""pcCMSA-ES, a CMSA-ES whose population grows whenever the losses of its centroid stop falling.

Row 0 of each round is the centroid, and the other rows are the offspring.
"""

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
    """The search of `PcCMSA`, which adds the population control to that of `CMSA`.

    Attributes:
        num_parents: The current μ.
        trend: The statistics of the centroid's losses in the current window.
        adapting: Whether C is still being learnt.
        capped: Whether `max_population_size` has ever held μ back.
    """

    num_parents: Array
    trend: LinearTrend | MannKendall
    adapting: Array
    capped: Array


@frozen
class PcCMSA(Strategy[PcCMSAState], GrowsPopulation):
    """The population-controlled CMSA-ES, for strong noise. Its regret falls as 1/evaluations.

    The strategy evaluates its centroid in each generation, and tests each window of these values
    for a falling trend. Without a trend, the population grows and the covariance matrix C freezes.
    With a trend, the population shrinks.

    The window must be long enough to show real progress, which takes about Σa/min(a) generations on
    a quadratic with the eigenvalues a. The default suits a sphere. A longer window also needs
    `freeze_after`. C adapts until a trend test fails, and in a long window it gathers so much noise
    that the run stalls.

    Attributes:
        window: The window length L. The trend is tested every L + 1 generations. Defaults to 5N.
        num_parents: The initial number μ of parents, which is also the smallest.
        truncation: The ratio ϑ = μ/λ of parents to offspring.
        growth: The factor c_μ by which μ grows when the test finds no trend.
        reduction: The divisor b_μ by which μ shrinks when the test finds a trend. Defaults to √c_μ.
            With 1, μ never shrinks.
        significance: The significance level α of the trend test.
        trend_test: Either "regression", or "mann-kendall", which is robust to outliers.
        thaw: Whether a trend makes a frozen C adapt again.
        max_population_size: A cap on λ. A run that meets it goes on, and says so in its status.
        tau: The learning rate of σ, as in `CMSA`.
        adapt_covariance: Whether C is learnt, as in `CMSA`.
        refactor_every: The generations between two factorisations of C, as in `CMSA`.
        freeze_after: The number of generations after which C freezes at the latest, even with
            `thaw`. Under strong noise take about N²/2, which is three time constants of C at μ = 3.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> problem = jaxes.problems.sphere(5, noise=jaxes.problems.AdditiveNoise(1.0))
        >>> result = jaxes.minimize(problem, jnp.ones(5), jaxes.PcCMSA(), max_evals=200_000)
        >>> bool(problem.regret(result.x) < 0.02)
        True

    This is Algorithm 1 of Hellwig and Beyer (2016), except that a centroid is evaluated in one
    batch with its own offspring, so the window ends one generation earlier than the paper's.
    `freeze_after` is no part of that algorithm. Hellwig and Beyer (2020) use it for the plain
    CMSA-ES, in their Fig. 1.
    """

    # The Mann-Kendall test stores the window's values, so for that test the window fixes a shape.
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
        min_cap = 2 if is_traced(self) else math.floor(self.num_parents / self.truncation + 1e-6)
        check_size("max_population_size", self.max_population_size, min_cap)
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
        """Return λ = ⌊μ/ϑ⌋, which counts the offspring and not the centroid."""
        size = scale_count(search.num_parents, 1 / self.truncation)
        return jnp.clip(size, 2, self.max_population_size)

    def _size(self, search: PcCMSAState) -> Array:
        return self._population_size(search) + 1

    def _max_size(self, n: int, budget: int) -> int:
        first_size = self.num_parents / self.truncation
        period = self._window(n) + 1
        return largest_round(budget, first_size, self.growth, period, self.max_population_size) + 1

    def _diagnostics(self, search: PcCMSAState) -> dict[str, Array]:
        return {"population_size": self._population_size(search), "num_parents": search.num_parents}

    def _sample(self, search: PcCMSAState, stream: Stream, rows: Array) -> tuple[Array, tuple]:
        points, draws = mutate(search, stream, rows, self.tau)
        return jnp.where(rows[:, None] == 0, search.mean[None], points), draws

    def _key_groups(self, search: PcCMSAState, rows: Array) -> Array:
        """Give the centroid its own key. Only the trend test uses its loss, and no ranking does."""
        return jnp.minimum(rows, 1)

    def _update(self, search: PcCMSAState, trial: Trial) -> tuple[PcCMSAState, Outcome]:
        centroid_value = trial.values[0]
        window = self._window(len(search.mean))
        time = search.generation % (window + 1)
        # The population control needs no covariance matrix. `moved` brings that back in the end.
        control = replace(search, trend=search.trend.add(time, centroid_value), covariance=None)
        control = select(time == window, self._control_population(control), control)
        if self.freeze_after is not None:
            in_time = search.generation < self.freeze_after
            control = replace(control, adapting=control.adapting & in_time)
        moved, _ = recombine(
            search, trial, search.num_parents, self.refactor_every, control.adapting, skip=1
        )
        all_offspring_failed = trial.tally.num_finite <= jnp.int32(centroid_value < jnp.inf)
        new = replace(control, **vars(moved))
        return new, Outcome(centroid_value, flat=trial.tied | all_offspring_failed)

    def _control_population(self, search: PcCMSAState) -> PcCMSAState:
        """Test the window for a trend, resize the population, and start a new window.

        These are lines 19 to 26 of Algorithm 1 in Hellwig and Beyer (2016).
        """
        mu = search.num_parents
        falling = search.trend.p_value() < self.significance
        reduction = self.growth**0.5 if self.reduction is None else self.reduction
        reduced_mu = jnp.maximum(self.num_parents, scale_count(mu, 1 / reduction))
        grown_mu = jnp.maximum(mu + 1, scale_count(mu, self.growth))
        max_mu = most_parents(self.max_population_size, self.truncation, self.num_parents)
        return replace(
            search,
            num_parents=jnp.where(falling, reduced_mu, jnp.minimum(grown_mu, max_mu)),
            trend=self._empty_trend(search.mean),
            adapting=falling if self.thaw else falling & search.adapting,
            capped=search.capped | (~falling & (grown_mu > max_mu)),
        )
