"""The variables of the final check, and the evaluations that it may spend."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import Scalar, frozen
from jaxes.wrappers.final_check.comparison import Comparison

_ONE_IN = 20  # The checks of a run take at most one in so many of its evaluations,
_MOST = 1024  # and one check takes at most this many.
_LEAST = 3  # But there is always room to evaluate each contender once.
# Once a check is known to be short, only this many evaluations are kept back for the last one. The
# numbers leave room for earlier checks, so that a resumed run can mostly search as far as another.
_KEPT_WITHOUT_NOISE = 16
_KEPT_IF_FAR_AHEAD = 48


class Phase(enum.IntEnum):
    """Where a run stands with its check. The values from `CHECKED` on say what a check has found.

    Attributes:
        SEARCHING: The search has taken a round since the last check.
        TESTING_TARGET: A check is on, because an evaluation has reached the target.
        ENDING: A check is on, because the search has ended or its budget is spent.
        CHECKED: A check has decided the answer, and the search has taken no round since.
        KEPT_START: The same, and x0 has won the race.
    """

    SEARCHING = 0
    TESTING_TARGET = 1
    ENDING = 2
    CHECKED = 3
    KEPT_START = 4


@frozen
class Check:
    """The variables that only a check changes.

    Attributes:
        comparison: The evaluations of the check that is on, or else of the last one.
        size: The most rows of its next round, or 0 if no check is on.
        ending: The search's own status, which the run takes back afterwards.
        age: The evaluations that the search had made when the check began.
        retreat: The share of the way to the best point by which the recommendation has been moved,
            because the objective failed there.
        bound: The loss that the answer was shown to reach.
        far_ahead: Whether the recommendation has clearly won the race.
        spent: The rounds, the evaluations and the failures of all checks of the run.
    """

    comparison: Comparison
    size: Array
    ending: Array
    age: Array
    retreat: Array
    bound: Array
    far_ahead: Array
    spent: Array

    @staticmethod
    def none(dtype: jnp.dtype) -> "Check":
        """Return the variables of a run that has made no check."""
        return Check(
            comparison=Comparison.none(dtype),
            size=jnp.int32(0),
            ending=jnp.int32(0),
            age=jnp.uint32(0),
            retreat=jnp.zeros((), dtype),
            bound=jnp.array(jnp.inf, dtype),
            far_ahead=jnp.array(False),
            spent=jnp.zeros(3, jnp.uint32),
        )

    @property
    def num_evals(self) -> Array:
        """The evaluations of all checks of the run."""
        return self.spent[..., 1]


@frozen
class FinalCheckState:
    """What the final check knows of a run.

    Attributes:
        start: x0, in the strategy's coordinates.
        phase: A `Phase`, as int32.
        check: The check that is on, or else the last one.
        noise_seen: Whether the search or a check has found noise.
        noise_sought: Whether either has repeated a point in order to find it.
        best_is_tied: Whether a later round has had the best loss again, as discrete noise would.
    """

    start: Array
    phase: Array
    check: Check
    noise_seen: Array
    noise_sought: Array
    best_is_tied: Array

    @staticmethod
    def at(start: Array) -> "FinalCheckState":
        """Return the variables of a run from `start` that has made no check."""
        false = jnp.array(False)
        phase = jnp.int32(Phase.SEARCHING.value)
        return FinalCheckState(start, phase, Check.none(start.dtype), false, false, false)

    @property
    def is_on(self) -> Array:
        """Whether the next round belongs to a check."""
        return self.check.size > 0

    @property
    def is_last(self) -> Array:
        """Whether a check is on because the run is about to end."""
        return self.phase == Phase.ENDING.value

    @property
    def is_checked(self) -> Array:
        """Whether the run's answer has been checked since the search's last round."""
        return self.phase >= Phase.CHECKED.value

    @property
    def seems_exact(self) -> Array:
        """Whether points have been repeated, and have always given the same values."""
        return self.noise_sought & ~self.noise_seen

    def reserve(self, max_evals: Array, size: Array) -> Array:
        """Return how many evaluations a round of `size` rows must leave for the checks."""
        full = allowance(max_evals)
        is_recent = self.check.age + 2 * full >= max_evals
        kept = jnp.where(self.check.far_ahead & is_recent, _KEPT_IF_FAR_AHEAD, full)
        kept = jnp.minimum(full, jnp.where(self.seems_exact, _KEPT_WITHOUT_NOISE, kept))
        # Earlier checks shorten the last one before they shorten the search.
        least = self.check.num_evals + least_of(kept)
        # If the round is longer than the whole check, the check is shortened and the round is kept.
        return jnp.where(size > kept, least, jnp.maximum(kept, least))

    def may_test_target(self, age: Array, max_evals: Array) -> Array:
        """Return whether a run with noise can afford to test the target, at the search's `age`.

        Lucky evaluations meet a target long before the mean does. So these checks come ever more
        rarely, and their evaluations grow no faster than the square root of the age.
        """
        used = jnp.float32(self.check.num_evals) / jnp.float32(allowance_for_target(max_evals))
        has_room = used**2 * jnp.float32(max_evals) < jnp.float32(age)
        return has_room & (age - self.check.age > self.check.age >> 2)


def allowance(num_evals: Scalar) -> Array:
    """Return the most evaluations of one check, in a run of `num_evals`."""
    return jnp.clip(num_evals // _ONE_IN, _LEAST, _MOST)


def least_of(allowed: Array) -> Array:
    """Return how many of the `allowed` evaluations the last check gets, whatever others took."""
    return jnp.maximum(allowed // 4, _LEAST)


def allowance_for_target(max_evals: Array) -> Array:
    """Return the most evaluations of all checks before the last, which is half of their share."""
    return max_evals // (2 * _ONE_IN)
