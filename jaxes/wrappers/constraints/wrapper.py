"""What a run keeps of its constraints, and its part in a round."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core import step as rounds
from jaxes.core.algorithm import Algorithm
from jaxes.core.modelling import num_modelled
from jaxes.core.moving import revalued, search_again
from jaxes.core.search import steps
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.status import Status
from jaxes.core.trial import Tally, Trial
from jaxes.core.wrapper import Block, Layer, Told
from jaxes.space.space import Start
from jaxes.utils.pytree import frozen, optional, select
from jaxes.wrappers.constraints.feasibility_test import FeasibilityTests
from jaxes.wrappers.constraints.guard import Guard
from jaxes.wrappers.constraints.lagrangian import SAMPLE, Lagrangian
from jaxes.wrappers.constraints.moments import Moments
from jaxes.wrappers.constraints.noisy_penalty import NoisyPenalty
from jaxes.wrappers.constraints.repair import NUM_STOPS, Repair, violation
from jaxes.wrappers.constraints.summary import ConstraintSummary

# A function of flat rows in the user's coordinates, or its known values for the round's rows and
# then for its probes.
Constraints = Callable[[Array], Array] | Array | None
NUM_PROBES = NUM_STOPS + 1  # points of a round at which only the constraints are evaluated
_LEAST_FRESH = 6  # evaluations between two updates of the Lagrangian
_ASTRAY = 1000.0  # a violation at the mean, over the spread of that constraint among the samples
_INWARD = 0.3  # of its spread, by which an exact constraint on aux is tightened: nothing repairs it
_LOST_ROUNDS = 3  # in a row, where the constraints have no finite value


@frozen
class Limits(Layer):
    """Its extras are `Constraints`. Those on aux follow them as further columns of g."""

    lagrangian: Lagrangian
    repair: Repair | None = optional()  # with `constraints`
    guard: Guard | None = optional()
    checks: FeasibilityTests | None = optional()  # this and `prices` with `aux_constraints`
    prices: NoisyPenalty | None = optional()

    @property
    def count(self) -> int:
        """Of `constraints`."""
        return self.repair.at_anchor.shape[-1] if self.repair else 0

    @property
    def violation(self) -> Array:
        """Of the answer."""
        return self.checks.violation if self.checks else self._own_violation

    @property
    def _own_violation(self) -> Any:
        return self.repair.violation if self.repair else 0

    def read(
        self, state: State, block: Block, extras: Constraints
    ) -> tuple[Array, ConstraintSummary]:
        losses, live, moments, slope_updates = block.losses, block.live, None, None
        cheap = jnp.where(live[:, None], _at(state, extras, block.points, block.rows), jnp.nan)
        g = told = cheap  # as they are, and as the Lagrangian sees them
        skipped = False if self.guard is None else self.guard.bars(g) & (losses == jnp.inf)
        if block.outputs.recalled is not None:
            skipped &= ~block.outputs.recalled
        if self.prices and self.checks:
            # Under noise prices act, and the Lagrangian sees constraints that are met.
            own, noisy = block.outputs.g, state.looks.noisy
            moments = Moments.of(jnp.column_stack([losses, own]), live)
            inward = _INWARD * self.lagrangian.widths[self.count :]
            exact = jnp.where(noisy, -1, own + inward[None])
            g, told = jnp.hstack([cheap, own]), jnp.hstack([cheap, exact])
            penalty, slope_updates = self.prices.read(state, block, self.checks)
            losses += jnp.where(noisy, penalty, 0)
            losses = jnp.where(jnp.isfinite(losses), losses, jnp.inf)
        feasible = jnp.where(violation(g) == 0, block.losses, jnp.inf)
        chosen = jnp.append(jnp.arange(min(SAMPLE, len(g))), jnp.argmin(violation(cheap)))
        return jnp.where(live, self.lagrangian.penalised(losses, told), jnp.inf), ConstraintSummary(
            feasible=Tally.of(feasible, live, block.points, block.outputs.aux),
            num_finite=jnp.sum(block.losses < jnp.inf, dtype=jnp.int32),
            num_skipped=jnp.sum(live & skipped, dtype=jnp.int32),
            rows=jnp.column_stack([losses, told])[:SAMPLE],
            points=block.points[chosen],
            g=cheap[chosen],
            moments=moments,
            slope_updates=slope_updates,
            unbounded=jnp.any(live[:, None] & (g[:, self.count :] == jnp.inf)),
            unpenalised=(block.losses, cheap) if num_modelled(state.search) else None,
        )

    def told(self, trial: Trial, note: ConstraintSummary) -> Trial:
        return replace(trial, unpenalised=note.unpenalised)

    def counted(self, tally: Tally, note: ConstraintSummary) -> Tally:
        return replace(note.feasible, num_finite=note.num_finite + note.num_skipped)

    def concluded(self, told: Told, state: State, note: ConstraintSummary) -> State:
        search, n, count = state.search, state.space.dimension, self.count
        tried = probes(told.strategy, told.trial.run) if self.repair else search.mean[None]
        g = _at(state, told.extras, tried, slice(-NUM_PROBES, None))

        # The weights of the constraints
        adapts = jnp.asarray(told.outcome.ends_generation)
        seen = self.lagrangian.seen(note.rows, jnp.where(adapts, told.trial.size, 0))
        due, at_mean = adapts & (seen.fresh >= _LEAST_FRESH), jnp.append(g[-1], seen.levels[count:])
        new = replace(self, lagrangian=select(due, seen.updated(at_mean, n), seen))
        if told.strategy._max_size(n, MAX_EVALS) <= 2:  # it compares with values that it remembers
            search = select(due, revalued(search), search)
        state = new._answered(told, replace(state, search=search), note, tried, g)

        # A search that has closed in on infeasible ground goes back, and learns the weights anew.
        far = (at_mean > _ASTRAY * seen.widths) & (seen.widths > 0) & (at_mean < jnp.inf)
        lost = (state.num_flat_rounds > _LOST_ROUNDS) & (violation(g[-1]) == jnp.inf)
        astray = (jnp.any(far) | lost) & (state.best_loss < jnp.inf)
        fresh = replace(state.limits, lagrangian=Lagrangian.none(len(at_mean), g.dtype))
        back = replace(search_again(told.strategy, state, state.best_point), limits=fresh)
        return select(astray, back, state)

    def _answered(
        self, told: Told, state: State, note: ConstraintSummary, tried: Array, g: Array
    ) -> State:
        """With this layer, once its guard and repair have seen the round, and `g` at `tried`."""
        guard = self.guard and self.guard.after(told.trial.size - note.num_skipped)
        if guard:
            status = jnp.where(guard.gives_up, Status.STALLED.value, state.status)
            num_evals = state.num_evals - jnp.uint32(note.num_skipped)
            state = replace(state, status=status, num_evals=num_evals)
        if repair := self.repair:
            points, values = jnp.vstack([note.points, tried]), jnp.vstack([note.g, g])
            repair = repair.offered(points, values, tried[0], self.lagrangian.widths[: self.count])
            reach = jnp.broadcast_to(steps(state.search), tried[0].shape)
            repair = repair.walked(tried[:-1], g[:-1], reach)
            best = jnp.where(state.best_loss < jnp.inf, state.best_point, repair.answer)
            state = replace(state, recommendation=repair.answer, best_point=best)
        return replace(state, limits=replace(self, repair=repair, guard=guard))

    def revised(self, told: Told, state: State, note: ConstraintSummary) -> State:
        """A check is a look of the poll's, at a point that is chosen here."""
        if self.checks is None or self.prices is None or note.moments is None:
            return state
        old, looks, rows = self.checks, state.looks, note.moments
        size, age = (jnp.asarray(n, state.sign.dtype) for n in (told.trial.size, state.num_evals))

        # A round of a check, of the search, or of a poll
        repeated, found = old.repeated(rows, note.unbounded, size), state.best_loss < jnp.inf
        noisy = looks.noisy | (old.is_on & repeated.shows_noise(found))
        ended = repeated.ended(looks.point, self._own_violation, noisy, age)
        searched = old.searched(rows, size, age, noisy, may=state.polled_status == 0)
        searches = ~old.is_on & (told.trial.run.polled_status == 0)
        checks = select(old.is_on, select(repeated.is_on, repeated, ended), old)
        checks = select(searches, searched, checks)
        checks = select(noisy & ~told.trial.run.looks.noisy, old.doubted(), checks)
        prices = self.prices.after(rows, note.slope_updates, checks, age)
        prices = select(searches, prices, self.prices).raised(checks.lost)
        state = select(jnp.any(checks.lost), search_again(told.strategy, state, checks.home), state)

        # Without noise one evaluation shows that a point is feasible. An indicator may hide noise.
        quiet, repair = ~noisy & found, state.limits.repair
        exact = quiet & (jnp.all(checks.graded) | (state.status == Status.CONVERGED.value))
        wanted = repair.answer if repair else _wanted(told.strategy, state)
        wanted = select(
            noisy & (checks.answer.age == 0), checks.home, wanted
        )  # x0 is likely cautious
        point = select(old.is_on, looks.point, select(quiet, state.best_point, wanted))
        return replace(
            state,
            limits=replace(state.limits, checks=replace(checks, exact=exact), prices=prices),
            looks=replace(looks, is_on=checks.is_on, noisy=noisy, point=point),
            recommendation=select(exact, state.best_point, checks.answer.point),
        )

    def reported(self, state: State, status: Array) -> Array:
        searched = (status != Status.RUNNING.value) & (status != Status.INVALID_INPUT.value)
        if self.checks:  # failures say nothing of these constraints
            searched &= status != Status.EVALUATIONS_FAILED.value
        in_vain = searched & (state.num_evals > 0) & (self.violation > 0)
        return jnp.where(in_vain, Status.INFEASIBLE.value, status)

    def diagnostics(self) -> dict[str, Array]:
        return {"violation": self.violation}


def with_limits(state: State, start: Start) -> State:
    mean, count = state.recommendation, start.num_constraints
    guard = None if start.hard is None else Guard(start.hard, start.x, jnp.uint32(0))
    limits = Limits(Lagrangian.none(count, mean.dtype), Repair.at(mean, count), guard)
    return replace(state, limits=limits)


def with_aux_limits(state: State, count: int) -> State:
    """No point so far, such as a warm one, is known to meet them."""
    mean, old = state.recommendation, state.limits
    own = FeasibilityTests.none(mean, count), NoisyPenalty.none(count, mean)
    lagrangian = Lagrangian.none(count + (old.count if old else 0), mean.dtype)
    limits = Limits(lagrangian, old and old.repair, old and old.guard, *own)
    return replace(state, limits=limits, best_loss=jnp.full_like(state.best_loss, jnp.inf))


def _wanted(strategy: Algorithm, state: State) -> Array:
    return rounds.layered(strategy, state)._recommend(state.search)


def probes(strategy: Algorithm, state: State) -> Array:
    """The further points at which this round needs the constraints."""
    return jnp.vstack([state.limits.repair.stops(_wanted(strategy, state)), state.search.mean])


def _at(state: State, constraints: Constraints, points: Array, rows: Any) -> Array:
    if constraints is None:
        return points[:, :0]
    g = constraints(state.space.decode(points)) if callable(constraints) else constraints[rows]
    return g.astype(state.sign.dtype)
