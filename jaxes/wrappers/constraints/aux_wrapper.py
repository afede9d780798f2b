"""Finds an answer that meets `aux_constraints`, which only evaluations of the objective can show.

Such constraints may be noisy, so this wrapper interrupts the search with tests, ever more rarely.
Until noise shows, a test only looks for it, and the best feasible point is the answer. From then on
each test is a feasibility test of the recommendation, and only a point that has passed one is the
answer. The losses then get a `NoisyPenalty`, in place of the inner Lagrangian's.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.moving import search_again
from jaxes.core.rounds import Block, EvaluatedRound, Summaries
from jaxes.core.search import replaced, steps
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.wrapper import NoiseEvidence, Wrapper
from jaxes.utils.pytree import PyTree, Scalar, select
from jaxes.wrappers.constraints.aux_state import QUIET_EVALS, AuxConstraintsState
from jaxes.wrappers.constraints.aux_summary import AuxSummary
from jaxes.wrappers.constraints.feasibility_test import FeasibilityTest, Spikes
from jaxes.wrappers.constraints.wrapper import infeasible_if
from jaxes.wrappers.moments import Moments
from jaxes.wrappers.side_rounds import counted_only

_SHORTEST = 8  # A feasibility test, and the search between two tests, take this many evaluations.
# A feasibility test may take this share of the run's age in addition, and the search between two
# tests this share of that.
_SHARE = 0.3
_AIM = 3.0  # The search aims this many standard errors of a test inside, so that most tests pass.
_ENDINGS = Status.CONVERGED, Status.STALLED, Status.FLAT


class AuxConstraints(Wrapper[AuxConstraintsState]):
    """Tests answers for feasibility, and penalises noisy constraints. `Constraints` lies within."""

    name = "aux_constraints"

    @classmethod
    def added_to(cls, state: State, count: int) -> State:
        """Return a new run with `count` such constraints, which no warm point is known to meet."""
        best = replace(state.best, loss=jnp.full_like(state.best.loss, jnp.inf))
        own = AuxConstraintsState.at(state.recommendation, count)
        return cls.with_own(replace(state, best=best), own)

    @classmethod
    def violation(cls, state: State) -> Array:
        """Return the amount by which the run's answer has not been shown to be feasible."""
        own = cls.own(state)
        age = _age(state)
        is_exact = _is_exact(state) & own.is_understood(age)
        return jnp.where(is_exact, 0, own.violation)

    @classmethod
    def is_clearly_infeasible(cls, state: State) -> Array:
        """Return whether even the nearest point is known to violate a constraint."""
        own = cls.own(state)
        age = _age(state)
        is_violated = jnp.any(own.answer.clearly_violated(age)) | (own.answer.violation > 0)
        return is_violated & ~_is_exact(state)

    def round_size(self, state: State) -> Array:
        """A test for noise that has a suspect takes one row there, and one at the best point."""
        own = self.own(state)
        size = self.inner.round_size(state)
        is_short = own.is_on & own.suspect.exists & ~state.noise_seen
        return jnp.where(is_short, jnp.minimum(size, 2), size)

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        own = self.own(state)
        points, draws = self.inner.sample(state, rows)
        tested = state.space.centred(own.test.point)
        of_test = jnp.where(own.repeats_suspect(rows)[:, None], own.suspect.point, tested[None])
        return jnp.where(own.is_on, of_test, points), draws

    def key_groups(self, state: State, rows: Array) -> Array:
        """Each repeat of a test gets its own key, so that they average the noise."""
        return jnp.where(self.own(state).is_on, rows, self.inner.key_groups(state, rows))

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        own = self.own(state)
        penalty, slope_updates = own.penalty.read(state, block)
        summary = AuxSummary.of(state, own, block, slope_updates)
        block = block._replace(penalty=jnp.where(state.noise_seen, penalty, 0))
        losses, summaries = self.inner.read(state, block)
        return losses, summaries | {self.name: summary}

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        own = self.own(state)
        summary = evaluated.summaries[self.name]
        new = self.inner.update(state, evaluated)
        new = select(own.is_on, counted_only(state, new), new)
        new = replace(new, noise_seen=self.inner.noise(new).seen)
        size = jnp.asarray(evaluated.size, state.sign.dtype)
        new = self.with_own(new, replace(own, left=own.left - size))

        tested, searches_again = self._after_test_round(state, new, summary)
        new = select(own.is_on, tested, self._after_search_round(state, new, summary))
        new = self.with_own(new, self.own(new).with_answer_chosen(_age(new)))
        answer = self.recommend(new)
        again = search_again(self.algorithm, new, answer, step=1)
        return replace(select(own.is_on & searches_again, again, new), recommendation=answer)

    def _after_search_round(self, before: State, state: State, summary: AuxSummary) -> State:
        """Learn from the samples of a round, and begin a test if one is due."""
        own = self.own(state)
        age = _age(state)
        penalty = own.penalty.updated(
            summary.moments, summary.slope_updates, _margin(age), _search_length(age)
        )
        lowest_met = jnp.where(summary.met[0] < jnp.inf, summary.met[0], jnp.nan)
        first_met = jnp.where(jnp.isnan(own.first_met), lowest_met, own.first_met)
        own = replace(
            own,
            penalty=select(self.inner.is_polling(before), own.penalty, penalty),
            samples=own.samples.merge(summary.moments),
            highest=jnp.maximum(own.highest, summary.highest),
            suspect=own.suspect.merge(summary.suspect),
            first_met=first_met,
            is_graded=own.is_graded | (summary.met[0] < first_met) | (-summary.met[1] > first_met),
        )

        longest = _longest_step(before, own, summary.highest)
        factor = jnp.where(
            state.noise_seen, jnp.minimum(longest / jnp.max(steps(state.search)), 1), 1
        )
        state = replace(state, search=replaced(state.search, sigma=factor * state.search.sigma))

        # A search that would end gets a last test first.
        ends = jnp.isin(state.status, np.array(_ENDINGS, np.int32))
        begins = ends | (state.running & (own.left <= 0) & ~self.inner.is_polling(state))
        own = select(begins, self._with_test_begun(state, own), own)
        status = jnp.where(ends, Status.RUNNING.value, state.status)
        return replace(self.with_own(state, own), status=status)

    def _with_test_begun(self, state: State, own: AuxConstraintsState) -> AuxConstraintsState:
        """Choose the point and the length of the next test."""
        age = _age(state)
        point = select(_is_exact(state), state.best.point, self.inner.recommend(state))
        tests_start = state.noise_seen & own.wants_test_of_start(age)
        of_samples = Spikes.of(own.samples, own.highest)  # With a suspect, they await its repeat.
        has_suspect = own.suspect.exists & (state.noise_seen | ~jnp.all(own.is_noisy))
        return replace(
            own,
            is_on=jnp.array(True),
            left=jnp.where(state.noise_seen, _test_length(age), 1 + has_suspect),
            test=select(tests_start, own.start, FeasibilityTest.of(point, own.count)),
            tests_start=tests_start,
            retries=jnp.array(False),
            spikes=select(has_suspect, own.spikes, own.spikes.or_worse(of_samples)),
            suspect=select(has_suspect, own.suspect, own.suspect.cleared()),
            ending=state.status,
        )

    def _after_test_round(
        self, before: State, state: State, summary: AuxSummary
    ) -> tuple[State, Array]:
        """Add a round to the test, and conclude the test if it is over.

        The second result says whether the search must start again from the answer.
        """
        age = _age(state)
        state = self._with_test_rows(before, state, summary)
        own = self.own(state)

        # A feasibility test ends early if it clearly fails, or passes by twice the usual margin.
        violated = own.test.clearly_violated(age) & before.noise_seen
        is_decided = jnp.any(violated) | (own.shortfall(own.test, age, strictness=2) == 0)
        is_decided &= before.noise_seen & (own.test.moments.count[0] >= _SHORTEST)
        is_over = is_decided | (own.left <= 0) | (own.test.violation > 0)
        concluded, is_lost = _concluded(own, violated, before.noise_seen, age)

        # Equal samples prove nothing, so a search may end only if each constraint has varied.
        would_end = is_over & (own.ending != Status.RUNNING.value)
        is_settled = (jnp.all(own.is_graded) & (age >= QUIET_EVALS)) | (state.best.loss == jnp.inf)
        may_end = is_settled & ~state.noise_seen
        status = jnp.where(would_end & may_end, own.ending, state.status)
        state = replace(self.with_own(state, select(is_over, concluded, own)), status=status)
        return state, (would_end & ~may_end) | (is_over & is_lost)

    def _with_test_rows(self, before: State, state: State, summary: AuxSummary) -> State:
        """Add a round's rows to the test, and look for noise in them."""
        own = self.own(state)
        test = own.test.with_rows(summary.moments, summary.highest, summary.violation)
        is_of_best = _is_exact(before) & jnp.all(test.point == before.best.point)
        differs = own.suspect.differs_from(summary.repeated) | (test.moments.deviation[1:] > 0)
        differs |= (test.highest == jnp.inf) & (test.moments.count[1:] > 0)
        differs |= is_of_best & (test.highest > 0)  # The best point has met the constraints once.
        shows_noise = jnp.any(differs) | (is_of_best & summary.gap.shows_noise(before))

        # A single evaluation that met the constraints must not pass for a test once noise shows.
        is_kept = before.noise_seen | jnp.any(test.highest > 0) | (test.violation > 0)
        fall = jnp.where(own.suspect.g == own.highest, own.highest - summary.repeated, jnp.nan)
        of_samples = Spikes.of(own.samples, own.highest).after_repeat(fall)
        own = replace(
            own,
            spikes=select(own.suspect.exists, own.spikes.or_worse(of_samples), own.spikes),
            test=select(is_kept, test, FeasibilityTest.of(test.point, own.count)),
            is_noisy=own.is_noisy | differs,
            suspect=own.suspect.cleared(),
        )
        return replace(self.with_own(state, own), noise_seen=state.noise_seen | shows_noise)

    def recommend(self, state: State) -> Array:
        return select(_is_exact(state), state.best.point, self.own(state).answer.point)

    def noise(self, state: State) -> NoiseEvidence:
        return NoiseEvidence(state.noise_seen, sought=True, tests_answer=True)

    def forgotten(self, state: State, point: Array) -> State:
        own = AuxConstraintsState.at(point, self.own(state).count)
        return self.with_own(self.inner.forgotten(state, point), own)

    def final_status(self, state: State, status: Array) -> Array:
        status = self.inner.final_status(state, status)
        # Evaluations that fail say nothing about these constraints.
        has_values = status != Status.EVALUATIONS_FAILED.value
        return infeasible_if(has_values & (self.violation(state) > 0), state, status)

    def diagnostics(self, state: State) -> dict[str, Scalar]:
        return self.inner.diagnostics(state) | {"violation": self.violation(state)}


def _longest_step(before: State, own: AuxConstraintsState, highest: Array) -> Array:
    """Return the longest step that the search may take under noise, which is at least sigma0.

    Args:
        before: The run before the round.
        own: The wrapper's variables after it.
        highest: The highest value of each constraint in the round.
    """
    # Where all samples violate a chance constraint, nothing shows the way back. So a round that has
    # crossed the boundary may not lengthen the steps.
    has_crossed = jnp.any((highest > 0) & (own.first_met <= 0))
    longest = jnp.where(has_crossed, jnp.max(steps(before.search)), jnp.inf)

    # On a linear problem the steps can outgrow the penalty, which lags behind them. Once tests have
    # found both sides of the boundary, the way from x0 to the answer bounds the steps.
    knows_both_sides = own.knows_way_back & (own.outside.moments.count[0] > 0)
    way = jnp.max(abs(own.answer.point - own.start.point))
    longest = jnp.where(knows_both_sides, jnp.minimum(longest, way), longest)
    return jnp.maximum(longest, before.space.sigma0)


def _concluded(
    own: AuxConstraintsState, violated: Array, under_noise: Array, age: Array
) -> tuple[AuxConstraintsState, Array]:
    """Learn from a test that is over, and choose what follows it.

    Args:
        own: The wrapper's variables, with the finished test.
        violated: Which constraints that test found clearly violated.
        under_noise: Whether it was a feasibility test, and no test for noise.
        age: The run's age.

    Returns:
        The new variables, and whether the search is lost. That means that its recommendation has
        clearly failed twice in a row, although the answer seems feasible, and that its samples do
        not show the way back.
    """
    test = own.test
    is_of_search = under_noise & ~own.tests_start & ~own.retries
    lost = violated & own.failed_last & is_of_search & own.knows_way_back
    penalty = own.penalty.calibrated(test.moments, own.samples).raised(lost)
    searches = replace(
        own.with_test_filed(age),
        is_on=jnp.array(False),
        left=_search_length(age),
        failed_last=jnp.where(is_of_search, violated & ~lost, own.failed_last),
        samples=Moments.none(1 + own.count, age.dtype),
        highest=jnp.full_like(own.highest, -jnp.inf),
        spikes=own.spikes.merge(test, age),
        outside=select(jnp.any(violated), test, own.outside),
        penalty=select(is_of_search, penalty, own.penalty),
    )

    # If the recommendation fails, a point between it and the answer is tested too. If it passes
    # early, there is room further out, so the latest point that has clearly failed stands in.
    has_failed = own.shortfall(test, age) > 0
    far = select(has_failed, test, own.outside)
    margin = _margin(age) + _margin(age) ** 2  # The square allows for spikes, as a test does.
    share = own.answer.share_towards(far, margin, own.is_noisy)
    is_promising = (far.cautious_loss < own.answer.cautious_loss) & (share > 0) & (share < 1)
    is_promising &= has_failed | (own.left > 0)
    between = own.answer.point + share * (far.point - own.answer.point)
    retries = replace(
        searches,
        is_on=jnp.array(True),
        retries=jnp.array(True),
        left=_test_length(age),
        test=FeasibilityTest.of(between, own.count),
        ending=jnp.int32(Status.RUNNING.value),
    )
    may_retry = is_of_search | (own.retries & jnp.any(violated))
    is_blind = ~own.is_graded | (own.samples.mean[1:] > own.samples.deviation[1:])
    own = select(may_retry & own.knows_way_back & is_promising, retries, searches)
    return own, jnp.any(lost & is_blind)


def _age(state: State) -> Array:
    return jnp.asarray(jnp.maximum(state.num_evals, 1), state.sign.dtype)


def _is_exact(state: State) -> Array:
    """Return whether the best point is the answer: it is feasible, and no noise has shown."""
    return ~state.noise_seen & (state.best.loss < jnp.inf)


def _margin(age: Array) -> Array:
    """Return by how many standard deviations of g a point should lie inside, to pass a test."""
    return _AIM / jnp.sqrt(_test_length(age))


def _test_length(age: Array) -> Array:
    """Return how many evaluations a feasibility test may take."""
    return _SHORTEST + _SHARE * age


def _search_length(age: Array) -> Array:
    """Return how many evaluations the search takes between two tests."""
    return _SHORTEST + _SHARE**2 * age
