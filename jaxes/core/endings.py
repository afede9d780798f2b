"""When a run ends by itself, and with which status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.search import Capped, steps
from jaxes.core.state import Outcome, State
from jaxes.core.status import Status
from jaxes.core.trial import Trial
from jaxes.core.wrapper import Signs, Told
from jaxes.utils.pytree import Scalar

# A run gives up after this many rounds, and evaluations, in a row that told it nothing.
_FLAT_ROUNDS, _FLAT_EVALS = 10, 100
_PLATEAU_ROUNDS = 3  # of ties in a row, from which they are taken for a plateau and not for chance
ROUNDING_ULPS = 64
_RESOLVED_ULPS = 1024  # by which the values must have varied, for an ending to be convergence
_NARROW = 1 / 16  # of sigma0: ties at shorter steps are no plateau
_DEVIATIONS = 16  # that a sample may lie from the mean without overflow


class Verdict(NamedTuple):
    status: Array
    moves: Array  # whether the update is kept
    on_plateau: Array
    num_flat_rounds: Array


def first_status(*cases: tuple[Scalar, Status | Scalar], default: Status | Scalar) -> Array:
    """The status of the first case whose condition holds."""

    def code(status: Status | Scalar) -> Array:
        return jnp.int32(status.value if isinstance(status, Status) else status)

    result = code(default)
    for condition, status in reversed(cases):
        result = jnp.where(condition, code(status), result)
    return result


def judge(told: Told, counted: State, search: Any) -> Verdict:
    """`counted` has this round in its books, and `search` is what the strategy made of it."""
    before, tally, outcome, reach = told.trial.run, told.trial.tally, told.outcome, steps(search)
    finfo, flat = jnp.finfo(reach.dtype), jnp.asarray(outcome.flat)
    finite = jnp.all(jnp.isfinite(abs(search.mean) + _DEVIATIONS * reach))
    finite &= tally.lowest > -finfo.max / 2  # or it would seem to converge where values overflow
    span = abs(counted.worst_loss - counted.best_loss)
    signs = Signs(
        tiny=reach < finfo.eps / 4 * abs(search.mean) + finfo.tiny / finfo.eps,
        narrow=reach < _NARROW * before.space.sigma0,
        num_flat=jnp.where(flat, before.num_flat_rounds + 1, 0),
        patience=jnp.uint32(_FLAT_EVALS),
        gained=has_gained(before, counted),
        noisy=_scatters(before, told.trial, outcome, span),
    )
    for layer in before.layers:
        signs = layer.judged(told, search, signs)

    tiny, narrow, num_flat = jnp.all(signs.tiny), jnp.all(signs.narrow), signs.num_flat
    gives_up = (num_flat >= _FLAT_ROUNDS) & (
        num_flat * jnp.uint32(told.trial.size) >= signs.patience
    )
    # Once the values have varied, ties at small steps are the objective's rounding at a minimum.
    resolved = span >= _RESOLVED_ULPS * finfo.eps * abs(counted.best_loss)
    at_minimum = jnp.asarray(outcome.at_minimum)
    converged = first_status((outcome.can_converge, Status.CONVERGED), default=Status.STALLED)
    status = first_status(
        (gives_up & (tally.num_finite == 0), Status.EVALUATIONS_FAILED),
        (gives_up & resolved & narrow, converged),
        (gives_up, Status.FLAT),
        (flat, Status.RUNNING),
        (~finite, Status.DIVERGED),
        (tiny & signs.noisy & ~at_minimum, Status.STALLED),
        ((tiny | at_minimum) & resolved, converged),
        (tiny | at_minimum, Status.FLAT),
        default=Status.RUNNING,
    )
    on_plateau = flat & (num_flat >= _PLATEAU_ROUNDS) & ~narrow & (tally.num_finite > 0)
    return Verdict(status, finite & ~flat, on_plateau, num_flat)


def has_gained(before: State, after: State) -> Array:
    slack = ROUNDING_ULPS * jnp.finfo(after.best_loss.dtype).eps * abs(after.best_loss)
    return after.best_loss + slack < before.best_loss


def settled(state: State, reached: Array, unpaid: Array) -> Array:
    """The status of a run that may have `reached` its target, or cannot pay for its next round."""
    always_flat = (state.num_flat_rounds > 1) & (state.num_flat_rounds >= state.num_generations)
    status = first_status(
        (reached, Status.TARGET_REACHED),
        (~state.running | ~unpaid, state.status),
        ((state.num_evals > 0) & (state.num_failed == state.num_evals), Status.EVALUATIONS_FAILED),
        (always_flat & (state.polled_status == 0), Status.FLAT),
        (isinstance(state.search, Capped) and state.search.capped, Status.POPULATION_CAPPED),
        default=Status.BUDGET_SPENT,
    )
    for layer in state.layers:
        status = layer.reported(state, status)
    return status


def ended_by_budget_alone(state: State) -> Array:
    """Whether a run is FLAT or failed only because its budget left no time to find otherwise."""
    in_vain = (state.status == Status.FLAT) | (state.status == Status.EVALUATIONS_FAILED)
    early = (state.num_flat_rounds < _FLAT_ROUNDS) | (state.num_evals < _FLAT_EVALS)
    return in_vain & (state.num_flat_rounds > 0) & early


def _scatters(state: State, trial: Trial, outcome: Outcome, span: Array) -> Array:
    """Whether a round's values differ by more than rounding explains, if its points are equal.

    `span` is the range of the run's values. Rounding x moves f as well, the more so the larger x
    is beside the first steps.
    """
    mean, lowest = trial.mean_value, trial.tally.lowest
    scatter = jnp.fmax(mean - lowest, abs(mean - outcome.loss))
    coarseness = jnp.maximum(jnp.max(abs(state.search.mean)) / state.space.sigma0, 1)
    return scatter > ROUNDING_ULPS * jnp.finfo(mean.dtype).eps * (span * coarseness + abs(lowest))
