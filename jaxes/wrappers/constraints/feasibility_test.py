"""Finds an answer that meets `aux_constraints`, which only evaluations can show.

The search is interrupted, ever more rarely, by a *feasibility test*, which evaluates the strategy's
recommendation many times. A test shows whether there is noise, whether the point is feasible, and
how far the constraints g there lie from their mean over the search's samples, which are spread more
widely. Until noise shows, a test repeats the run's best point instead.

The rules are jaxes's own, and docs/side-results.md describes them. A *deviation* is the standard
deviation of one evaluation, and an *age* is a number of evaluations that the run has made.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.constraints.moments import Moments

TOLERANCE = 0.05  # An answer may be infeasible by this share of a deviation.
_CONFIDENCE = 1.645  # A one-sided 95% bound lies this many standard errors above the mean.
_AIM = 1.9  # The search aims this many standard errors inside, so that most tests pass.
_WIDEST_MARGIN = 0.4  # The search never aims more than this many deviations inside.
_DECIDED = 2.5  # A test ends early once g is this many standard errors from 0.
_SHORTEST = 8  # A test, and the search between two tests, take at least this many evaluations.
_SPACING = 0.06  # The search between two tests also takes this share of the run's age.
_LENGTH = 0.24  # Under noise, a test may take this share of the run's age.
_OFFSET_RATE = 0.7  # The latest test has this weight in the offsets.
# An answer may have had luck. Once the run is this many times as old as it was then, the answer
# yields to a new one that lies on the boundary.
_EXPIRY = 3.0
_RARE = 10.0  # A test of up to this many repeats may have missed all of the samples' variance.
_APART = 1e-5  # Two levels of g that differ by less than this share may differ by rounding alone.
_STRIKES = 2.0  # The search is lost after this many tests in a row that clearly fail.


@frozen
class Answer:
    """A point that has been tested, and what its test found.

    Attributes:
        point: The point, in the strategy's coordinates.
        loss: Its mean loss in the test.
        error: The variance of that mean.
        violation: The amount by which the test failed to show that the point is feasible.
        age: The run's age at the end of the test, or 0 if there has been no test.
    """

    point: Array
    loss: Array
    error: Array
    violation: Array
    age: Array

    def is_better(self, old: "Answer", on_boundary: Array) -> Array:
        """Return whether this answer should replace an `old` one.

        The smaller violation wins. Between equals, the later point is likely the better one, unless
        its test shows a clearly higher loss. Even then it replaces an expired answer if it is
        `on_boundary`, which means that it is not clearly inside some noisy constraint.
        """
        slack = _CONFIDENCE * jnp.sqrt(self.error + old.error)
        wins_tie = (self.loss <= old.loss + slack) | (on_boundary & (self.age > _EXPIRY * old.age))
        return (self.violation < old.violation) | ((self.violation == old.violation) & wins_tie)


@frozen
class FeasibilityTests:
    """The feasibility test that is on, if one is, and what the earlier tests have found.

    Attributes:
        check: The moments of the repeats in the test that is on. Column 0 is the loss, and the
            others are g.
        samples: The same moments of the search's samples since the last test.
        left: The evaluations until the test ends or, between tests, until the next one begins.
        is_on: Whether the next round belongs to a test.
        unbounded: Whether the test that is on has met a g of +inf.
        offsets: How far g at the recommendation lies above its mean over the samples.
        noise: The deviation of g in the last test, or +inf before the first.
        levels: The mean of g in the last test in which all those means were ≤ 0, or NaN if there
            has been no such test.
        graded: Which constraints have had several such levels. An indicator has only one where it
            is met.
        strikes: For each constraint, the number of tests in a row that clearly failed on it.
        home: The point to which a lost search returns. It is x0 at first, and under noise the point
            at which `levels` were measured.
        answer: The best point that has been tested.
        exact: Whether there is no noise, so that the run's best point is the answer instead.
    """

    check: Moments
    samples: Moments
    left: Array
    is_on: Array
    unbounded: Array
    offsets: Array
    noise: Array
    levels: Array
    graded: Array
    strikes: Array
    home: Array
    answer: Answer
    exact: Array

    @staticmethod
    def none(point: Array, count: int) -> "FeasibilityTests":
        """Return the state before any test, for `count` constraints and a run from `point`."""
        empty = Moments.none(1 + count, point.dtype)
        zero = jnp.zeros((), point.dtype)
        zeros = empty.mean[1:]
        false = jnp.array(False)
        untested = Answer(
            point, loss=zero + jnp.inf, error=zero, violation=zero + jnp.inf, age=zero
        )
        return FeasibilityTests(
            check=empty,
            samples=empty,
            left=zero,
            is_on=false,
            unbounded=false,
            offsets=zeros,
            noise=zeros + jnp.inf,
            levels=zeros + jnp.nan,
            graded=zeros > 0,
            strikes=zeros,
            home=point,
            answer=untested,
            exact=false,
        )

    @property
    def count(self) -> int:
        """The number of values that the user's `aux_constraints` return."""
        return self.offsets.shape[-1]

    @property
    def violation(self) -> Array:
        """The amount by which the run's answer has not been shown to be feasible."""
        return jnp.where(self.exact, 0, self.answer.violation)

    @property
    def lost(self) -> Array:
        """Which constraints the search has left so far behind that it finds no way back.

        None counts as lost until some test has found a point that seemed feasible.
        """
        return (self.strikes >= _STRIKES) & ~jnp.isnan(self.levels)

    def shows_noise(self, was_feasible: Array) -> Array:
        """Return whether the repeats differ, or violate g at a point that once `was_feasible`."""
        refuted = jnp.any(self.check.mean[1:] > 0) | self.unbounded
        return jnp.any(self.check.deviation > 0) | (was_feasible & refuted)

    def doubted(self) -> "FeasibilityTests":
        """Forget all tests, because their few repeats prove nothing once noise has shown.

        The answer keeps its point but counts as untested, and the next test is of x0.
        """
        fresh = FeasibilityTests.none(self.home, self.count)
        return replace(fresh, answer=replace(fresh.answer, point=self.answer.point))

    def searched(
        self, samples: Moments, size: Array, age: Array, noisy: Array, may_begin: Array
    ) -> "FeasibilityTests":
        """Count a round of the search, and begin a test if one is due.

        Args:
            samples: The moments of the round's losses and constraints.
            size: The number of its evaluations.
            age: The run's age after the round.
            noisy: Whether noise has shown. Tests are short until then.
            may_begin: Whether the next round is free for a test.
        """
        left = self.left - size
        begins = (left <= 0) & may_begin
        length = jnp.where(noisy, _test_length(age), _SHORTEST)
        left = jnp.where(begins, length, left)
        strikes = jnp.where(self.lost, 0, self.strikes)  # A lost search has been sent home by now.
        samples = self.samples.merge(samples)
        return replace(self, samples=samples, left=left, is_on=begins, strikes=strikes)

    def repeated(self, repeats: Moments, unbounded: Array, size: Array) -> "FeasibilityTests":
        """Count a round of a test, and switch the test off if it is decided or has run its length.

        A test is decided when one constraint is clearly violated, or when all are clearly met.

        Args:
            repeats: The moments of the round's losses and constraints.
            unbounded: Whether a constraint was +inf in the round.
            size: The number of its evaluations.
        """
        new = replace(self, check=self.check.merge(repeats), unbounded=self.unbounded | unbounded)
        g = new.check.mean[1:]
        doubt = _DECIDED * new._standard_errors
        decided = (jnp.any(g > doubt) | jnp.all(g < -doubt)) & (new.check.count[0] >= _SHORTEST)
        return replace(new, left=self.left - size, is_on=(self.left > size) & ~decided)

    def ended(self, point: Array, violation: Array, noisy: Array, age: Array) -> "FeasibilityTests":
        """Draw the conclusions from a test that is over, and schedule the next one.

        The point passes if an upper confidence bound on the mean of each constraint lies within the
        tolerance. Without noise, the mean itself must be ≤ 0.

        Args:
            point: The point that was tested.
            violation: Its violation of the user's other `constraints`.
            noisy: Whether noise has shown.
            age: The run's age after the test.
        """
        test = self.check
        g = self.check.mean[1:]
        empty = Moments.none(1 + self.count, point.dtype)
        excess = g + jnp.where(
            noisy, _CONFIDENCE * self._standard_errors - TOLERANCE * test.deviation[1:], 0
        )
        known = jnp.all(test.count > 0) & ~self.unbounded
        violation = jnp.where(known, violation + jnp.sum(jnp.maximum(excess, 0)), jnp.inf)
        on_boundary = jnp.any((g >= -_DECIDED * self._standard_errors) & (test.deviation[1:] > 0))
        inside = known & jnp.all(g <= 0)
        error = test.variance[0] / jnp.maximum(test.count[0], 1)
        tested = Answer(point, loss=test.mean[0], error=error, violation=violation, age=age)
        gaps = jnp.where(test.count * self.samples.count > 0, test.mean - self.samples.mean, 0)
        return replace(
            self,
            check=empty,
            samples=empty,
            left=_SPACING * age + _SHORTEST,
            unbounded=jnp.array(False),
            offsets=self.offsets + _OFFSET_RATE * (gaps[1:] - self.offsets),
            noise=jnp.sqrt(self._variance),
            levels=jnp.where(inside, g, self.levels),
            home=jnp.where(inside & noisy, point, self.home),
            graded=self.graded | (inside & (abs(g - self.levels) > _APART * abs(g))),
            strikes=jnp.where(noisy & (g > _DECIDED * self._standard_errors), self.strikes + 1, 0),
            answer=select(tested.is_better(self.answer, on_boundary), tested, self.answer),
        )

    @property
    def _variance(self) -> Array:
        """The variance of g at the tested point.

        A short test may have missed a rare event that the samples have met. So a share of the
        samples' variance, which falls as the test goes on, serves as a lower bound.
        """
        missed = self.samples.variance * jnp.minimum(_RARE / jnp.maximum(self.check.count, 1), 1)
        return jnp.maximum(self.check.variance, missed)[1:]

    @property
    def _standard_errors(self) -> Array:
        """The standard error of the mean of each constraint in the test."""
        return jnp.sqrt(self._variance / jnp.maximum(self.check.count[1:], 1))


def _test_length(age: Array) -> Array:
    """Return how many evaluations a test may take under noise."""
    return jnp.maximum(_LENGTH * age, _SHORTEST)


def margin(age: Array) -> Array:
    """Return how many deviations of g the search should keep inside, to pass a test at this age."""
    return jnp.clip(_AIM / jnp.sqrt(_test_length(age)) - TOLERANCE, 0, _WIDEST_MARGIN)
