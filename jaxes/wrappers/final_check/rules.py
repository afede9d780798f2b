"""Decides after each round of a check how it goes on, and in the end which contender has won."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.endings import has_gained, rounding_of
from jaxes.core.rounds import Budget
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.wrapper import evals_left
from jaxes.utils.pytree import Scalar, select
from jaxes.wrappers.final_check.comparison import BEST, CLEARLY, RECOMMENDATION, START, Comparison
from jaxes.wrappers.final_check.state import (
    FinalCheckState,
    Phase,
    allowance,
    allowance_for_target,
    least_of,
)
from jaxes.wrappers.side_rounds import RepeatGap

_REPEATS = 4  # Without noise a check takes this many rows, which repeat the best point twice.
_REPEATS_IF_IN_DOUBT = 24  # It takes this many if a repeat could have agreed, or failed, by chance.
_FIRST_RACE_ROUND = 8  # Each further round of a race may be as large as all before it.
_FIRST_RETREAT = 1 / 8  # A recommendation that always fails moves this far, and then twice as far.


class Decision(NamedTuple):
    """The variables after a round, the contender that leads, and the run's status."""

    own: FinalCheckState
    leader: Array
    status: Array


def with_round(
    own: FinalCheckState, comparison: Comparison, before: State, after: State, tests_answer: bool
) -> FinalCheckState:
    """Take in the `comparison` after a round of the check, and look for noise in it.

    `before` and `after` are the run's states around that round. `tests_answer` says that an inner
    wrapper recommends another point once there is noise, so that earlier rows no longer count.
    """
    check = own.check
    moments = comparison.moments
    # The best point must give its best loss again. If it never works again, that was luck too.
    gap = jnp.where(comparison.has_worked(BEST), abs(moments.mean[BEST] - before.best.loss), 0)
    gap = jnp.maximum(gap, jnp.max(moments.deviation))
    has_vanished = (comparison.num_rows >= _REPEATS_IF_IN_DOUBT) & ~comparison.has_worked(BEST)
    shows_noise = ~own.noise_seen & (RepeatGap(gap).shows_noise(before) | has_vanished)

    # Under noise, a recommendation that has always failed moves towards the best point.
    retreats = own.noise_seen & (comparison.num_rows >= _FIRST_RACE_ROUND)
    retreats &= ~comparison.has_worked(RECOMMENDATION) & (check.retreat < 1)
    retreat = jnp.where(retreats, jnp.maximum(2 * check.retreat, _FIRST_RETREAT), check.retreat)

    # A search that converged beside a better point goes on, and its poll then finds that point.
    is_refuted = has_gained(before, after) & (check.ending == Status.CONVERGED.value)
    is_new_best = after.best.loss < before.best.loss
    comparison = select(is_new_best, comparison.with_new_best(after.best.loss), comparison)
    starts_anew = retreats | (shows_noise & tests_answer)
    check = replace(
        check,
        comparison=select(starts_anew, Comparison.none(retreat.dtype), comparison),
        retreat=retreat,
        ending=jnp.where(is_refuted, Status.RUNNING.value, check.ending),
    )
    return replace(own, check=check, noise_seen=own.noise_seen | shows_noise)


def decided(own: FinalCheckState, state: State, budget: Budget, is_tested: Scalar) -> Decision:
    """Set the size of the check's next round, or conclude the check if it needs none.

    `is_tested` says that there is noise, and that an inner wrapper's tests choose the answer.
    """
    check = own.check
    comparison = check.comparison
    lead = comparison.lead_of_start(state.random.share_keys)
    bounds = comparison.moments.mean + CLEARLY * comparison.errors
    bounds = jnp.where(_may_be_a_streak(comparison), jnp.inf, bounds)
    under_noise = _rows_under_noise(own, lead, state.sign * budget.target, budget.max_evals)
    under_noise = jnp.where(own.is_last & is_tested, 0, under_noise)
    wanted = jnp.where(
        own.noise_seen, under_noise, _rows_without_noise(own, state, budget.max_evals)
    )
    size = jnp.int32(jnp.minimum(jnp.uint32(wanted), evals_left(state, budget.max_evals)))

    # The best point is the answer without noise. Under noise it is only the last resort.
    has_converged = check.ending == Status.CONVERGED.value
    has_worked = comparison.has_worked(RECOMMENDATION)
    # On a flat objective the recommendation stays, even if rounding has raised its mean.
    rounding = jnp.where(state.worst_loss > state.best.loss, 0, rounding_of(state.best.loss))
    excess = comparison.moments.mean[RECOMMENDATION] - state.best.loss
    is_as_good = has_worked & (excess <= rounding)
    always_fails = ((comparison.num_rows > 0) | (check.retreat > 0)) & ~has_worked & ~is_tested
    takes_best = jnp.where(own.noise_seen, always_fails, ~is_as_good | has_converged)
    takes_start = own.noise_seen & (lead > CLEARLY)
    leader = jnp.where(takes_best & (state.best.loss < jnp.inf), BEST, RECOMMENDATION)
    leader = jnp.where(takes_start, START, leader)

    bound = jnp.where(takes_start, bounds[START], bounds[RECOMMENDATION])
    check = replace(
        check,
        size=size,
        bound=jnp.where(own.noise_seen, bound, state.best.loss),
        far_ahead=own.noise_seen & (lead < -CLEARLY),
    )
    concluded = jnp.where(takes_start, Phase.KEPT_START.value, Phase.CHECKED.value)
    own = replace(
        own,
        check=check,
        phase=jnp.where(size == 0, concluded, own.phase),
        noise_sought=own.noise_sought | ((size == 0) & comparison.has_worked(BEST)),
    )
    ending = jnp.where(own.noise_seen & has_converged, Status.STALLED.value, check.ending)
    return Decision(own, leader, jnp.where(size == 0, ending, Status.RUNNING.value))


def _may_be_a_streak(comparison: Comparison) -> Array:
    """Mark the contenders whose few losses are all equal, as a lucky run of wins makes them."""
    moments = comparison.moments
    return (moments.deviation == 0) & (moments.count < _REPEATS_IF_IN_DOUBT)


def _rows_without_noise(own: FinalCheckState, state: State, max_evals: Array) -> Array:
    """Return how many more rows must agree before the objective counts as free of noise."""
    comparison = own.check.comparison
    loss = state.best.loss
    # A search that has looked for noise itself, until its end, needs no second opinion.
    is_known = (own.noise_sought | (own.check.ending == Status.CONVERGED.value)) & own.is_last
    may_be_discrete = (own.best_is_tied | (loss == jnp.floor(loss))) & ~is_known
    has_failed = (comparison.num_rows >= _REPEATS) & ~comparison.has_worked(BEST)
    is_in_doubt = (may_be_discrete | has_failed) & (loss < jnp.inf)
    wanted = jnp.where(is_in_doubt, _REPEATS_IF_IN_DOUBT, _REPEATS)
    wanted = jnp.minimum(wanted, jnp.int32(allowance(max_evals)))
    return jnp.maximum(wanted - comparison.num_rows, 0)


def _rows_under_noise(
    own: FinalCheckState, lead: Array, target_loss: Array, max_evals: Array
) -> Array:
    """Return the most rows of the next round of a race, or of a test of the target."""
    comparison = own.check.comparison
    num_rows = comparison.num_rows
    # Only a clear win ends a race early. x0's lead may end with the next rare loss.
    is_race_over = (lead < -CLEARLY) | ~own.is_last
    errors_to_spare = target_loss - comparison.moments.mean[RECOMMENDATION]
    errors_to_spare /= comparison.errors[RECOMMENDATION]
    is_target_open = (errors_to_spare > 1) & (errors_to_spare < CLEARLY)
    is_target_open |= _may_be_a_streak(comparison)[RECOMMENDATION] & (errors_to_spare > 0)
    is_decided = is_race_over & ~is_target_open & (num_rows >= _FIRST_RACE_ROUND)

    # A test of the target leaves as many evaluations for later ones as it has taken.
    unspent = jnp.int32(allowance_for_target(max_evals)) - jnp.int32(own.check.num_evals)
    # The last check shares the allowance with earlier ones, but always has a quarter of it.
    whole = jnp.int32(allowance(max_evals))
    for_race = jnp.maximum(whole - jnp.int32(own.check.num_evals), least_of(whole) - num_rows)
    for_race = jnp.minimum(for_race, jnp.int32(allowance(own.check.age)) - num_rows)
    left = jnp.where(own.is_last, for_race, unspent - num_rows)
    rows = jnp.clip(left, 0, jnp.maximum(num_rows, _FIRST_RACE_ROUND))
    return jnp.where(is_decided, 0, rows)
