"""The (1+1)-ES that averages more and more evaluations of each point.

The even rows of a round evaluate the parent, and the odd rows evaluate the offspring.
"""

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

_SAMPLED_PAIRS = 16  # The noise's correlation is estimated from at most this many pairs of rows.


@frozen
class ResamplingState(Movable):
    """The search of `ResamplingOnePlusOne`.

    Attributes:
        mean: The parent.
        sigma: The step size σ.
        value: The estimate y of the parent's loss, or +inf until one is known.
        weight: The number k of evaluations with which that estimate enters the next pooled mean.
            It is 0 for a new parent.
        iteration: The number n of the current generation, counted from 1.
        repeats: The generation's evaluations so far. Point 0 is the parent, and 1 the offspring.
    """

    mean: Array
    sigma: Array
    value: Array
    weight: Array
    iteration: Array
    repeats: Repeats

    def moved_to(self, mean: Array) -> Self:
        """Make `mean` the parent, and keep the old estimate out of the next pooled mean."""
        return replace(self, mean=mean, weight=jnp.zeros_like(self.weight))


@frozen
class ResamplingOnePlusOne(Strategy[ResamplingState]):
    """The (1+1)-ES with resampling, a baseline for noisy problems.

    Each generation compares the means of repeated evaluations of the parent and of one offspring.
    Under constant noise the regret falls as evaluations^(−1/2). That is the best rate of any
    "simple ES", which samples only close to its estimate of the optimum.

    Attributes:
        schedule: How the repeats grow. Generation n evaluates each point ⌈p^n⌉ times with
            "exponential", and ⌈n^p⌉ times with "polynomial".
        rate: The p of the schedule. Defaults to 1.01 for "exponential", and to 2 for "polynomial".
        pool: Whether the estimates of a surviving parent are pooled over the generations.

    Examples:
        >>> import jaxes
        >>> es = jaxes.ResamplingOnePlusOne(schedule="polynomial")
        >>> result = jaxes.minimize(lambda x: x**2, 1.0, es, max_evals=30, final_check=False)
        >>> result.num_evals  # 2·(1 + 4 + 9)
        28

    This is Algorithm 5 of Astete-Morales, Cauwet and Teytaud (2015), or their Algorithm 4 with
    `pool=False`, except that an exact tie with the parent changes nothing.
    """

    schedule: str = static("exponential")
    rate: float | None = None
    pool: bool = static(True)

    def _check(self, n: int) -> None:
        check_choice("schedule", self.schedule, ("exponential", "polynomial"))
        check_range("rate", self.rate, 1 if self.schedule == "exponential" else 0, ends="[)")

    def _new_repeats(self, iteration: Scalar, dtype: jnp.dtype) -> Repeats:
        """Begin generation number `iteration`, with as many repeats as the schedule gives it."""
        n = jnp.asarray(iteration, dtype)
        if self.schedule == "exponential":
            wanted = (1.01 if self.rate is None else self.rate) ** n
        else:
            wanted = n ** (2.0 if self.rate is None else self.rate)
        # A power that is whole apart from its rounding error must not be rounded up.
        is_whole = abs(wanted - jnp.round(wanted)) < 4 * jnp.finfo(dtype).eps * wanted
        num_repeats = jnp.where(is_whole, jnp.round(wanted), jnp.ceil(wanted))
        return Repeats.of(num_points=2, wanted=num_repeats, capacity=2, dtype=dtype)

    def _start(self, mean: Array, sigma: Array) -> ResamplingState:
        zero = jnp.zeros_like(sigma)
        return ResamplingState(
            mean=mean,
            sigma=sigma,
            value=zero + jnp.inf,
            weight=zero,
            iteration=jnp.int32(1),
            repeats=self._new_repeats(1, mean.dtype),
        )

    def _size(self, search: ResamplingState) -> Array:
        return search.repeats.size

    def _max_size(self, n: int, budget: int) -> int:
        return widest_round(2)

    def _diagnostics(self, search: ResamplingState) -> dict[str, Scalar]:
        return {"population_size": 1, "repeats": search.repeats.wanted}

    def _offspring(self, search: ResamplingState, stream: Stream) -> Array:
        """Return the offspring, which is the same point in all the rounds of a generation."""
        stream = search.repeats.stream(stream)
        z = stream.normal(jnp.zeros(1, jnp.int32), len(search.mean), search.mean.dtype)
        return search.mean + search.sigma * z[0]

    def _sample(self, search: ResamplingState, stream: Stream, rows: Array) -> tuple[Array, None]:
        is_parent = rows[:, None] % 2 == 0
        return jnp.where(is_parent, search.mean[None], self._offspring(search, stream)[None]), None

    def _key_groups(self, search: ResamplingState, rows: Array) -> Array:
        """Give the parent and the offspring the same key in each repeat."""
        return rows // 2

    def _update(self, search: ResamplingState, trial: Trial) -> tuple[ResamplingState, Outcome]:
        """Add the round's losses, and select the next parent once all the repeats are done."""
        repeats = search.repeats.add(trial)
        fresh_value, offspring_value = repeats.values
        count = repeats.counts[0]

        # The parent's fresh mean is pooled with its earlier estimate. If all its evaluations have
        # failed, the estimate stays as it was.
        weight = count + (search.weight if self.pool else 0)
        pooled = jnp.where(
            weight > count,
            search.value + (fresh_value - search.value) * count / weight,
            fresh_value,
        )
        parent_value = jnp.where(count > 0, pooled, search.value)
        if trial.shared:
            # Pooling has taken this generation's luck out of the parent's estimate. The offspring
            # had the same keys, so jaxes's own rule takes out its share of that luck too.
            luck = jnp.where(count > 0, fresh_value - parent_value, 0)
            offspring_value = jnp.where(
                offspring_value == fresh_value,
                parent_value,
                offspring_value - _noise_correlation(trial.values) * luck,
            )

        success = offspring_value < parent_value
        new = ResamplingState(
            mean=jnp.where(success, self._offspring(search, trial.stream), search.mean),
            sigma=jnp.where(success, 2 * search.sigma, 0.84 * search.sigma),
            value=jnp.minimum(offspring_value, parent_value),
            weight=jnp.where(success, 0, weight),
            iteration=search.iteration + 1,
            repeats=self._new_repeats(search.iteration + 1, parent_value.dtype),
        )
        new = select(repeats.finished, new, replace(search, repeats=repeats))
        flat = (offspring_value == parent_value) | (trial.tally.num_finite == 0)
        finished = repeats.finished
        return new, Outcome(new.value, flat=finished & flat, ends_generation=finished)


def _noise_correlation(values: Array) -> Array:
    """Estimate the correlation between the noise in the parent's and in the offspring's rows.

    The result is clipped to [0, 1]. It is 1 if the losses do not vary, as with a single repeat.
    """
    parent, offspring = values[: min(len(values) // 2, _SAMPLED_PAIRS) * 2].reshape(-1, 2).T
    both_finite = (parent < jnp.inf) & (offspring < jnp.inf)
    a, b = (v - masked_mean(v, both_finite) for v in (parent, offspring))
    total_variance = masked_mean(a**2 + b**2, both_finite)
    return jnp.where(
        total_variance > 0, jnp.clip(2 * masked_mean(a * b, both_finite) / total_variance, 0, 1), 1
    )
