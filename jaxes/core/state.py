"""The records that pass between a strategy and its user: `State`, `Batch` and `Info`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core.random import Stream
from jaxes.core.search import Search, step_size
from jaxes.core.status import Status
from jaxes.space.layout import Layout
from jaxes.space.space import Space
from jaxes.utils.pytree import PyTree, frozen, optional, static
from jaxes.utils.settings import unguarded

MAX_EVALS = 2**32 - 1  # A run's counts are uint32.


@frozen
class RandomSource:
    """Where a run's random numbers come from, and which keys its objective gets.

    Attributes:
        seed: The stream from which the stream of each round is derived.
        key_kind: The implementation of the user's JAX key, or None for a legacy `PRNGKey`.
        share_keys: Whether the points that the strategy compares get the same key.
    """

    seed: Stream
    key_kind: str | None = static()
    share_keys: bool = static(False)


@frozen
class BestAux:
    """The side results of a run's best evaluation.

    Attributes:
        values: The side results as one flat vector. They are NaN until there is a best evaluation.
        layout: Their pytree structure. It is None until a Python objective has returned some.
    """

    values: Array
    layout: Layout | None = static()


@frozen
class Best:
    """The best evaluation of a run so far.

    Attributes:
        point: Its point, in the strategy's coordinates.
        loss: Its loss, or +inf if no evaluation has counted yet.
        aux: Its side results, if the objective returns any.
    """

    point: Array
    loss: Array
    aux: BestAux | None = optional()


@frozen
class State:
    """All that a run needs in order to go on. It is a pytree of plain arrays.

    `Strategy.init` makes a state, and `Strategy.tell` returns the next one. The attributes listed
    here are public, and the other fields may change between releases.

    Attributes:
        x: The recommendation, a pytree like x0.
        sigma: The step size, as the root mean square over the coordinates.
        best_x: The point of the best evaluation so far. Under noise it is the luckiest one.
        best_value: The value of that evaluation.
        num_evals: The evaluations so far. This and the next two counts are uint32.
        num_failed: How many of them were NaN or infinite.
        num_generations: The generations that have ended.
        status: A `Status`, as int32.
        search: The algorithm's own variables, on flat vectors.

    Examples:
        >>> import jaxes
        >>> state = jaxes.CMA().init(0, [1.0, 2.0], sigma0=0.5)
        >>> float(state.sigma), int(state.num_evals)
        (0.5, 0)
    """

    search: Search
    wrappers: dict[str, Any]  # Each wrapper keeps its own state here, under its name.
    space: Space
    random: RandomSource
    sign: Array  # This is −1 when maximising. A *loss* is sign·value, so lower is always better.
    recommendation: Array  # This is the run's answer, in the strategy's coordinates.
    best: Best
    worst_loss: Array  # This is the highest that the best loss of any round has been.
    last_loss: Array  # This is the loss that the history shows for the latest round.
    noise_seen: Array  # This says whether repeats of the answer have given different values.
    num_rounds: Array
    num_flat_rounds: Array  # This counts the latest rounds whose values all tied or failed.
    num_generations: Array
    num_evals: Array
    num_failed: Array
    status: Array

    @property
    @unguarded()
    def x(self) -> PyTree:
        """The recommendation, as a pytree like x0."""
        return self.space.layout.unflatten(self.space.decode(self.recommendation))

    @property
    def stream(self) -> Stream:
        """The random numbers of the next round."""
        return self.random.seed.at(self.num_rounds)

    @property
    def sigma(self) -> Array:
        """The step size, as the root mean square over the coordinates."""
        return step_size(self.search)

    @property
    @unguarded()
    def best_x(self) -> PyTree:
        """The point of the best evaluation so far, as a pytree like x0."""
        return self.space.layout.unflatten(self.space.decode(self.best.point))

    @property
    def best_value(self) -> Array:
        """The value of the best evaluation so far, with the objective's own sign."""
        return self.sign * self.best.loss

    @property
    def running(self) -> Array:
        """Whether the run takes another round. A batch that `tell` refused does not end it."""
        refused = jnp.equal(self.status, Status.CAPACITY_EXCEEDED.value)
        refused |= jnp.equal(self.status, Status.STALE_BATCH.value)
        return refused | jnp.equal(self.status, Status.RUNNING.value)


@frozen
class Batch:
    """The points of one round, as `Strategy.ask` returns them.

    Attributes:
        x: A pytree like x0, with a leading axis of rows.
        mask: Which rows count. The others are padding or known, and their values are ignored.
        keys: A JAX key for each row, for a noisy objective. All differ, unless the run was started
            with `share_keys`.

    Examples:
        >>> import jaxes
        >>> es = jaxes.CMA(population_size=6)
        >>> batch = es.ask(es.init(0, [1.0, 2.0]), capacity=8)
        >>> batch.x.shape, int(batch.mask.sum())
        ((8, 2), 6)
    """

    x: PyTree
    mask: Array
    keys: Array
    points: Array  # These are the rows of x, in the strategy's coordinates.
    draws: PyTree  # These are the random numbers behind the points, which the update reads.
    stream: Stream  # This identifies the run and the round, so that a stale batch is refused.


@frozen
class Info:
    """The diagnostics of one round, as `Strategy.tell` returns them.

    Attributes:
        value: The latest observed value: the parent's where the strategy evaluates it, else the
            mean over the offspring.
        sigma: The step size of the next round.
        population_size: The population of the next round.
        num_evals: The evaluations of this round.
        num_failed: How many of them were NaN or infinite.
        status: A `Status`, as int32.
        diagnostics: The strategy's own figures, by name.

    Examples:
        >>> import jaxes
        >>> es = jaxes.CMA(population_size=6)
        >>> state = es.init(0, [1.0, 2.0])
        >>> batch = es.ask(state)
        >>> state, info = es.tell(state, batch, (batch.x**2).sum(axis=1))
        >>> int(info.num_evals)
        6
    """

    value: Array
    sigma: Array
    population_size: Array
    num_evals: Array
    num_failed: Array
    status: Array
    diagnostics: dict[str, Array]
