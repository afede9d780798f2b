"""Finds an answer that meets `aux_constraints`, which only evaluations of the objective can show.

Such constraints may be noisy. So this wrapper now and then borrows some rounds for a *feasibility
test*, which repeats one point, and only a point that has been tested becomes the answer. Once noise
has shown, it also adds a linear penalty to the losses, in place of the inner Lagrangian's.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.moving import search_again
from jaxes.core.rounds import Block, EvaluatedRound, Summaries
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.wrapper import Wrapper
from jaxes.utils.pytree import PyTree, Scalar, frozen, select
from jaxes.wrappers.constraints.feasibility_test import FeasibilityTests
from jaxes.wrappers.constraints.moments import Moments
from jaxes.wrappers.constraints.noisy_penalty import NoisyPenalty
from jaxes.wrappers.constraints.wrapper import infeasible_if
from jaxes.wrappers.side_rounds import RepeatGap, counted_only


@frozen
class AuxConstraintsState:
    """The feasibility tests, the penalty under noise, and the point that the next test repeats."""

    tests: FeasibilityTests
    penalty: NoisyPenalty
    point: Array


@frozen
class _Summary:
    """What the wrapper gathers from the rows of a round.

    Attributes:
        moments: The mean and the variance of the loss and of each constraint.
        slope_updates: The sum of what the rows would change in the penalty's linear model.
        unbounded: Whether a constraint was +inf in some row.
        gap: The most by which a loss differed from the best one, which matters in a test.
    """

    moments: Moments
    slope_updates: Array
    unbounded: Array
    gap: RepeatGap

    def merge(self, later: "_Summary") -> "_Summary":
        return _Summary(
            moments=self.moments.merge(later.moments),
            slope_updates=self.slope_updates + later.slope_updates,
            unbounded=self.unbounded | later.unbounded,
            gap=self.gap.merge(later.gap),
        )


class AuxConstraints(Wrapper[AuxConstraintsState]):
    """Tests answers for feasibility, and penalises noisy constraints. `Constraints` lies within."""

    name = "aux_constraints"

    @classmethod
    def added_to(cls, state: State, count: int) -> State:
        """Return a new run with `count` such constraints, which no warm point is known to meet."""
        x0 = state.recommendation
        own = AuxConstraintsState(
            FeasibilityTests.none(x0, count), NoisyPenalty.none(count, x0), x0
        )
        best = replace(state.best, loss=jnp.full_like(state.best.loss, jnp.inf))
        return cls.with_own(replace(state, best=best), own)

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        own = self.own(state)
        points, draws = self.inner.sample(state, rows)
        return jnp.where(own.tests.is_on, state.space.centred(own.point)[None], points), draws

    def key_groups(self, state: State, rows: Array) -> Array:
        """Each repeat of a test gets its own key, so that they average the noise."""
        return jnp.where(self.own(state).tests.is_on, rows, self.inner.key_groups(state, rows))

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        own = self.own(state)
        penalty, slope_updates = own.penalty.read(state, block, own.tests)
        summary = _Summary(
            moments=Moments.of(jnp.column_stack([block.losses, block.outputs.g]), block.live),
            slope_updates=slope_updates,
            unbounded=jnp.any(block.live[:, None] & (block.outputs.g == jnp.inf)),
            gap=RepeatGap.of(state, block, block.live),
        )
        block = block._replace(penalty=jnp.where(state.noise_seen, penalty, 0))
        losses, summaries = self.inner.read(state, block)
        return losses, summaries | {self.name: summary}

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        own = self.own(state)
        old = own.tests
        summary = evaluated.summaries[self.name]
        new = self.inner.update(state, evaluated)
        new = select(old.is_on, counted_only(state, new), new)
        size = jnp.asarray(evaluated.size, state.sign.dtype)
        age = jnp.asarray(new.num_evals, state.sign.dtype)
        has_feasible_point = new.best.loss < jnp.inf

        # If the round belonged to a test, add its repeats, and conclude the test if it is decided.
        repeated = old.repeated(summary.moments, summary.unbounded, size)
        shows_noise = summary.gap.shows_noise(state) | repeated.shows_noise(has_feasible_point)
        noisy = new.noise_seen | (old.is_on & shows_noise)
        inner_violation = self.inner.diagnostics(state)["violation"]
        concluded = repeated.ended(own.point, inner_violation, noisy, age)
        tests = select(old.is_on, select(repeated.is_on, repeated, concluded), old)

        # If it belonged to the search, learn from its samples, and begin a test if one is due.
        was_search = ~old.is_on & ~self.inner.is_polling(state)
        searched = old.searched(summary.moments, size, age, noisy, ~self.inner.is_polling(new))
        tests = select(was_search, searched, tests)
        tests = select(noisy & ~state.noise_seen, old.doubted(), tests)
        penalty = own.penalty.after(summary.moments, summary.slope_updates, tests, age)
        penalty = select(was_search, penalty, own.penalty).raised(tests.lost)
        new = select(jnp.any(tests.lost), search_again(self.algorithm, new, tests.home), new)

        # Without noise one evaluation shows that a point is feasible. An indicator may hide noise.
        seems_exact = ~noisy & has_feasible_point
        is_exact = seems_exact & (jnp.all(tests.graded) | (new.status == Status.CONVERGED.value))

        # Under noise the first test is of x0, which the user has probably chosen with caution.
        is_first_test = noisy & (tests.answer.age == 0)
        candidate = select(is_first_test, tests.home, self.inner.recommend(new))
        point = select(old.is_on, own.point, select(seems_exact, new.best.point, candidate))
        return replace(
            self.with_own(new, AuxConstraintsState(replace(tests, exact=is_exact), penalty, point)),
            noise_seen=noisy,
            recommendation=select(is_exact, new.best.point, tests.answer.point),
        )

    def final_status(self, state: State, status: Array) -> Array:
        status = self.inner.final_status(state, status)
        # Evaluations that fail say nothing about these constraints.
        has_values = status != Status.EVALUATIONS_FAILED.value
        return infeasible_if(has_values & (self.own(state).tests.violation > 0), state, status)

    def diagnostics(self, state: State) -> dict[str, Scalar]:
        return self.inner.diagnostics(state) | {"violation": self.own(state).tests.violation}
