"""UH-CMA-ES, a CMA-ES that averages more evaluations for as long as noise changes its ranks.

A generation has λ offspring, and the first λ' of them are *re-evaluated*: a slightly perturbed copy
is evaluated as a point of its own. Each of these λ + λ' points is evaluated r times. The notation
and the subroutines are those of Astete-Morales, Cauwet and Teytaud (2015).
"""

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
    """The search of `UHCMA`, which adds the uncertainty handling to that of `CMA`.

    Attributes:
        effort: The number r of repeats, before it is rounded.
        uncertainty: The smoothed rank change t̄. A positive value means that there is too much
            noise.
        repeats: The generation's evaluations so far: of the λ offspring, and then of the λ'
            re-evaluations.
    """

    effort: Array
    uncertainty: Array
    repeats: Repeats


@frozen
class UHCMA(Strategy[UHCMAState]):
    """CMA-ES with uncertainty handling, for moderate noise on ill-conditioned problems.

    Each generation re-evaluates some offspring. If their ranks change by more than is tolerated,
    the step size grows, and so does the number of evaluations that are averaged for each point.

    The strategy is a "simple ES", which samples only close to its estimate of the optimum. Under
    constant noise its regret therefore falls no faster than evaluations^(−1/2).

    Attributes:
        population_size: The number λ of offspring in a generation. Defaults to 4 + ⌊3·ln N⌋.
        theta: The tolerance θ for rank changes. A larger value tolerates more noise.
        cumulation: The weight c_t of the latest generation in the smoothed rank change.
        epsilon: The distance ε between an offspring and its re-evaluation, relative to a step.
        repeat_growth: The factor α_r by which the repeats grow under noise. With None, it is α_σ.
        sigma_growth: The factor α_σ by which σ grows under noise. Defaults to 1 + 2/(N + 10).

    Examples:
        >>> import jaxes
        >>> jaxes.UHCMA().theta, jaxes.UHCMA.pycma().theta
        (0.2, 0.5)

    This is the method of Hansen et al. (2009), as Astete-Morales, Cauwet and Teytaud (2015) give it
    in their Algorithm 3. Two misprints there are mended: the new mean is the weighted one, and the
    re-evaluation comes before the sorting.
    """

    population_size: int | None = static(None)
    theta: float = 0.2
    cumulation: float = 1.0
    epsilon: float = 1e-7
    repeat_growth: float | None = 1.5
    sigma_growth: float | None = None

    @staticmethod
    def pycma(**options: Any) -> "UHCMA":
        """Return the strategy with the constants of pycma's NoiseHandler.

        Args:
            **options: Any attributes of the strategy. They override those constants.
        """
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
        """Return λ, and the expected number λ' of re-evaluations, which need not be whole."""
        size = self.population_size or default_population_size(n)
        return size, max(2, size / 5)

    def _new_repeats(self, mean: Array, effort: Array, uniform: Scalar) -> Repeats:
        """Begin a generation. A `uniform` number in [0, 1) rounds λ' up or down (Subroutine 1)."""
        size, reevaluations = self._sizes(len(mean))
        num_points = size + int(reevaluations) + jnp.int32(uniform < reevaluations % 1)
        capacity = size + math.ceil(reevaluations)
        return Repeats.of(num_points, jnp.round(effort), capacity, mean.dtype)

    def _start(self, mean: Array, sigma: Array) -> UHCMAState:
        one = jnp.ones_like(sigma)
        return UHCMAState(
            **vars(CMAState.at(mean, sigma)),
            effort=one,
            uncertainty=0 * one,
            repeats=self._new_repeats(mean, effort=one, uniform=0.5),
        )

    def _size(self, search: UHCMAState) -> Array:
        return search.repeats.size

    def _max_size(self, n: int, budget: int) -> int:
        return widest_round(2 * self._sizes(n)[0])

    def _population_size(self, search: UHCMAState) -> int:
        return self._sizes(len(search.mean))[0]

    def _diagnostics(self, search: UHCMAState) -> dict[str, Scalar]:
        return {
            "population_size": self._population_size(search),
            "repeats": search.repeats.wanted,
            "uncertainty": search.uncertainty,
        }

    def _normals(self, search: UHCMAState, stream: Stream) -> Array:
        """Return a standard normal row for each point, the same in all rounds of a generation."""
        rows = jnp.arange(len(search.repeats.means), dtype=jnp.int32)
        return search.repeats.stream(stream).normal(rows, len(search.mean), search.mean.dtype)

    def _sample(self, search: UHCMAState, stream: Stream, rows: Array) -> tuple[Array, None]:
        z = self._normals(search, stream)
        size = self._population_size(search)
        # Re-evaluation i takes the draw of offspring i, and adds ε times its own draw.
        z = jnp.concatenate([z[:size], z[: len(z) - size] + self.epsilon * z[size:]])
        return place(search, z)[rows % search.repeats.num_points], None

    def _key_groups(self, search: UHCMAState, rows: Array) -> Array:
        """Give the offspring one key in each repeat, and their re-evaluations another."""
        repeat, point = jnp.divmod(rows, search.repeats.num_points)
        return 2 * repeat + jnp.int32(point >= self._population_size(search))

    def _update(self, search: UHCMAState, trial: Trial) -> tuple[UHCMAState, Outcome]:
        """Add the round's losses, and update the search once all the repeats are done."""
        n = len(search.mean)
        size = self._population_size(search)
        repeats = search.repeats.add(trial)

        # Each offspring is ranked by the mean of its first value and its re-evaluation. Where one
        # of the two is missing or has failed, the other stands in for it.
        first = repeats.values[:size]
        second = (
            jnp.full_like(first, jnp.inf).at[: len(repeats.means) - size].set(repeats.values[size:])
        )
        has_both = (first < jnp.inf) & (second < jnp.inf)
        first = jnp.where(first < jnp.inf, first, second)
        second = jnp.where(has_both, second, first)
        if trial.shared:
            second = _without_common_shift(first, second, has_both)
        values = first / 2 + second / 2

        # Too much rank change raises r and σ, and else r falls (Algorithm 3, lines 20 to 24).
        change = jnp.where(
            jnp.any(has_both), rank_change(first, second, has_both, self.theta), search.uncertainty
        )
        uncertainty = (1 - self.cumulation) * search.uncertainty + self.cumulation * change
        alpha_sigma = 1 + 2 / (n + 10) if self.sigma_growth is None else self.sigma_growth
        alpha_r = alpha_sigma if self.repeat_growth is None else self.repeat_growth
        noisy = uncertainty > 0
        effort = jnp.clip(search.effort * jnp.where(noisy, alpha_r, alpha_r**-0.25), 1, MAX_REPEATS)

        moved = adapt(search, self._normals(search, trial.stream)[:size], values)
        moved = replace(moved, sigma=jnp.where(noisy, alpha_sigma * moved.sigma, moved.sigma))
        uniform = trial.stream.fork(0).uniform(values.dtype)
        next_repeats = self._new_repeats(search.mean, effort, uniform)
        new = UHCMAState(
            **vars(moved), effort=effort, uncertainty=uncertainty, repeats=next_repeats
        )
        flat = repeats.finished & (jnp.min(values) >= jnp.max(values))
        return (
            select(repeats.finished, new, replace(search, repeats=repeats)),
            Outcome(trial.mean_value, flat=flat, ends_generation=repeats.finished),
        )


def _without_common_shift(first: Array, second: Array, has_both: Array) -> Array:
    """Return the re-evaluations `second`, less their mean difference from the `first` values.

    A shared key can shift all the re-evaluations alike, and such noise changes no rank among the
    offspring. Centring also removes one degree of freedom from any independent noise, which the
    square root restores. This correction is jaxes's own.
    """
    change = jnp.where(has_both, second - first, 0)
    count = jnp.sum(has_both, dtype=first.dtype)
    centred = (change - masked_mean(change, has_both)) * jnp.sqrt(count / jnp.maximum(count - 1, 1))
    return jnp.where(has_both, first + centred, second)


def rank_change(first: Array, second: Array, has_both: Array, theta: Scalar) -> Array:
    """Return by how much the re-evaluations change the ranks on average, beyond the tolerance.

    This is the t of Subroutine 2. All 2λ values are ranked together.

    Args:
        first: Each offspring's first value.
        second: Its re-evaluation, or a copy of the first value if it has none.
        has_both: Which offspring have two values of their own. The mean is taken over these.
        theta: The tolerance θ.
    """
    old, new = 1 + ranks(jnp.stack([first, second], axis=1).ravel()).reshape(-1, 2).T
    count = 2 * len(first) - 1

    def tolerated(rank: Array) -> Array:
        """Return the 50θ-th percentile of |1 − rank|, …, |2λ − 1 − rank|, but at least 1."""
        num_pairs = jnp.minimum(rank - 1, count - rank).astype(first.dtype)

        def sorted_distance(k: Array) -> Array:
            # In order, the distances are 0, 1, 1, 2, 2, … up to `num_pairs`, and then occur once.
            return jnp.maximum(jnp.ceil(k / 2), k - num_pairs)

        position = jnp.maximum(theta / 2 * count - 0.5, 0)
        below = jnp.floor(position)
        fraction = position % 1
        return jnp.maximum(
            (1 - fraction) * sorted_distance(below) + fraction * sorted_distance(below + 1), 1
        )

    excess = 2 * (abs(new - old) - 1).astype(first.dtype)
    excess -= tolerated(new - jnp.int32(new > old)) + tolerated(old - jnp.int32(old > new))
    return jnp.sum(jnp.where(has_both, excess, 0)) / jnp.sum(has_both, dtype=first.dtype)
