"""Notes the evaluation at which a run first reaches each of some targets, for `experiment`.

That count is called the run's *running time* to the target. The wrapper only watches, so the run
takes the same path with it as without it, and its memory does not grow with the budget.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.rounds import Block, Budget, EvaluatedRound, Summaries, constraints_at
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.wrapper import Wrapper
from jaxes.utils.pytree import AnyArray, Scalar, frozen
from jaxes.wrappers.constraints.queries import violation_of

NEVER = np.uint32(MAX_EVALS)  # This is the running time to a target that has not been reached.


@frozen
class RunningTimes:
    """When a run first reached each target. The axis of targets follows any axis of runs.

    Attributes:
        targets: The regrets that count as reached, from the easiest to the hardest.
        num_evals: For each target, the evaluation at which it was reached, or `NEVER`.
        regrets: For each target, the regret with which it was reached, or +inf.
    """

    targets: AnyArray
    num_evals: AnyArray
    regrets: AnyArray

    @staticmethod
    def unreached(targets: np.ndarray) -> "RunningTimes":
        """Return the running times of a run that has reached none of these targets."""
        return RunningTimes(targets, np.full(targets.shape, NEVER), np.full_like(targets, np.inf))

    def earliest_with(self, num_evals: Array, regrets: Array) -> "RunningTimes":
        """Return for each target the earlier of two hits: this one, and the one that is given."""
        return RunningTimes(
            targets=self.targets,
            num_evals=jnp.minimum(num_evals, self.num_evals),
            regrets=jnp.where(num_evals < self.num_evals, regrets, self.regrets),
        )


@frozen
class StopwatchState:
    """The variables of the `Stopwatch` wrapper.

    Attributes:
        times: The running times so far.
        least_loss: The loss at the optimum, from which the regret of an evaluation is measured.
        of_answers: Whether the regrets that the driver supplies are those of the run's answer
            before the round, and not those of the round's points.
    """

    times: RunningTimes
    least_loss: AnyArray
    of_answers: AnyArray


@frozen
class _RoundTimes:
    """The running times within some rows of a round, and the number of evaluations among them."""

    times: RunningTimes
    count: Array

    def merge(self, later: "_RoundTimes") -> "_RoundTimes":
        times = self.times.earliest_with(_after(self.count, later.times), later.times.regrets)
        return _RoundTimes(times, self.count + later.count)


def _after(earlier_evals: Scalar, times: RunningTimes) -> Array:
    """Return the running times with some earlier evaluations added."""
    return jnp.where(times.num_evals == NEVER, NEVER, earlier_evals + times.num_evals)


class Stopwatch(Wrapper[StopwatchState]):
    """Compares the regret of each evaluation, or of the run's answer, with the targets."""

    name = "stopwatch"

    @classmethod
    def added_to(cls, state: State, own: StopwatchState) -> State:
        """Return a new run with this wrapper."""
        return cls.with_own(state, own)

    @classmethod
    def times(cls, state: State) -> RunningTimes | None:
        """Return the running times of a run, or None if it keeps none."""
        return cls.own(state).times if cls.is_in(state) else None

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        own = self.own(state)
        is_counted = block.live
        for is_left_out in (block.outputs.skipped, block.outputs.recalled):
            if is_left_out is not None:
                is_counted &= ~is_left_out
        regrets = self._regrets(state, block)
        # The answer was there before the round, so it has cost none of the round's evaluations.
        counts = jnp.where(own.of_answers, 0, jnp.cumsum(is_counted, dtype=jnp.uint32))

        # Each array from here on has a row for each point, and a column for each target.
        is_hit = (is_counted & (regrets < jnp.inf))[:, None] & (
            regrets[:, None] <= own.times.targets[None]
        )
        first = jnp.min(jnp.where(is_hit, counts[:, None], NEVER), axis=0)
        is_first = is_hit & (counts[:, None] == first[None])
        at_first = jnp.min(jnp.where(is_first, regrets[:, None], jnp.inf), axis=0)
        summary = _RoundTimes(
            times=RunningTimes(own.times.targets, first, at_first),
            count=jnp.sum(is_counted, dtype=jnp.uint32),
        )
        losses, summaries = self.inner.read(state, block)
        return losses, summaries | {self.name: summary}

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        own = self.own(state)
        in_round = evaluated.summaries[self.name].times
        times = own.times.earliest_with(_after(state.num_evals, in_round), in_round.regrets)
        return self.with_own(self.inner.update(state, evaluated), replace(own, times=times))

    def settled(self, state: State, budget: Budget) -> State:
        return self.inner.settled(state, budget)

    def _regrets(self, state: State, block: Block) -> Array:
        """Return the regret that each row stands for. That of an infeasible point is +inf."""
        own = self.own(state)
        is_feasible = block.live
        if block.constraints is not None:
            g = constraints_at(state, block.constraints, block.points, block.rows)
            is_feasible = jnp.all(g <= 0, axis=1)
        if block.regrets is None:
            regrets = block.losses - own.least_loss
            if block.outputs.g is not None:
                is_feasible &= jnp.all(block.outputs.g <= 0, axis=1)
        else:
            regrets = block.regrets.astype(block.losses.dtype)
            is_feasible = jnp.where(own.of_answers, violation_of(state) <= 0, is_feasible)
        return jnp.where(is_feasible, regrets, jnp.inf)
