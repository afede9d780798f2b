"""Decides when a run ends by itself, and with which status.

A round is *flat* if its values all tied or failed, so that the algorithm could learn nothing. The
algorithm says so itself, since under noise a tie may be chance. A wrapper may count further rounds
as flat, as `Integers` does with narrow ones that gain nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.search import Capped, Search, steps
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.trial import Trial
from jaxes.utils.pytree import AnyArray, Scalar

_FLAT_ROUNDS = 10  # A run gives up after this many flat rounds in a row,
_FLAT_EVALS = 100  # once they have also taken this many evaluations.
_PLATEAU_ROUNDS = 3  # This many flat rounds in a row are taken for a plateau, and not for chance.
ROUNDING_ULPS = 64  # Values within this many units in the last place differ only by rounding.
_RESOLVED_ULPS = 1024  # The values must have varied by this many for an ending to be convergence.
NARROW = 1 / 16  # Ties at steps below this share of sigma0 are no plateau.
WIDEST_ON_TIES = 30  # Ties alone widen σ to at most this multiple of sigma0.
_DEVIATIONS = 16  # A sample this many standard deviations from the mean must not overflow.


class StoppingSigns(NamedTuple):
    """The evidence that a run has ended.

    Attributes:
        tiny: For each coordinate, whether its steps are lost in rounding.
        narrow: For each coordinate, whether its steps are too short for ties to be a plateau.
        num_flat: The number of flat rounds in a row.
        patience: The number of evaluations in such rounds after which the run gives up.
        gained: Whether the best loss fell by more than rounding in this round.
        noisy: Whether the values differ by more than equal points could explain.
    """

    tiny: Array
    narrow: Array
    num_flat: Array
    patience: Scalar
    gained: Array
    noisy: Scalar


class Verdict(NamedTuple):
    """The run's new status, whether it keeps the algorithm's update, and whether to widen σ."""

    status: Array
    keeps_update: Array
    on_plateau: Array


def first_status(*cases: tuple[Scalar, Status | Scalar], default: Status | Scalar) -> Array:
    """Return the status of the first case whose condition holds, as int32."""

    def code(status: Status | Scalar) -> Array:
        return jnp.int32(status.value if isinstance(status, Status) else status)

    result = code(default)
    for condition, status in reversed(cases):
        result = jnp.where(condition, code(status), result)
    return result


def stopping_signs(trial: Trial, outcome: Outcome, counted: State, search: Search) -> StoppingSigns:
    """Gather the evidence from a round. `counted` includes the round, and `search` is updated."""
    before = trial.run
    deviations = steps(search)
    finfo = jnp.finfo(deviations.dtype)
    return StoppingSigns(
        tiny=deviations < finfo.eps / 4 * abs(search.mean) + finfo.tiny / finfo.eps,
        narrow=deviations < NARROW * before.space.sigma0,
        num_flat=jnp.where(outcome.flat, before.num_flat_rounds + 1, 0),
        patience=jnp.uint32(_FLAT_EVALS),
        gained=has_gained(before, counted),
        noisy=_scatters(trial, outcome, _range_of_losses(counted)),
    )


def judge(
    signs: StoppingSigns,
    trial: Trial,
    outcome: Outcome,
    counted: State,
    search: Search,
    outlasts_ties: Scalar,
) -> Verdict:
    """Weigh the `signs` of a round.

    `outlasts_ties` is that of the `Budget`. The other arguments are those of `stopping_signs`.
    """
    deviations = steps(search)
    finfo = jnp.finfo(deviations.dtype)
    finite = jnp.all(jnp.isfinite(abs(search.mean) + _DEVIATIONS * deviations))
    # Otherwise a run would seem to converge where its values overflow.
    finite &= trial.tally.lowest > -finfo.max / 2

    flat = jnp.asarray(outcome.flat)
    at_minimum = jnp.asarray(outcome.at_minimum)
    tiny = jnp.all(signs.tiny)
    narrow = jnp.all(signs.narrow)
    num_flat_evals = signs.num_flat * jnp.uint32(trial.size)
    gives_up = (signs.num_flat >= _FLAT_ROUNDS) & (num_flat_evals >= signs.patience)
    gives_up &= ~(outlasts_ties & _are_all_tied(counted, signs.num_flat))
    # Once the values have varied, ties at small steps are the objective's rounding at a minimum.
    has_varied = _range_of_losses(counted) >= _RESOLVED_ULPS * finfo.eps * abs(counted.best.loss)
    converged = first_status((outcome.can_converge, Status.CONVERGED), default=Status.STALLED)
    status = first_status(
        (gives_up & (trial.tally.num_finite == 0), Status.EVALUATIONS_FAILED),
        (gives_up & has_varied & narrow, converged),
        (gives_up, Status.FLAT),
        (flat, Status.RUNNING),
        (~finite, Status.DIVERGED),
        (tiny & signs.noisy & ~at_minimum, Status.STALLED),
        ((tiny | at_minimum) & has_varied, converged),
        (tiny | at_minimum, Status.FLAT),
        default=Status.RUNNING,
    )
    on_plateau = flat & (signs.num_flat >= _PLATEAU_ROUNDS) & ~narrow & (trial.tally.num_finite > 0)
    return Verdict(status, finite & ~flat, on_plateau)


def has_gained(before: State, after: State) -> Array:
    """Return whether the best loss has fallen by more than rounding."""
    return after.best.loss + rounding_of(after.best.loss) < before.best.loss


def rounding_of(value: Array) -> Array:
    """Return by how much rounding alone may change a computed `value`."""
    return ROUNDING_ULPS * jnp.finfo(value.dtype).eps * abs(value)


def status_within_budget(state: State, reached_target: Array, over_budget: Array) -> Array:
    """Return the status of a run that may have reached its target, or cannot afford a round."""
    always_flat = (state.num_flat_rounds > 1) & (state.num_flat_rounds >= state.num_generations)
    return first_status(
        (reached_target, Status.TARGET_REACHED),
        (~state.running | ~over_budget, state.status),
        ((state.num_evals > 0) & (state.num_failed == state.num_evals), Status.EVALUATIONS_FAILED),
        (always_flat, Status.FLAT),
        (isinstance(state.search, Capped) and state.search.capped, Status.POPULATION_CAPPED),
        default=Status.BUDGET_SPENT,
    )


def has_seen_only_ties(state: State) -> AnyArray:
    """Return whether all values have tied, for as long as would end a run that had seen others."""
    is_long = (state.num_flat_rounds >= _FLAT_ROUNDS) & (state.num_evals >= _FLAT_EVALS)
    return is_long & _are_all_tied(state, state.num_flat_rounds)


def _are_all_tied(state: State, num_flat: AnyArray) -> AnyArray:
    return (num_flat >= state.num_generations) & (state.worst_loss == state.best.loss)


def ended_by_budget_alone(state: State) -> Array:
    """Return whether a run is FLAT or failed only because its budget ran out early."""
    in_vain = (state.status == Status.FLAT) | (state.status == Status.EVALUATIONS_FAILED)
    early = (state.num_flat_rounds < _FLAT_ROUNDS) | (state.num_evals < _FLAT_EVALS)
    early |= _are_all_tied(state, state.num_flat_rounds)
    return in_vain & (state.num_flat_rounds > 0) & early


def _range_of_losses(state: State) -> Array:
    return abs(state.worst_loss - state.best.loss)


def _scatters(trial: Trial, outcome: Outcome, loss_range: Array) -> Array:
    """Return whether a round's values differ by more than rounding would make equal points differ.

    Rounding x moves f as well, the more so the larger x is beside the first steps.
    """
    mean = trial.mean_value
    lowest = trial.tally.lowest
    scatter = jnp.fmax(mean - lowest, abs(mean - outcome.loss))
    coarseness = jnp.maximum(jnp.max(abs(trial.run.search.mean)) / trial.run.space.sigma0, 1)
    rounding = ROUNDING_ULPS * jnp.finfo(mean.dtype).eps * (loss_range * coarseness + abs(lowest))
    return scatter > rounding
