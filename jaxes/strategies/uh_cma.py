"""UH-CMA-ES: CMA-ES that re-evaluates some offspring, and resamples while their ranks change."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.random import Stream
from jaxes.core.selection import ranks
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.cma import CMAState, adapt, default_population_size, place
from jaxes.strategies.common.repeats import MAX_REPEATS, Repeats, widest_round
from jaxes.strategies.common.robust import masked_mean
from jaxes.utils.checks import check_covariance_fits, check_range, check_size
from jaxes.utils.pytree import Scalar, frozen, select, static


@frozen
class UHCMAState(CMAState):
    effort: Array  # r, before it is rounded to a number of repeats
    uncertainty: Array  # t̄
    repeats: Repeats  # λ offspring, then the λ' that are evaluated again


@frozen
class UHCMA(Strategy[UHCMAState]):
    """CMA-ES with uncertainty handling, for moderate noise on ill-conditioned problems.

    It is a "simple ES": under constant noise its regret falls no faster than evaluations^(−1/2).

    Attributes:
        population_size: λ. Defaults to 4 + ⌊3·ln N⌋.
        theta: θ, the tolerated rank change.
        cumulation: c_t, the weight of the latest measurement.
        epsilon: ε, the relative distance between an offspring and its re-evaluation.
        repeat_growth: α_r, the factor on the repeats under noise. None takes α_σ.
        sigma_growth: α_σ, the factor on σ under noise. Defaults to 1 + 2/(N + 10).

    Examples:
        >>> import jaxes
        >>> jaxes.UHCMA().theta, jaxes.UHCMA.pycma().theta
        (0.2, 0.5)

    Hansen et al. (2009), as Astete-Morales, Cauwet and Teytaud (2015) give it in Algorithm 3, with
    its misprints mended: the mean is the weighted one, and re-evaluation precedes sorting.
    """

    population_size: int | None = static(None)
    theta: float = 0.2
    cumulation: float = 1.0
    epsilon: float = 1e-7
    repeat_growth: float | None = 1.5
    sigma_growth: float | None = None

    @staticmethod
    def pycma(**options: Any) -> "UHCMA":
        """With the constants of pycma's NoiseHandler."""
        return UHCMA(**{"theta": 0.5, "cumulation": 0.3, "repeat_growth": None, **options})

    def _check(self, n: int) -> None:
        check_size("population_size", self.population_size, 4)
        check_range("theta", self.theta, 0, 1, ends="(]")
        check_range("cumulation", self.cumulation, 0, 1, ends="(]")
        check_range("epsilon", self.epsilon, 0, ends="[)")
        check_range("repeat_growth", self.repeat_growth, 1, ends="[)")
        check_range("sigma_growth", self.sigma_growth, 1, ends="[)")
        check_covariance_fits(n)

    def _sizes(self, n: int) -> tuple[int, float]:
        """λ, and the expected λ'."""
        size = self.population_size or default_population_size(n)
        return size, max(2, size / 5)

    def _plan(self, mean: Array, effort: Array, luck: Scalar) -> Repeats:
        """Subroutine 1: round λ' at random."""
        size, again = self._sizes(len(mean))
        num_points = size + int(again) + jnp.int32(luck < again % 1)
        return Repeats.of(num_points, jnp.round(effort), size + math.ceil(again), mean.dtype)

    def _start(self, mean: Array, sigma: Array) -> UHCMAState:
        one = jnp.ones_like(sigma)
        return UHCMAState(
            **vars(CMAState.at(mean, sigma)),
            effort=one,
            uncertainty=0 * one,
            repeats=self._plan(mean, one, 0.5),
        )

    def _size(self, search: UHCMAState) -> Array:
        return search.repeats.size

    def _max_size(self, n: int, budget: int) -> int:
        return widest_round(2 * self._sizes(n)[0])

    def _population_size(self, search: UHCMAState) -> int:
        return self._sizes(len(search.mean))[0]

    def _diagnostics(self, search: UHCMAState) -> dict[str, Scalar]:
        own = {"repeats": search.repeats.wanted, "uncertainty": search.uncertainty}
        return {"population_size": self._population_size(search), **own}

    def _normals(self, search: UHCMAState, stream: Stream) -> Array:
        rows = jnp.arange(len(search.repeats.means), dtype=jnp.int32)
        return search.repeats.stream(stream).normal(rows, len(search.mean), search.mean.dtype)

    def _sample(self, search: UHCMAState, stream: Stream, rows: Array) -> tuple[Array, None]:
        z, size = self._normals(search, stream), self._population_size(search)
        z = jnp.concatenate([z[:size], z[: len(z) - size] + self.epsilon * z[size:]])
        return place(search, z)[rows % search.repeats.num_points], None

    def _key_groups(self, search: UHCMAState, rows: Array) -> Array:
        """In each repeat the offspring share one key, and their re-evaluations another."""
        repeat, point = jnp.divmod(rows, search.repeats.num_points)
        return 2 * repeat + jnp.int32(point >= self._population_size(search))

    def _update(self, search: UHCMAState, trial: Trial) -> tuple[UHCMAState, Outcome]:
        n, size, repeats = (
            len(search.mean),
            self._population_size(search),
            search.repeats.add(trial),
        )
        first = repeats.values[:size]
        second = (
            jnp.full_like(first, jnp.inf).at[: len(repeats.means) - size].set(repeats.values[size:])
        )
        twice = (first < jnp.inf) & (second < jnp.inf)
        first = jnp.where(first < jnp.inf, first, second)
        second = jnp.where(twice, second, first)
        if trial.shared:
            second = _without_common_shift(first, second, twice)
        values = first / 2 + second / 2

        change = jnp.where(
            jnp.any(twice), rank_change(first, second, twice, self.theta), search.uncertainty
        )
        uncertainty = (1 - self.cumulation) * search.uncertainty + self.cumulation * change
        alpha_sigma = 1 + 2 / (n + 10) if self.sigma_growth is None else self.sigma_growth
        alpha_r = alpha_sigma if self.repeat_growth is None else self.repeat_growth
        noisy = uncertainty > 0
        effort = jnp.clip(search.effort * jnp.where(noisy, alpha_r, alpha_r**-0.25), 1, MAX_REPEATS)

        moved = adapt(search, self._normals(search, trial.stream)[:size], values)
        moved = replace(moved, sigma=jnp.where(noisy, alpha_sigma * moved.sigma, moved.sigma))
        plan = self._plan(search.mean, effort, trial.stream.fork(0).uniform(values.dtype))
        new = UHCMAState(**vars(moved), effort=effort, uncertainty=uncertainty, repeats=plan)
        flat = repeats.finished & (jnp.min(values) >= jnp.max(values))
        return (
            select(repeats.finished, new, replace(search, repeats=repeats)),
            Outcome(trial.mean_value, flat, repeats.finished),
        )


def _without_common_shift(first: Array, second: Array, twice: Array) -> Array:
    """`second`, less the part of its noise that a shared key gave to all and that moves no rank.

    Centring also removes one degree of freedom of independent noise, which the factor restores.
    """
    change, count = jnp.where(twice, second - first, 0), jnp.sum(twice, dtype=first.dtype)
    centred = (change - masked_mean(change, twice)) * jnp.sqrt(count / jnp.maximum(count - 1, 1))
    return jnp.where(twice, first + centred, second)


def rank_change(first: Array, second: Array, twice: Array, theta: Scalar) -> Array:
    """Subroutine 2: the mean rank change of the points evaluated `twice`, beyond the tolerated."""
    old, new = 1 + ranks(jnp.stack([first, second], axis=1).ravel()).reshape(-1, 2).T
    count = 2 * len(first) - 1

    def limit(rank: Array) -> Array:
        """The 50θ-th percentile of |1 − rank|, …, |2λ − 1 − rank|, at least 1."""
        paired = jnp.minimum(rank - 1, count - rank).astype(first.dtype)

        def sorted_distance(k: Array) -> Array:
            return jnp.maximum(jnp.ceil(k / 2), k - paired)

        position = jnp.maximum(theta / 2 * count - 0.5, 0)
        below, share = jnp.floor(position), position % 1
        return jnp.maximum(
            (1 - share) * sorted_distance(below) + share * sorted_distance(below + 1), 1
        )

    excess = 2 * (abs(new - old) - 1).astype(first.dtype)
    excess -= limit(new - jnp.int32(new > old)) + limit(old - jnp.int32(old > new))
    return jnp.sum(jnp.where(twice, excess, 0)) / jnp.sum(twice, dtype=first.dtype)
