"""Finds an answer that meets `aux_constraints`, which only evaluations can show.

Ever more rarely, a *check* repeats the strategy's recommendation. That shows whether there is
noise, whether the point is feasible, and how far g there lies from its mean over the wider samples.
Until noise shows, it repeats the best point instead.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.constraints.moments import Moments

TOLERANCE = 0.05  # of one evaluation's deviation, by which an answer may be infeasible
_CONFIDENCE = 1.645  # standard errors: 95%, one-sided
_AIM = 1.9  # standard errors inside, so that most checks pass
_WIDEST_MARGIN = 0.4  # deviations
_DECIDED = 2.5  # standard errors, at which a check ends early
_SHORTEST = 8  # evaluations
_SPACING = 0.06  # of the run's evaluations, that the search takes between two checks
_LENGTH = 0.24  # likewise, that a check takes under noise
_OFFSET_RATE = 0.7  # the weight of the latest check in the offsets
_EXPIRY = 3.0  # times its age, when an answer, which may have had luck, yields to one at a limit
_RARE = 10.0  # the repeats up to which a check may lack all of the samples' variance
_APART = 1e-5  # the share by which two levels must differ, lest rounding has parted them
_STRIKES = 2.0  # checks in a row that clearly fail, after which the search is lost


@frozen
class Answer:
    point: Array
    loss: Array  # the mean of its check
    error: Array  # the variance of that mean
    violation: Array  # by which the check failed to show that it is feasible
    age: Array  # the run's evaluations then

    def is_better(self, old: "Answer", binds: Array) -> Array:
        """A later point is likely the better one, unless its check says otherwise."""
        slack = _CONFIDENCE * jnp.sqrt(self.error + old.error)
        serves = (self.loss <= old.loss + slack) | (binds & (self.age > _EXPIRY * old.age))
        return (self.violation < old.violation) | ((self.violation == old.violation) & serves)


@frozen
class FeasibilityTests:
    check: Moments  # of f and g in the one that is on
    samples: Moments  # since the last
    left: Array  # the evaluations until the search or the check ends
    is_on: Array
    unbounded: Array  # it has met a g of +inf
    offsets: Array  # of g at the recommendation, from its mean over the samples
    noise: Array  # the deviation of g in the last check
    levels: Array  # g in the last that it did not violate; NaN if there is none
    graded: Array  # which have had several levels, unlike an indicator where it is met
    strikes: Array  # for each constraint
    home: Array  # under noise the point of that one, and at first x0
    answer: Answer
    exact: Array  # there is no noise, so the run's best point is the answer instead

    @staticmethod
    def none(point: Array, count: int) -> "FeasibilityTests":
        none, zero = Moments.none(1 + count, point.dtype), jnp.zeros((), point.dtype)
        answer, no = Answer(point, zero + jnp.inf, zero, zero + jnp.inf, zero), jnp.array(False)
        zeros = none.mean[1:]
        past = zeros, zeros + jnp.inf, zeros + jnp.nan, zeros > 0, zeros, point
        return FeasibilityTests(none, none, zero, no, no, *past, answer, no)

    @property
    def count(self) -> int:
        return self.offsets.shape[-1]

    @property
    def violation(self) -> Array:
        return jnp.where(self.exact, 0, self.answer.violation)

    @property
    def lost(self) -> Array:
        """The constraints that the search has left so far behind that it finds no way back."""
        return (self.strikes >= _STRIKES) & ~jnp.isnan(self.levels)

    def shows_noise(self, was_feasible: Array) -> Array:
        refuted = jnp.any(self.check.mean[1:] > 0) | self.unbounded
        return jnp.any(self.check.deviation > 0) | (was_feasible & refuted)

    def doubted(self) -> "FeasibilityTests":
        """Once noise shows, the few repeats so far prove nothing. The next check is of x0."""
        fresh = FeasibilityTests.none(self.home, self.count)
        return replace(fresh, answer=replace(fresh.answer, point=self.answer.point))

    def searched(
        self, samples: Moments, size: Array, age: Array, noisy: Array, may: Array
    ) -> "FeasibilityTests":
        """After a round of the search. A check begins if it is due, and `may`."""
        left = self.left - size
        begins, length = (left <= 0) & may, jnp.where(noisy, _length(age), _SHORTEST)
        left, strikes = jnp.where(begins, length, left), jnp.where(self.lost, 0, self.strikes)
        samples = self.samples.merge(samples)
        return replace(self, samples=samples, left=left, is_on=begins, strikes=strikes)

    def repeated(self, repeats: Moments, unbounded: Array, size: Array) -> "FeasibilityTests":
        new = replace(self, check=self.check.merge(repeats), unbounded=self.unbounded | unbounded)
        g, error = new.check.mean[1:], _DECIDED * new._errors
        decided = (jnp.any(g > error) | jnp.all(g < -error)) & (new.check.count[0] >= _SHORTEST)
        return replace(new, left=self.left - size, is_on=(self.left > size) & ~decided)

    def ended(self, point: Array, violation: Array, noisy: Array, age: Array) -> "FeasibilityTests":
        """The check of `point`, which has this `violation` of the other constraints."""
        check, g, none = self.check, self.check.mean[1:], Moments.none(1 + self.count, point.dtype)
        bounds = g + jnp.where(
            noisy, _CONFIDENCE * self._errors - TOLERANCE * check.deviation[1:], 0
        )
        known = jnp.all(check.count > 0) & ~self.unbounded
        violation = jnp.where(known, violation + jnp.sum(jnp.maximum(bounds, 0)), jnp.inf)
        binds = jnp.any((g >= -_DECIDED * self._errors) & (check.deviation[1:] > 0))
        inside = known & jnp.all(g <= 0)
        error = check.variance[0] / jnp.maximum(check.count[0], 1)
        found = Answer(point, check.mean[0], error, violation, age)
        gaps = jnp.where(check.count * self.samples.count > 0, check.mean - self.samples.mean, 0)
        return replace(
            self,
            check=none,
            samples=none,
            left=_SPACING * age + _SHORTEST,
            unbounded=jnp.array(False),
            offsets=self.offsets + _OFFSET_RATE * (gaps[1:] - self.offsets),
            noise=jnp.sqrt(self._variance),
            levels=jnp.where(inside, g, self.levels),
            home=jnp.where(inside & noisy, point, self.home),
            graded=self.graded | (inside & (abs(g - self.levels) > _APART * abs(g))),
            strikes=jnp.where(noisy & (g > _DECIDED * self._errors), self.strikes + 1, 0),
            answer=select(found.is_better(self.answer, binds), found, self.answer),
        )

    @property
    def _variance(self) -> Array:
        """Of g in the check. A short one may have missed a rare event that the samples have met."""
        missed = self.samples.variance * jnp.minimum(_RARE / jnp.maximum(self.check.count, 1), 1)
        return jnp.maximum(self.check.variance, missed)[1:]

    @property
    def _errors(self) -> Array:
        return jnp.sqrt(self._variance / jnp.maximum(self.check.count[1:], 1))


def _length(age: Array) -> Array:
    return jnp.maximum(_LENGTH * age, _SHORTEST)


def margin(age: Array) -> Array:
    """In deviations of g."""
    return jnp.clip(_AIM / jnp.sqrt(_length(age)) - TOLERANCE, 0, _WIDEST_MARGIN)
