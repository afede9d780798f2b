"""The variables of the `AuxConstraints` wrapper, and the answer that they support.

An *age* is a number of evaluations that the run has made.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.constraints.feasibility_test import FeasibilityTest, Spikes
from jaxes.wrappers.constraints.noise_test import Suspect
from jaxes.wrappers.constraints.noisy_penalty import NoisyPenalty
from jaxes.wrappers.moments import Moments

_KEPT = 3  # This many tests that passed are kept, since the growing age may revoke a narrow pass.
# A constraint that has always had one value may hide a rare event. It counts as free of noise only
# from this age on, by which an event with a chance of 1% has shown in 95% of the runs.
QUIET_EVALS = 300


@frozen
class AuxConstraintsState:
    """The schedule of the tests, their findings, and the penalty under noise.

    Attributes:
        is_on: Whether the next round belongs to a test. Until noise shows, a test only repeats the
            suspect and the best point.
        left: The evaluations until the test ends or, between tests, until the next one begins.
        test: The feasibility test that is on, or else the last one.
        tests_start: Whether that test is of x0.
        retries: Whether that test is of a point on the way back from one that has failed.
        start: The test of x0, which goes on whenever x0 might be the better answer.
        passed: The latest tests that passed, along a leading axis and with the newest first.
        nearest: The test that came nearest to passing.
        outside: The latest test that has clearly failed.
        answer: The test of the point that is the answer under noise.
        violation: The least amount by which any kept test fails.
        failed_last: Which constraints the last test found clearly violated.
        samples: The moments of the search's samples since the last test.
        highest: The highest value of each constraint among those samples.
        spikes: The rare, large values of each constraint that other points have shown.
        suspect: The sample that the next test repeats first.
        is_noisy: Which constraints have shown noise.
        first_met: The first value ≤ 0 that each constraint had, or NaN.
        is_graded: Which constraints have had another such value. An indicator never has.
        ending: The status with which the search has ended, while a last test looks for noise.
        penalty: The penalty that steers the search under noise.
    """

    is_on: Array
    left: Array
    test: FeasibilityTest
    tests_start: Array
    retries: Array
    start: FeasibilityTest
    passed: FeasibilityTest
    nearest: FeasibilityTest
    outside: FeasibilityTest
    answer: FeasibilityTest
    violation: Array
    failed_last: Array
    samples: Moments
    highest: Array
    spikes: Spikes
    suspect: Suspect
    is_noisy: Array
    first_met: Array
    is_graded: Array
    ending: Array
    penalty: NoisyPenalty

    @staticmethod
    def at(x0: Array, count: int) -> "AuxConstraintsState":
        """Return the variables of a new run from `x0`, which has `count` such constraints."""
        zero = jnp.zeros((), x0.dtype)
        zeros = jnp.zeros(count, x0.dtype)
        untested = FeasibilityTest.of(x0, count)
        return AuxConstraintsState(
            is_on=jnp.array(False),
            left=zero,
            test=untested,
            tests_start=jnp.array(False),
            retries=jnp.array(False),
            start=untested,
            passed=jax.tree.map(lambda leaf: jnp.stack([leaf] * _KEPT), untested),
            nearest=untested,
            outside=untested,
            answer=untested,
            violation=zero + jnp.inf,
            failed_last=zeros > 0,
            samples=untested.moments,
            highest=untested.highest,
            spikes=Spikes(height=zeros, spacing=zeros),
            suspect=Suspect(x0, zeros, zero - 1),
            is_noisy=zeros > 0,
            first_met=zeros + jnp.nan,
            is_graded=zeros > 0,
            ending=jnp.int32(0),
            penalty=NoisyPenalty.none(count, x0),
        )

    @property
    def count(self) -> int:
        """The number of values that the user's `aux_constraints` return."""
        return self.highest.shape[-1]

    @property
    def knows_way_back(self) -> Array:
        """Whether the answer has been tested, and seems to be feasible."""
        return jnp.all(self.answer.g <= 0) & (self.answer.moments.count[0] > 0)

    def is_understood(self, age: Array) -> Array:
        """Return whether each constraint has shown either the size of its noise, or no noise."""
        is_known = jnp.where(self.is_noisy, self.spikes.height > 0, self.is_graded)
        return jnp.all(is_known) | (age >= QUIET_EVALS)

    def repeats_suspect(self, rows: Array) -> Array:
        """Mark the row that evaluates the suspect again, which is the first of a test."""
        return self.is_on & self.suspect.exists & (rows == 0)

    def wants_test_of_start(self, age: Array) -> Array:
        """Every other test is of x0, while that is undecided and might be the answer."""
        start = self.start
        is_infeasible = jnp.any(start.clearly_violated(age)) | (start.violation > 0)
        is_undecided = (self.shortfall(start, age) > 0) & ~is_infeasible
        is_needed = (self.violation > 0) | ~(start.cautious_loss >= self.answer.cautious_loss)
        return is_undecided & is_needed & ~self.tests_start

    def shortfall(self, test: FeasibilityTest, age: Array, strictness: float = 1) -> Array:
        """Return by how much `test` fails now. A constraint without noise needs no margin."""
        spikes = replace(self.spikes, height=jnp.where(self.is_noisy, self.spikes.height, 0))
        return test.shortfall(spikes, age, strictness)

    def with_answer_chosen(self, age: Array) -> "AuxConstraintsState":
        """Judge the kept tests at this age, and choose the answer under noise among them.

        That is the best point that passes or, if none does, the nearest one.
        """

        def joined(test: Array, passed: Array, start: Array, nearest: Array) -> Array:
            return jnp.concatenate([test[None], passed, start[None], nearest[None]])

        tests = jax.tree.map(joined, self.test, self.passed, self.start, self.nearest)
        shortfalls = self.shortfall(tests, age)
        index = jnp.where(jnp.min(tests.distance) < jnp.inf, jnp.argmin(tests.distance), -1)
        best = jnp.argmin(jnp.where(shortfalls == 0, tests.cautious_loss, jnp.inf))
        index = jnp.where(jnp.min(shortfalls) == 0, best, index)
        shortfall = jnp.where(self.is_understood(age), jnp.min(shortfalls), jnp.inf)
        return replace(
            self, answer=jax.tree.map(lambda leaf: leaf[index], tests), violation=shortfall
        )

    def with_test_filed(self, age: Array) -> "AuxConstraintsState":
        """Keep the test that has just ended, if it is the answer or came nearer than any before."""
        shortfall = self.shortfall(self.test, age)

        def pushed(newest: Array, older: Array) -> Array:
            return jnp.concatenate([newest[None], older[:-1]])

        passed = jax.tree.map(pushed, self.test, self.passed)
        is_best = (self.violation > 0) | (self.test.cautious_loss <= self.answer.cautious_loss)
        is_nearer = self.test.distance <= self.nearest.distance
        return replace(
            self,
            start=select(self.tests_start, self.test, self.start),
            passed=select((shortfall == 0) & is_best & ~self.tests_start, passed, self.passed),
            nearest=select(is_nearer, self.test, self.nearest),
        )
