"""Finds an answer that meets `aux_constraints`, which only evaluations can show.

Ever more rarely, a *check* repeats the strategy's recommendation. That shows whether there is
noise, whether the point is feasible, and how far g there lies from its mean over the wider samples.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import frozen, select
from jaxes.layers.constraints.moments import Moments

TOLERANCE = 0.05  # of one evaluation's deviation, by which an answer may be infeasible
_CONFIDENCE = 1.645  # standard errors: 95%, one-sided
_AIM = 2.2  # standard errors inside, so that most checks pass
_WIDEST_MARGIN = 0.35  # deviations
_DECIDED = 2.5  # standard errors, at which a check ends early
_SHORTEST = 8  # evaluations
_SPACING = 0.07  # of the run's evaluations, that the search takes between two checks
_LENGTH = 0.16  # likewise, that a check takes under noise
_OFFSET_RATE = 0.7  # the weight of the latest check in the offsets
_LOST = 3.5  # deviations outside, from which the search goes back to the answer


@frozen
class Answer:
    point: Array
    loss: Array  # the mean of its check
    error: Array  # the variance of that mean
    violation: Array  # by which the check failed to show that it is feasible

    def is_better(self, old: "Answer") -> Array:
        """A later point is likely the better one, unless its check says otherwise."""
        slack = _CONFIDENCE * jnp.sqrt(self.error + old.error)
        level = (self.violation == old.violation) & (self.loss <= old.loss + slack)
        return (self.violation < old.violation) | level


@frozen
class Checks:
    check: Moments  # of f and g in the one that is on
    samples: Moments  # since the last
    left: Array  # the evaluations until the search or the check ends
    is_on: Array
    offsets: Array  # of g at the recommendation, from its mean over the samples
    answer: Answer
    exact: Array  # no noise has shown, so the run's best point is the answer instead

    @staticmethod
    def none(point: Array, count: int) -> "Checks":
        none, zero = Moments.none(1 + count, point.dtype), jnp.zeros((), point.dtype)
        answer = Answer(point, zero + jnp.inf, zero, zero + jnp.inf)
        return Checks(none, none, zero, jnp.array(False), none.mean[1:], answer, jnp.array(False))

    @property
    def count(self) -> int:
        return self.offsets.shape[-1]

    @property
    def violation(self) -> Array:
        return jnp.where(self.exact, 0, self.answer.violation)

    @property
    def shows_noise(self) -> Array:
        return jnp.any(self.check.deviation > 0)

    @property
    def is_lost(self) -> Array:
        """Whether the search has left feasible ground so far that it may not see the way back."""
        far = self.check.mean[1:] > _LOST * self.check.deviation[1:]
        return jnp.any(far & (self.samples.mean[1:] > 0)) & (self.answer.violation == 0)

    def searched(
        self, samples: Moments, size: Array, age: Array, noisy: Array, may: Array
    ) -> "Checks":
        """After a round of the search. A check begins if it is due, and `may`."""
        left = self.left - size
        begins, length = (left <= 0) & may, jnp.where(noisy, _length(age), _SHORTEST)
        left = jnp.where(begins, length, left)
        return replace(self, samples=self.samples.merge(samples), left=left, is_on=begins)

    def repeated(self, repeats: Moments, size: Array) -> "Checks":
        new = replace(self, check=self.check.merge(repeats), left=self.left - size)
        g, error = new.check.mean[1:], _DECIDED * new._errors
        decided = (jnp.any(g > error) | jnp.all(g < -error)) & (new.check.count[0] >= _SHORTEST)
        return replace(new, is_on=(new.left > 0) & ~decided)

    def ended(self, point: Array, violation: Array, age: Array) -> "Checks":
        """The check of `point`, which has this `violation` of the other constraints."""
        check, none = self.check, Moments.none(1 + self.count, point.dtype)
        bounds = check.mean[1:] + _CONFIDENCE * self._errors - TOLERANCE * check.deviation[1:]
        violation += jnp.sum(jnp.maximum(bounds, 0))
        violation = jnp.where(jnp.all(check.count > 0), violation, jnp.inf)
        found = Answer(
            point, check.mean[0], check.variance[0] / jnp.maximum(check.count[0], 1), violation
        )
        gaps = jnp.where(check.count * self.samples.count > 0, check.mean - self.samples.mean, 0)
        offsets = self.offsets + _OFFSET_RATE * (gaps[1:] - self.offsets)
        answer = select(found.is_better(self.answer), found, self.answer)
        return Checks(
            none, none, _SPACING * age + _SHORTEST, self.is_on, offsets, answer, self.exact
        )

    @property
    def _errors(self) -> Array:
        """Of g in the check. It may have missed a rare event that the samples have met."""
        variance = jnp.maximum(self.check.variance, self.samples.variance)
        return jnp.sqrt(variance / jnp.maximum(self.check.count, 1))[1:]


def _length(age: Array) -> Array:
    return jnp.maximum(_LENGTH * age, _SHORTEST)


def margin(age: Array) -> Array:
    """In deviations of g."""
    return jnp.clip(_AIM / jnp.sqrt(_length(age)) - TOLERANCE, 0, _WIDEST_MARGIN)
