"""The (1+1)-ES that averages more and more evaluations of each point."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.moving import Movable
from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.common.repeats import Repeats, widest_round
from jaxes.strategies.common.robust import masked_mean
from jaxes.utils.checks import check_choice, check_range
from jaxes.utils.pytree import Scalar, frozen, select, static

_SAMPLED_PAIRS = 16


@frozen
class ResamplingState(Movable):
    mean: Array  # the parent
    sigma: Array
    value: Array  # y, the parent's estimate; +inf until one is known
    weight: Array  # k, the evaluations behind it
    iteration: Array  # n
    repeats: Repeats  # the parent, then the offspring

    def moved_to(self, mean: Array) -> Self:
        return replace(self, mean=mean, weight=jnp.zeros_like(self.weight))


@frozen
class ResamplingOnePlusOne(Strategy[ResamplingState]):
    """The (1+1)-ES with resampling: the baseline that reaches the simple ES's limit, slope −1/2.

    Attributes:
        schedule: Iteration n makes ⌈p^n⌉ repeats if "exponential", and ⌈n^p⌉ if "polynomial".
        rate: p. Defaults to 1.01 and to 2.
        pool: Whether a surviving parent's estimates are pooled (Algorithm 5) or not (Algorithm 4).

    Examples:
        >>> import jaxes
        >>> es = jaxes.ResamplingOnePlusOne(schedule="polynomial")
        >>> jaxes.minimize(lambda x: x**2, 1.0, es, max_evals=30).num_evals  # 2·(1 + 4 + 9)
        28

    Astete-Morales, Cauwet and Teytaud (2015). Deviation: an exact tie changes nothing.
    """

    schedule: str = static("exponential")
    rate: float | None = None
    pool: bool = static(True)

    def _check(self, n: int) -> None:
        check_choice("schedule", self.schedule, ("exponential", "polynomial"))
        check_range("rate", self.rate, 1 if self.schedule == "exponential" else 0, ends="[)")

    def _plan(self, iteration: Scalar, dtype: jnp.dtype) -> Repeats:
        n = jnp.asarray(iteration, dtype)
        if self.schedule == "exponential":
            wanted = (1.01 if self.rate is None else self.rate) ** n
        else:
            wanted = n ** (2.0 if self.rate is None else self.rate)
        whole = abs(wanted - jnp.round(wanted)) < 4 * jnp.finfo(dtype).eps * wanted
        return Repeats.of(2, jnp.where(whole, jnp.round(wanted), jnp.ceil(wanted)), 2, dtype)

    def _start(self, mean: Array, sigma: Array) -> ResamplingState:
        zero = jnp.zeros_like(sigma)
        return ResamplingState(
            mean, sigma, zero + jnp.inf, zero, jnp.int32(1), self._plan(1, mean.dtype)
        )

    def _size(self, search: ResamplingState) -> Array:
        return search.repeats.size

    def _max_size(self, n: int, budget: int) -> int:
        return widest_round(2)

    def _diagnostics(self, search: ResamplingState) -> dict[str, Scalar]:
        return {"population_size": 1, "repeats": search.repeats.wanted}

    def _offspring(self, search: ResamplingState, stream: Stream) -> Array:
        z = search.repeats.stream(stream).normal(
            jnp.zeros(1, jnp.int32), len(search.mean), search.mean.dtype
        )
        return search.mean + search.sigma * z[0]

    def _sample(self, search: ResamplingState, stream: Stream, rows: Array) -> tuple[Array, None]:
        return jnp.where(
            rows[:, None] % 2 == 0, search.mean[None], self._offspring(search, stream)[None]
        ), None

    def _key_groups(self, search: ResamplingState, rows: Array) -> Array:
        return rows // 2

    def _update(self, search: ResamplingState, trial: Trial) -> tuple[ResamplingState, Outcome]:
        repeats = search.repeats.add(trial)
        (fresh, rival), count = repeats.values, repeats.counts[0]
        weight = count + (search.weight if self.pool else 0)
        pooled = jnp.where(
            weight > count, search.value + (fresh - search.value) * count / weight, fresh
        )
        value = jnp.where(count > 0, pooled, search.value)  # failures leave the estimate as it was
        if trial.shared:  # the offspring had its share of the parent's luck with these keys
            luck = jnp.where(count > 0, fresh - value, 0)
            rival = jnp.where(rival == fresh, value, rival - _correlation(trial.values) * luck)
        success = rival < value
        new = ResamplingState(
            mean=jnp.where(success, self._offspring(search, trial.stream), search.mean),
            sigma=jnp.where(success, 2 * search.sigma, 0.84 * search.sigma),
            value=jnp.minimum(rival, value),
            weight=jnp.where(success, 0, weight),
            iteration=search.iteration + 1,
            repeats=self._plan(search.iteration + 1, value.dtype),
        )
        new = select(repeats.finished, new, replace(search, repeats=repeats))
        flat = (rival == value) | (trial.tally.num_finite == 0)
        return new, Outcome(new.value, repeats.finished & flat, repeats.finished)


def _correlation(values: Array) -> Array:
    """Of the noise in the parent's and the offspring's rows; 1 where it cannot be told."""
    parent, offspring = values[: min(len(values) // 2, _SAMPLED_PAIRS) * 2].reshape(-1, 2).T
    both = (parent < jnp.inf) & (offspring < jnp.inf)
    a, b = (v - masked_mean(v, both) for v in (parent, offspring))
    total = masked_mean(a**2 + b**2, both)
    return jnp.where(total > 0, jnp.clip(2 * masked_mean(a * b, both) / total, 0, 1), 1)
