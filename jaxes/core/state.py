"""What passes between a strategy and its user: State, Batch and Info."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.outputs import Aux
from jaxes.core.random import Stream
from jaxes.core.search import step_size
from jaxes.core.status import Status
from jaxes.space.space import Space
from jaxes.utils.pytree import PyTree, Scalar, frozen, optional, renamed, static
from jaxes.utils.settings import unguarded

MAX_EVALS = 2**32 - 1  # the counts are uint32
POLL_ROWS = 2**28  # at most, in one poll


@frozen
class State:
    """All that a run needs in order to go on. It is a pytree of plain arrays.

    Attributes:
        x: The recommendation, a pytree like x0.
        sigma: The step size, as the root mean square over the coordinates.
        best_x: The point of the best evaluation so far. Under noise it is the luckiest one.
        best_value: Its value.
        num_evals: The evaluations so far. This and the next two counts are uint32.
        num_failed: How many of them were NaN or infinite.
        num_generations: The generations that have ended.
        status: A `Status`, as int32.
        search: The strategy's own variables, on flat vectors.
    """

    search: Any
    space: Space
    seed: Stream
    sign: Array  # −1 when maximising; every loss below is sign·value
    recommendation: Array  # this and best_point are in the strategy's coordinates
    best_point: Array
    best_loss: Array
    worst_loss: Array  # the highest that the best value of a round has been
    last_loss: Array
    num_rounds: Array
    # In a row, that told nothing. During a poll it is `polled_status`·POLL_ROWS plus the rows done,
    # since a further array would keep Orbax from restoring the states that users have stored.
    num_flat_rounds: Array = renamed(formerly="num_blind_rounds")
    num_generations: Array
    num_evals: Array
    num_failed: Array
    status: Array
    key_kind: str | None = static()
    share_keys: bool = static(False)
    aux: Aux | None = optional()
    # Each `Layer`, or None
    memory: Any = optional()
    restarts: Any = optional()
    handover: Any = optional()
    integers: Any = static(None)
    limits: Any = optional()
    poll: Any = static(None)
    looks: Any = optional()  # the poll's

    @property
    def layers(self) -> list:
        """From the outermost to the innermost."""
        every = self.memory, self.poll, self.restarts, self.handover, self.integers, self.limits
        return [layer for layer in every if layer is not None]

    @property
    @unguarded()
    def x(self) -> PyTree:
        return self.space.layout.unflatten(self.space.decode(self.recommendation))

    @property
    def polled_status(self) -> Array:
        """The status with which the run would have ended, while a poll checks it; else 0."""
        return jnp.int32(self.num_flat_rounds // POLL_ROWS)

    @property
    def stream(self) -> Stream:
        return self.seed.at(self.num_rounds)

    @property
    def sigma(self) -> Array:
        return step_size(self.search)

    @property
    @unguarded()
    def best_x(self) -> PyTree:
        return self.space.layout.unflatten(self.space.decode(self.best_point))

    @property
    def best_value(self) -> Array:
        return self.sign * self.best_loss

    @property
    def running(self) -> Array:
        """Whether the run takes another round. A refused batch does not end it."""
        refused = jnp.equal(self.status, Status.CAPACITY_EXCEEDED.value)
        refused |= jnp.equal(self.status, Status.STALE_BATCH.value)
        return refused | jnp.equal(self.status, Status.RUNNING.value)


@frozen
class Batch:
    """The points of one round.

    Attributes:
        x: A pytree like x0, with a leading axis of rows.
        mask: Which rows count. The others are padding or known, and their values are ignored.
        keys: A JAX key for each row, for a noisy objective. All differ, unless the run was started
            with `share_keys`.
    """

    x: PyTree
    mask: Array
    keys: Array
    points: Array  # x in the strategy's coordinates
    draws: PyTree
    stream: Stream  # identifies the run and the round


@frozen
class Info:
    """Diagnostics of one round.

    Attributes:
        value: The latest observed value: the parent's where the strategy evaluates it, else the
            mean over the offspring.
        sigma: The step size of the next round.
        population_size: The population of the next round.
        num_evals: The evaluations of this round.
        num_failed: How many of them were NaN or infinite.
        status: A `Status`, as int32.
        diagnostics: The strategy's own figures, by name.
    """

    value: Array
    sigma: Array
    population_size: Array
    num_evals: Array
    num_failed: Array
    status: Array
    diagnostics: dict[str, Array]


@frozen
class Outcome:
    """What a strategy reports of a round."""

    loss: Array
    # The values said nothing, so the update is dropped.
    flat: Scalar = renamed(formerly="blind", default=False)
    ends_generation: Scalar = True
    at_minimum: Scalar = False  # the strategy has found that only rounding is left
    widening: Scalar = None  # the factor on σ in the place of that update, on a plateau
    can_converge: Scalar = True  # whether steps that vanish without noise show a minimum
