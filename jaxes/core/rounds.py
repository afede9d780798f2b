"""The records that describe a round to the strategies that take part in it.

A *round* is one ask and tell. Its points are numbered from 0, and each point is a *row*. A round
that is too large for memory is evaluated in *blocks* of consecutive rows.

A *generation* is one update of the algorithm. Most algorithms take one round for it, but some take
several, and a round that a wrapper borrows belongs to no generation.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.endings import StoppingSigns
from jaxes.core.outputs import Outputs
from jaxes.core.search import Search
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.trial import Tally
from jaxes.utils.pytree import PyTree, Scalar

# The user's `constraints`. Compiled code passes a function of flat points in the user's
# coordinates. The host, which has called Python for them, passes their values by row.
ConstraintValues = Callable[[Array], Array] | Array | None
# What each wrapper has gathered from a round's evaluations, by the wrapper's name. A summary has a
# method `merge(later)`, which joins it with that of the next block.
Summaries = dict[str, Any]
# Gives the leaves of the next carry, from those of the present one and the flat mean aux or None.
UpdateCarry = Callable[[Sequence[Array], Array | None], Sequence[Array]]


class Sizes(NamedTuple):
    """Bounds on a run's rounds, from which a driver chooses the shapes of its arrays.

    Attributes:
        fixed: The number of rows in every round, or None if it varies.
        most: The most rows of any round within the budget.
        unwrapped: The most rows that the algorithm alone would ask for, without its wrappers.
        largest_array: How many numbers one row works on.
        whole: Whether a round must be held whole, and cannot be evaluated in blocks.
    """

    fixed: int | None
    most: int
    unwrapped: int
    largest_array: int
    whole: bool


class Budget(NamedTuple):
    """The conditions on which the caller wants a run to stop.

    Attributes:
        max_evals: The most evaluations of the run, as uint32.
        target: The value at which it stops, in the user's sign. It is NaN if there is none.
        outlasts_ties: Whether a run that has seen only ties goes on, and does not end as FLAT.
    """

    max_evals: Scalar = np.uint32(MAX_EVALS)
    target: Scalar = np.nan
    outlasts_ties: Scalar = np.False_


class Block(NamedTuple):
    """Some consecutive rows of a round, after their evaluation.

    Attributes:
        rows: Their numbers within the round.
        live: Which of them belong to the round. The others are padding.
        points: Their points, in the strategy's coordinates.
        losses: Their losses, with +inf for a failure and for padding.
        outputs: All that the objective returned for them.
        constraints: The user's constraints.
        penalty: A term that an outer wrapper wants added to each loss, or None.
        regrets: The noise-free regret that each row stands for, if the run's driver supplies it.
    """

    rows: Array
    live: Array
    points: Array
    losses: Array
    outputs: Outputs
    constraints: ConstraintValues
    penalty: Array | None = None
    regrets: Array | None = None


@dataclasses.dataclass(frozen=True)
class EvaluatedRound:
    """A round whose rows all have their losses, on its way inwards through the wrappers.

    `step` fills in the fields up to `block`. A wrapper may change `counted` and the later fields
    before it passes the round on.

    Attributes:
        losses: What the algorithm ranks. They include any penalties.
        size: The number of rows that are no padding.
        tally: The lowest, the highest and the sum of those losses.
        counted: The tally from which the run takes its best evaluation and its failures.
        summaries: What each wrapper's `read` has gathered.
        constraints: The user's constraints.
        budget: The budget and the target.
        update_carry: The user's function of that name, if there is one.
        draws: The random draws behind the points, if the round is held whole.
        block: The number of rows in a block, if the round is not held whole.
        num_free: How many rows cost no evaluation, because their values were known.
        num_free_failures: How many of those are failures.
        repeat_gap: The most by which a repeated evaluation has differed from a known value.
        unpenalised: The losses and the constraints apart, for an algorithm that models both.
        revise_signs: A function that corrects the evidence for stopping, given the new search.
    """

    losses: Array
    size: Array
    tally: Tally
    counted: Tally
    summaries: Summaries
    constraints: ConstraintValues
    budget: Budget
    update_carry: UpdateCarry | None
    draws: PyTree
    block: int | None
    num_free: Scalar = 0
    num_free_failures: Scalar = 0
    repeat_gap: Scalar = 0
    unpenalised: tuple[Array, Array] | None = None
    revise_signs: Callable[[StoppingSigns, Search], StoppingSigns] | None = None


def rows_from(first: Scalar, count: int) -> Array:
    """Return the numbers of `count` consecutive rows."""
    return first + jnp.arange(count, dtype=jnp.int32)


def losses_of(state: State, values: Array, live: Scalar = True) -> Array:
    """Turn the objective's values into losses, with +inf for failures and for padding."""
    losses = state.sign * values.astype(state.sign.dtype)
    return jnp.where(live & jnp.isfinite(losses), losses, jnp.inf)


def constraints_at(
    state: State, constraints: ConstraintValues, points: Array, rows: Array | slice
) -> Array:
    """Return the user's constraints at `points`. Values from the host are in these `rows`."""
    if constraints is None:
        return points[:, :0]
    g = constraints(state.space.decode(points)) if callable(constraints) else constraints[rows]
    return g.astype(state.sign.dtype)
