"""How a model shares a run with plain CMA-ES, one evaluation at a time."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.strategies.cma import CMAState, adapt, default_population_size
from jaxes.utils.batching import when
from jaxes.utils.pytree import frozen, select

_SPELL = 6  # the model is judged after each this many times N + 2 steps
_FIRST_BAR, _BAR_RISE, _LAST_BAR = 10, 5, 30  # the percentage of them that must succeed


@frozen
class Plain:
    """CMA-ES, told one offspring at a time."""

    cma: CMAState
    draws: Array
    values: Array
    count: Array  # of this generation's offspring

    @staticmethod
    def at(mean: Array, sigma: Array) -> "Plain":
        draws = jnp.zeros((default_population_size(len(mean)), len(mean)), mean.dtype)
        return Plain(CMAState.at(mean, sigma), draws, draws[:, 0], jnp.int32(0))

    def add(self, z: Array, value: Array) -> "Plain":
        draws, values = self.draws.at[self.count].set(z), self.values.at[self.count].set(value)
        count = (self.count + 1) % len(values)
        cma = when(count == 0, lambda cma: adapt(cma, draws, values), self.cma)
        return Plain(cma, draws, values, count)

    def moved(self, **changes: Any) -> "Plain":
        return replace(self, cma=replace(self.cma, **changes))


@frozen
class Turns:
    """Whose turn it is: the model's, or that of plain CMA-ES."""

    wait: Array  # the evaluations until the model's next turn
    pause: Array  # sets the wait after that turn; it doubles each time
    steps: Array  # in this turn of the model
    successes: Array  # in this spell

    @staticmethod
    def first(n: int) -> "Turns":
        return Turns(jnp.int32(n + 2), jnp.int32(_SPELL * (n + 2)), jnp.int32(0), jnp.int32(0))

    def after_step(self, success: Array, stalls: Array, n: int) -> "Turns":
        """The turn ends with a spell below the bar, or as soon as the model `stalls`.

        A model that stalls has not failed, so it waits only for some fresh points.
        """
        spell, zero = jnp.int32(_SPELL * (n + 2)), jnp.int32(0)
        steps, successes = self.steps + 1, self.successes + jnp.int32(success)
        bar = jnp.minimum(_FIRST_BAR + _BAR_RISE * (steps // spell - 1), _LAST_BAR)
        judged = steps % spell == 0
        goes_on = Turns(zero, self.pause, steps, jnp.where(judged, 0, successes))
        ends = Turns(
            jnp.where(stalls, self.pause // 4, self.pause + steps), 2 * self.pause, zero, zero
        )
        return select(stalls | judged & (100 * successes < bar * spell), ends, goes_on)
