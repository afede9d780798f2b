"""Decides the answer of a run, by evaluating it before the run ends.

This is the outermost wrapper. The strategies within it see neither its rounds nor its evaluations
in their counts, and it has random numbers of its own. So the search takes the same path wherever
checks interrupt it. Only the run's best point is shared, since a check may find a better one.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.endings import status_within_budget
from jaxes.core.random import Stream
from jaxes.core.rounds import Block, Budget, EvaluatedRound, Summaries, constraints_at
from jaxes.core.search import Leafwise
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.wrapper import Wrapper, evals_left
from jaxes.space.points import LazyPoints
from jaxes.utils.batching import when
from jaxes.utils.pytree import PyTree, select
from jaxes.wrappers.final_check import rules
from jaxes.wrappers.final_check.comparison import BEST, RECOMMENDATION, START, Comparison
from jaxes.wrappers.final_check.state import FinalCheckState, Phase
from jaxes.wrappers.side_rounds import counted_only

_CHECK_STREAM = 249  # This fork of the round's stream is one that no algorithm takes.


class FinalCheck(Wrapper[FinalCheckState]):
    """Makes sure that the answer works, is no worse than x0, and meets a target that it claims."""

    name = "final_check"

    @classmethod
    def added_to(cls, state: State, start: Array) -> State:
        """Return the run with this wrapper. `start` is the point that its answer must beat."""
        return cls.with_own(state, FinalCheckState.at(start))

    @classmethod
    def answer(cls, state: State) -> Array:
        """Return the answer of a run, or of several along a leading axis, in strategy coordinates.

        A run that was halted has had no check. Its best point is still the answer if the search
        itself has shown that there is no noise.
        """
        if not cls.is_in(state):
            return state.recommendation
        own = cls.own(state)
        was_halted = ~state.running & ~own.is_checked
        takes_best = was_halted & own.seems_exact & (state.best.loss < jnp.inf)
        return jnp.where(takes_best[..., None], state.best.point, state.recommendation)

    @classmethod
    def kept_start(cls, state: State) -> np.ndarray:
        """Return for each run whether its answer is x0, because that won the race."""
        return np.asarray(cls.own(state).phase) == Phase.KEPT_START

    def round_size(self, state: State) -> Array:
        own = self.own(state)
        size = self.inner.round_size(self._as_searched(state))
        rows = jnp.minimum(size, own.check.size)
        if _has_one_point_a_round(state):
            rows = jnp.where(own.noise_seen, rows, 1)
        return jnp.where(own.is_on, rows, size)

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        points, draws = self.inner.sample(self._as_searched(state), rows)

        def of_contenders(like: PyTree) -> PyTree:
            chosen = self._contenders(state, rows)
            if isinstance(like, LazyPoints):
                no_moves = jnp.zeros(len(rows), state.sign.dtype)
                return like.moves_from(self._point(state, chosen[0]), 0 * rows, no_moves)
            return jax.vmap(lambda contender: self._point(state, contender))(chosen)

        return when(self.own(state).is_on, of_contenders, points, cheap=True), draws

    def key_stream(self, state: State) -> Stream:
        of_search = self.inner.key_stream(self._as_searched(state))
        return select(self.own(state).is_on, state.stream.fork(_CHECK_STREAM), of_search)

    def key_groups(self, state: State, rows: Array) -> Array:
        """The two rows of a pair in a race share a key. Every other row of a check has its own."""
        own = self.own(state)
        has_pairs = own.noise_seen & own.is_last & (not _has_one_point_a_round(state))
        groups = jnp.where(has_pairs, rows // 2, rows)
        of_search = self.inner.key_groups(self._as_searched(state), rows)
        return jnp.where(own.is_on, groups, of_search)

    def known_rows(self, state: State, x: Array) -> Array | None:
        known = self.inner.known_rows(self._as_searched(state), x)
        return None if known is None else known & ~self.own(state).is_on

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        """A check reads the losses without any penalty, and counts an infeasible row as failed."""
        own = self.own(state)
        losses, summaries = self.inner.read(self._as_searched(state), block)
        plain = block.losses
        if block.constraints is not None:
            g = constraints_at(state, block.constraints, block.points, block.rows)
            plain = jnp.where(jnp.all(g <= 0, axis=1), plain, jnp.inf)
        if block.outputs.g is not None:
            # A point that meets `aux_constraints` only at times must show as noisy.
            violates = jnp.any(block.outputs.g > 0, axis=1) & (plain < jnp.inf) & ~own.noise_seen
            plain = jnp.where(violates, 2 * abs(plain) + 2 * abs(state.best.loss) + 1, plain)
        return jnp.where(own.is_on, plain, losses), summaries

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        """Take a round of the search or of a check, and begin a check where the run would end."""
        own = self.own(state)
        searched = self._as_searched(state)
        new = self.inner.update(searched, evaluated)
        new = select(own.is_on, counted_only(searched, new), new)
        new = _with_counts(new, _counts(new) + own.check.spent)
        new = self.with_own(new, select(own.is_on, own, self._after_search(state, new, evaluated)))
        budget = evaluated.budget

        is_last = ~new.running | self._is_out_of_budget(new, budget.max_evals)
        begins = ~own.is_on & (is_last | self._tests_target(new, budget))

        def advanced(parts: tuple) -> tuple:
            checking = select(begins, self._begun(new, is_last), self._added(state, new, evaluated))
            is_tested = checking.noise_seen & self.inner.noise(new).tests_answer
            run = replace(self.with_own(new, checking), noise_seen=new.noise_seen | is_tested)
            decision = rules.decided(checking, run, budget, is_tested)
            answer = self._point(run, decision.leader)
            answer = jnp.where(decision.own.is_checked, answer, new.recommendation)
            return decision.own, answer, run.noise_seen, decision.status

        parts = self.own(new), new.recommendation, new.noise_seen, new.status
        own, answer, noise_seen, status = when(own.is_on | begins, advanced, parts, cheap=True)
        new = replace(new, recommendation=answer, noise_seen=noise_seen, status=status)
        return self.with_own(new, own)

    def settled(self, state: State, budget: Budget) -> State:
        """End a run only after its check. A round that may have been handed out goes ahead."""
        own = self.own(state)
        is_over = jnp.uint32(self.round_size(state)) > evals_left(state, budget.max_evals)
        is_over |= own.is_checked & self._is_out_of_budget(state, budget.max_evals)
        reached_target = own.is_checked & (own.check.bound <= state.sign * budget.target)
        reached_target &= self._may_claim_target(state)
        status = status_within_budget(self._as_searched(state), reached_target, is_over)
        return replace(state, status=self.final_status(state, status))

    def forgotten(self, state: State, point: Array) -> State:
        fresh = FinalCheckState.at(point)
        own = replace(fresh, check=replace(fresh.check, spent=self.own(state).check.spent))
        return self.with_own(self.inner.forgotten(state, point), own)

    def reopened(self, state: State) -> State:
        """What the checks have found about noise may have been a change of the objective."""
        own = self.own(state)
        own = replace(FinalCheckState.at(own.start), check=own.check)
        return self.with_own(self.inner.reopened(state), own)

    def _after_search(
        self, before: State, state: State, evaluated: EvaluatedRound
    ) -> FinalCheckState:
        """Note what a round of the search has shown about noise."""
        own = self.own(state)
        noise = self.inner.noise(state)
        is_tied = own.best_is_tied | (evaluated.tally.lowest == before.best.loss)
        return replace(
            own,
            phase=jnp.int32(Phase.SEARCHING.value),
            noise_seen=own.noise_seen | noise.seen,
            noise_sought=own.noise_sought | noise.sought,
            best_is_tied=is_tied & (state.best.loss == before.best.loss),
        )

    def _is_out_of_budget(self, state: State, max_evals: Array) -> Array:
        """Return whether the search's next round would leave too little for the last check."""
        own = self.own(state)
        searched = self._as_searched(state)
        size = jnp.uint32(self.inner.round_size(searched))
        reserve = own.reserve(max_evals, size)
        if self.inner.noise(state).tests_answer:
            reserve = jnp.where(own.noise_seen, own.check.num_evals, reserve)
        return size + reserve > evals_left(searched, max_evals)

    def _tests_target(self, state: State, budget: Budget) -> Array:
        """Return whether an evaluation has reached the target, and a check is affordable."""
        own = self.own(state)
        age = self._as_searched(state).num_evals
        is_affordable = ~own.noise_seen | own.may_test_target(age, budget.max_evals)
        is_reached = state.best.loss <= state.sign * budget.target
        return is_reached & is_affordable & self._may_claim_target(state)

    def _may_claim_target(self, state: State) -> Array:
        """With constraints, a target counts only once the answer is known to be feasible."""
        reached = jnp.int32(Status.TARGET_REACHED.value)
        return self.final_status(state, reached) == reached

    def _begun(self, state: State, is_last: Array) -> FinalCheckState:
        """Return the variables with a new check on."""
        own = self.own(state)
        check = replace(
            own.check,
            comparison=Comparison.none(state.sign.dtype),
            ending=state.status,
            age=self._as_searched(state).num_evals,
            retreat=jnp.zeros_like(state.sign),
        )
        phase = jnp.where(is_last, Phase.ENDING.value, Phase.TESTING_TARGET.value)
        return replace(own, check=check, phase=phase)

    def _added(self, before: State, state: State, evaluated: EvaluatedRound) -> FinalCheckState:
        """Return the variables after a round of the check."""
        own = self.own(before)
        contenders = self._contenders(before, jnp.arange(len(evaluated.losses), dtype=jnp.int32))
        comparison = own.check.comparison.with_round(
            evaluated.losses, contenders, evaluated.size, state.random.share_keys
        )
        spent = own.check.spent + (_counts(state) - _counts(before))
        own = replace(own, check=replace(own.check, spent=spent))
        return rules.with_round(
            own, comparison, before, state, self.inner.noise(state).tests_answer
        )

    def _as_searched(self, state: State) -> State:
        """Return the run as the search sees it, without the checks in its counts."""
        return _with_counts(state, _counts(state) - self.own(state).check.spent)

    def _contenders(self, state: State, rows: Array) -> Array:
        """Return the contender that each row of the check's next round evaluates."""
        own = self.own(state)
        turn = turn_in_race = own.check.comparison.num_rows + rows
        if _has_one_point_a_round(state):
            turn -= rows
            counts = own.check.comparison.moments.count
            turn_in_race = jnp.full_like(rows, counts[START] < counts[RECOMMENDATION])
        in_race = jnp.where(own.is_last & (turn_in_race & 1 == 1), START, RECOMMENDATION)
        return jnp.where(own.noise_seen, in_race, lax.rem(turn, jnp.int32(3)))

    def _point(self, state: State, contender: Array) -> Array:
        """Return the point of one contender."""
        own = self.own(state)
        best = state.best.point
        point = self.inner.recommend(state)
        retreat = own.check.retreat
        point = jnp.where(retreat > 0, point + retreat * (best - point), point)
        return jnp.where(contender == BEST, best, jnp.where(contender == START, own.start, point))


def _has_one_point_a_round(state: State) -> bool:
    """The rows of a low-rank round differ only by low-rank steps, so they hold one contender."""
    return isinstance(state.search, Leafwise)


def _counts(state: State) -> Array:
    """Return the run's counts in the order of `Check.spent`."""
    return jnp.stack([state.num_rounds, state.num_evals, state.num_failed])


def _with_counts(state: State, counts: Array) -> State:
    return replace(state, num_rounds=counts[0], num_evals=counts[1], num_failed=counts[2])
