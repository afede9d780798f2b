"""Decides whether the model or plain CMA-ES has the turn, and runs that CMA-ES.

The model's turn consists of *spells* of equal length. It ends after a spell with too few successes.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.strategies.cma import CMAState, adapt, default_population_size
from jaxes.utils.batching import when
from jaxes.utils.pytree import frozen, select

_SPELL = 6  # A spell has this many times N + 2 steps.
_FIRST_BAR = 10  # This percentage of the steps must succeed in the first spell of a turn.
_BAR_RISE = 5  # The percentage rises by this much with each further spell.
_LAST_BAR = 30  # The percentage stops rising here.


@frozen
class Plain:
    """A CMA-ES that is told one offspring at a time.

    Attributes:
        cma: Its search.
        draws: The draws z of the present generation's offspring.
        values: The losses of those offspring.
        count: The number of offspring that the present generation has so far.
    """

    cma: CMAState
    draws: Array
    values: Array
    count: Array

    @staticmethod
    def at(mean: Array, sigma: Array) -> "Plain":
        """Return a new CMA-ES with the default population."""
        draws = jnp.zeros((default_population_size(len(mean)), len(mean)), mean.dtype)
        return Plain(CMAState.at(mean, sigma), draws, values=draws[:, 0], count=jnp.int32(0))

    def add(self, z: Array, value: Array) -> "Plain":
        """Store one offspring, and update the search if it completes the generation."""
        draws = self.draws.at[self.count].set(z)
        values = self.values.at[self.count].set(value)
        count = (self.count + 1) % len(values)
        cma = when(count == 0, lambda cma: adapt(cma, draws, values), self.cma)
        return Plain(cma, draws, values, count)

    def moved(self, **changes: Any) -> "Plain":
        """Return a copy in which these fields of `cma` are replaced."""
        return replace(self, cma=replace(self.cma, **changes))


@frozen
class Turns:
    """The counts that decide whether the model or plain CMA-ES has the turn.

    Attributes:
        wait: The number of successful evaluations until the model's next turn, or 0 during one.
        pause: Sets the wait after the model's present or next turn. It doubles with each turn.
        steps: The number of steps in the model's present turn.
        successes: The number of successes in the present spell.
    """

    wait: Array
    pause: Array
    steps: Array
    successes: Array

    @staticmethod
    def first(n: int) -> "Turns":
        """Return the counts at the start of a run, when the model waits for N + 2 points."""
        return Turns(
            wait=jnp.int32(n + 2),
            pause=jnp.int32(_SPELL * (n + 2)),
            steps=jnp.int32(0),
            successes=jnp.int32(0),
        )

    def after_step(self, success: Array, stalls: Array, n: int) -> "Turns":
        """Count a step of the model, and end its turn after a poor spell or when it `stalls`.

        After a poor spell, CMA-ES gets one evaluation for each step of the turn, plus the pause.
        A model that stalls has not failed, so it only waits for some fresh points.
        """
        spell = jnp.int32(_SPELL * (n + 2))
        zero = jnp.int32(0)
        steps = self.steps + 1
        successes = self.successes + jnp.int32(success)
        bar = jnp.minimum(_FIRST_BAR + _BAR_RISE * (steps // spell - 1), _LAST_BAR)
        spell_ends = steps % spell == 0
        continued = Turns(
            wait=zero, pause=self.pause, steps=steps, successes=jnp.where(spell_ends, 0, successes)
        )
        wait = jnp.where(stalls, self.pause // 4, self.pause + steps)
        ended = Turns(wait=wait, pause=2 * self.pause, steps=zero, successes=zero)
        return select(stalls | (spell_ends & (100 * successes < bar * spell)), ended, continued)
