"""The (1+1)-ES with the one-fifth success rule."""

import math
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.moving import Movable
from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.utils.checks import check_positive, check_range
from jaxes.utils.pytree import frozen


@frozen
class OnePlusOneState(Movable):
    """The search of `OnePlusOne`.

    Attributes:
        mean: The parent.
        sigma: The step size σ.
        value: The parent's loss, or +inf until one is known.
        started: Whether the first round, which evaluates the starting point itself, is over.
    """

    mean: Array
    sigma: Array
    value: Array
    started: Array

    def moved_to(self, mean: Array) -> Self:
        """Make `mean` the parent, and let the next round evaluate it."""
        unknown = jnp.full_like(self.value, jnp.inf)
        return replace(self, mean=mean, value=unknown, started=jnp.array(False))


@frozen
class OnePlusOne(Strategy[OnePlusOneState]):
    """The (1+1)-ES, for well-conditioned problems without noise.

    Each generation has one offspring. If the offspring is better than the parent, which is called
    a success, it replaces the parent and σ grows. Otherwise σ shrinks. Under noise a lucky parent
    is never replaced, and the step size collapses.

    Attributes:
        success_rate: The share of successes at which σ neither grows nor shrinks.
        damping: The divisor D of each change in ln σ. Defaults to √(N + 1).

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(5), jaxes.OnePlusOne(), max_evals=600)
        >>> bool(result.best_value < 1e-8)
        True

    This is Algorithm 1 of Kayhani (2018), except that a tie with the parent changes nothing, so
    that the run does not drift on a plateau. The thesis counts a tie as a success.
    """

    success_rate: float = 0.2
    damping: float | None = None

    def _check(self, n: int) -> None:
        check_range("success_rate", self.success_rate, 0, 1, ends="()")
        check_positive("damping", self.damping)

    def _fixed_size(self, n: int) -> int:
        return 1

    def _start(self, mean: Array, sigma: Array) -> OnePlusOneState:
        unknown = jnp.full_like(sigma, jnp.inf)
        return OnePlusOneState(mean, sigma, value=unknown, started=jnp.array(False))

    def _sample(self, search: OnePlusOneState, stream: Stream, rows: Array) -> tuple[Array, Array]:
        """Return the offspring, or the parent in the first round. A point is its own draw."""
        z = stream.normal(rows, len(search.mean), search.mean.dtype)
        points = search.mean[None] + jnp.where(search.started, search.sigma, 0) * z
        return points, points

    def _update(self, search: OnePlusOneState, trial: Trial) -> tuple[OnePlusOneState, Outcome]:
        offspring = trial.first_draws(1)[0]
        value = trial.values[0]
        success = value < search.value
        damping = math.sqrt(len(offspring) + 1) if self.damping is None else self.damping
        change = jnp.exp((success.astype(value.dtype) - self.success_rate) / damping)
        new = OnePlusOneState(
            mean=jnp.where(success, offspring, search.mean),
            sigma=jnp.where(search.started, search.sigma * change, search.sigma),
            value=jnp.minimum(value, search.value),
            started=jnp.array(True),
        )
        tied = search.started & (value == search.value)
        return new, Outcome(new.value, flat=tied, ends_generation=search.started)
