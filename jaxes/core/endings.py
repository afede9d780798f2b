"""When a run ends by itself, and with which status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core import integers
from jaxes.core.hooks import Hooks
from jaxes.core.pytree import Scalar
from jaxes.core.state import Outcome, State
from jaxes.core.status import Status
from jaxes.core.trial import Trial

# A run gives up after this many rounds, and evaluations, in a row that told it nothing.
_BLIND_ROUNDS, _BLIND_EVALS = 10, 100
_PLATEAU_ROUNDS = 3  # of ties in a row, from which they are taken for a plateau and not for chance
_ROUNDING_ULPS = 64
_RESOLVED_ULPS = 1024  # by which the values must have varied, for an ending to be convergence
_NARROW = 1 / 16  # of sigma0: ties at shorter steps are no plateau
# With integers, of the rounds that miss the best value one in so many counts towards the end.
_ABOVE_BEST = 16
_DEVIATIONS = 16  # that a sample may lie from the mean without overflow


class Verdict(NamedTuple):
    status: Array
    moves: Array  # whether the update is kept
    on_plateau: Array
    num_blind_rounds: Array


def first_status(*cases: tuple[Scalar, Status | Scalar], default: Status | Scalar) -> Array:
    """The status of the first case whose condition holds."""

    def code(status: Status | Scalar) -> Array:
        return jnp.int32(status.value if isinstance(status, Status) else status)

    result = code(default)
    for condition, status in reversed(cases):
        result = jnp.where(condition, code(status), result)
    return result


def judge(
    strategy: Hooks, before: State, counted: State, search: Any, trial: Trial, outcome: Outcome
) -> Verdict:
    """`counted` has this round in its books, and `search` is what the strategy made of it."""
    space, tally, size = before.space, trial.tally, jnp.uint32(trial.size)
    reach = search.sigma * strategy._spread(search)
    finfo, blind = jnp.finfo(reach.dtype), jnp.asarray(outcome.blind)
    finite = jnp.all(jnp.isfinite(abs(search.mean) + _DEVIATIONS * reach))
    finite &= tally.lowest > -finfo.max / 2  # or it would seem to converge where values overflow
    tiny = reach < finfo.eps / 4 * abs(search.mean) + finfo.tiny / finfo.eps
    narrow = reach < _NARROW * space.sigma0
    num_blind, patience = jnp.where(blind, before.num_blind_rounds + 1, 0), jnp.uint32(_BLIND_EVALS)

    if space.scales is not None and space.has_integers:
        # Their steps never vanish, and their neighbours break every tie. So rounds count as blind
        # that only find the best value again. While it is missed, the mean may be on its way.
        narrow = integers.are_narrow(space, search.mean, reach, narrow)
        tiny = (tiny | space.scales.integer) & ~jnp.all(space.scales.integer)
        gap, slack = tally.lowest - before.best_loss, _ROUNDING_ULPS * finfo.eps * abs(tally.lowest)
        counts = (gap <= slack) | (before.num_rounds % _ABOVE_BEST == 0)
        idle = jnp.where(gap < -slack, 0, before.num_blind_rounds + jnp.uint32(counts))
        at_rest = jnp.all(narrow) & (tally.num_finite > 0)
        num_blind = jnp.where(at_rest, idle, num_blind)
        patience += jnp.where(at_rest, integers.patience(space), 0)

    tiny, narrow = jnp.all(tiny), jnp.all(narrow)
    gives_up = (num_blind >= _BLIND_ROUNDS) & (num_blind * size >= patience)
    # Once the values have varied, ties at small steps are the objective's rounding at a minimum.
    span = abs(counted.worst_loss - counted.best_loss)
    resolved = span >= _RESOLVED_ULPS * finfo.eps * abs(counted.best_loss)
    at_minimum = jnp.asarray(outcome.at_minimum)
    noisy = _scatters(before, trial, outcome, span) & (not space.has_integers)
    converged = Status.CONVERGED if strategy._can_converge(len(search.mean)) else Status.STALLED
    status = first_status(
        (gives_up & (tally.num_finite == 0), Status.EVALUATIONS_FAILED),
        (gives_up & resolved & narrow, converged),
        (gives_up, Status.FLAT),
        (blind, Status.RUNNING),
        (~finite, Status.DIVERGED),
        (tiny & noisy & ~at_minimum, Status.STALLED),
        ((tiny | at_minimum) & resolved, converged),
        (tiny | at_minimum, Status.FLAT),
        default=Status.RUNNING,
    )
    on_plateau = blind & (num_blind >= _PLATEAU_ROUNDS) & ~narrow & (tally.num_finite > 0)
    return Verdict(status, finite & ~blind, on_plateau, num_blind)


def ended_by_budget_alone(state: State) -> Array:
    """Whether a run is FLAT or failed only because its budget left no time to find otherwise."""
    in_vain = (state.status == Status.FLAT) | (state.status == Status.EVALUATIONS_FAILED)
    early = (state.num_blind_rounds < _BLIND_ROUNDS) | (state.num_evals < _BLIND_EVALS)
    return in_vain & (state.num_blind_rounds > 0) & early


def _scatters(state: State, trial: Trial, outcome: Outcome, span: Array) -> Array:
    """Whether a round's values differ by more than rounding explains, if its points are equal.

    `span` is the range of the run's values. Rounding x moves f as well, the more so the larger x
    is beside the first steps.
    """
    mean, lowest = trial.mean_value, trial.tally.lowest
    scatter = jnp.fmax(mean - lowest, abs(mean - outcome.loss))
    coarseness = jnp.maximum(jnp.max(abs(state.search.mean)) / state.space.sigma0, 1)
    return scatter > _ROUNDING_ULPS * jnp.finfo(mean.dtype).eps * (span * coarseness + abs(lowest))
