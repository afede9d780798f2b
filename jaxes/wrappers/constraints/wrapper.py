"""Steers a search to the best point that meets constraints g(x) ≤ 0.

The algorithm ranks its points by an augmented Lagrangian. The run's best point is the best feasible
one, and its answer is the algorithm's recommendation, moved to a feasible point nearby.

The columns of g are the user's `constraints`, followed by the `aux_constraints`. This wrapper
handles the latter only while the objective has shown no noise. `AuxConstraints` does the rest.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.modelling import num_modelled
from jaxes.core.moving import revalued, search_again
from jaxes.core.rounds import Block, EvaluatedRound, Summaries, constraints_at
from jaxes.core.search import steps
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.status import Status
from jaxes.core.trial import Tally
from jaxes.core.wrapper import RoundStrategy, Wrapper
from jaxes.space.space import Start
from jaxes.utils.pytree import Scalar, frozen, optional, select
from jaxes.wrappers.constraints.guard import Guard
from jaxes.wrappers.constraints.lagrangian import SAMPLE, Lagrangian
from jaxes.wrappers.constraints.repair import NUM_STOPS, Repair, violation
from jaxes.wrappers.constraints.summary import ConstraintSummary

NUM_PROBES = NUM_STOPS + 1  # In each round the constraints alone are evaluated at so many points.
_LEAST_FRESH = 6  # At least this many evaluations lie between two updates of the Lagrangian.
_ASTRAY = 1000.0  # A mean whose violation is this many times the samples' spread has gone astray.
_LOST_ROUNDS = 3  # So has a mean that has no finite constraints after this many flat rounds.
# Nothing repairs a constraint on aux, so it is tightened by this share of its spread.
_INWARD = 0.3


@frozen
class ConstraintsState:
    """The variables of the `Constraints` wrapper.

    Attributes:
        lagrangian: The multipliers and the penalty weights, for all columns of g.
        repair: The feasible answer, if the run has `constraints`.
        guard: The constraints that `keep_feasible` names, if it names any.
    """

    lagrangian: Lagrangian
    repair: Repair | None = optional()
    guard: Guard | None = optional()

    @property
    def count(self) -> int:
        """The number of values that the user's `constraints` return."""
        return self.repair.at_anchor.shape[-1] if self.repair else 0

    @property
    def violation(self) -> Scalar:
        """The sum by which the answer violates the user's `constraints`."""
        return self.repair.violation if self.repair else 0


class Constraints(Wrapper[ConstraintsState]):
    """Adds a penalty to the losses, and keeps the run's answer feasible."""

    name = "constraints"

    @classmethod
    def added_to(cls, state: State, start: Start) -> State:
        """Return a new run with the `constraints` that `start` describes."""
        count = start.num_constraints
        own = ConstraintsState(
            lagrangian=Lagrangian.none(count, state.sign.dtype),
            repair=Repair.at(state.recommendation, count),
            guard=None if start.hard is None else Guard(start.hard, start.x, jnp.uint32(0)),
        )
        return cls.with_own(state, own)

    @classmethod
    def with_aux_columns(cls, state: State, count: int) -> State:
        """Return a new run whose Lagrangian also covers `count` constraints on aux."""
        own = cls.own(state) if cls.is_in(state) else None
        lagrangian = Lagrangian.none(count + (own.count if own else 0), state.sign.dtype)
        own = replace(own, lagrangian=lagrangian) if own else ConstraintsState(lagrangian)
        return cls.with_own(state, own)

    @classmethod
    def anchored_at(cls, state: State, point: Array, g: Array) -> State:
        """Return the run whose answer is a known feasible `point`, with the constraints `g`."""
        own = cls.own(state)
        assert own.repair is not None
        repair = replace(own.repair, anchor=point, at_anchor=g.astype(point.dtype), answer=point)
        return cls.with_own(state, replace(own, repair=repair))

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        own = self.own(state)
        of_x = constraints_at(state, block.constraints, block.points, block.rows)
        of_x = jnp.where(block.live[:, None], of_x, jnp.nan)
        g = g_to_penalise = of_x
        if block.outputs.g is not None:
            # Under noise the outer wrapper's penalty acts, so the Lagrangian sees these as met.
            tightened = block.outputs.g + _INWARD * own.lagrangian.widths[None, own.count :]
            g = jnp.hstack([of_x, block.outputs.g])
            g_to_penalise = jnp.hstack([of_x, jnp.where(state.noise_seen, -1, tightened)])
        losses = block.losses
        if block.penalty is not None:
            losses += block.penalty
            losses = jnp.where(jnp.isfinite(losses), losses, jnp.inf)

        skipped = (
            False if own.guard is None else own.guard.forbids(of_x) & (block.losses == jnp.inf)
        )
        if block.outputs.recalled is not None:
            skipped &= ~block.outputs.recalled
        feasible_losses = jnp.where(violation(g) == 0, block.losses, jnp.inf)
        # The first few rows, and the least infeasible one, are offered to the repair as anchors.
        offered = jnp.append(jnp.arange(min(SAMPLE, len(g))), jnp.argmin(violation(of_x)))
        summary = ConstraintSummary(
            feasible=Tally.of(feasible_losses, block.live, block.points, block.outputs.aux),
            num_finite=jnp.sum(block.losses < jnp.inf, dtype=jnp.int32),
            num_skipped=jnp.sum(block.live & skipped, dtype=jnp.int32),
            rows=jnp.column_stack([losses, g_to_penalise])[:SAMPLE],
            points=block.points[offered],
            g=of_x[offered],
            unpenalised=(block.losses, of_x) if num_modelled(state.search) else None,
        )
        penalised = jnp.where(block.live, own.lagrangian.penalised(losses, g_to_penalise), jnp.inf)
        losses, summaries = self.inner.read(state, block._replace(losses=penalised, penalty=None))
        return losses, summaries | {self.name: summary}

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        own = self.own(state)
        summary = evaluated.summaries[self.name]
        # Only a feasible point can be the best, and a row that was skipped is no failure.
        counted = replace(summary.feasible, num_finite=summary.num_finite + summary.num_skipped)
        inward = replace(evaluated, counted=counted, unpenalised=summary.unpenalised)
        new = self.inner.update(state, inward)

        probes = self.probes(state) if own.repair else new.search.mean[None]
        at_probes = constraints_at(state, evaluated.constraints, probes, slice(-NUM_PROBES, None))

        # Update the multipliers and the weights, once enough generations' rows have come in.
        ends_generation = new.num_generations != state.num_generations
        seen = own.lagrangian.seen(summary.rows, jnp.where(ends_generation, evaluated.size, 0))
        is_due = ends_generation & (seen.fresh >= _LEAST_FRESH)
        at_mean = jnp.append(at_probes[-1], seen.levels[own.count :])
        lagrangian = select(is_due, seen.updated(at_mean, state.space.dimension), seen)
        new = self.with_own(new, replace(own, lagrangian=lagrangian))
        if self.algorithm._max_size(state.space.dimension, MAX_EVALS) <= 2:
            # Such an algorithm compares with a remembered loss, which new weights make stale.
            new = replace(new, search=select(is_due, revalued(new.search), new.search))

        new = self._with_guard_updated(new, evaluated.size, summary.num_skipped)
        new = self._with_answer_repaired(new, summary, probes, at_probes)

        # A search that has closed in on infeasible ground goes back, and learns the weights anew.
        is_far = (at_mean > _ASTRAY * seen.widths) & (seen.widths > 0) & (at_mean < jnp.inf)
        is_lost = (new.num_flat_rounds > _LOST_ROUNDS) & (violation(at_probes[-1]) == jnp.inf)
        goes_back = (jnp.any(is_far) | is_lost) & (new.best.loss < jnp.inf)
        reset = replace(self.own(new), lagrangian=Lagrangian.none(len(at_mean), at_probes.dtype))
        back = self.with_own(search_again(self.algorithm, new, new.best.point), reset)
        return select(goes_back, back, new)

    def probes(self, state: State) -> Array:
        """Return the further points at which the next round needs the constraints.

        They lie on the way from the inner recommendation to a feasible point. The last is the mean.
        """
        repair = self.own(state).repair
        assert repair is not None
        return jnp.vstack([repair.stops(self.inner.recommend(state)), state.search.mean])

    def recommend(self, state: State) -> Array:
        repair = self.own(state).repair
        return repair.answer if repair else self.inner.recommend(state)

    def forgotten(self, state: State, point: Array) -> State:
        own = self.own(state)
        own = replace(
            own,
            lagrangian=Lagrangian.none(len(own.lagrangian.weights), point.dtype),
            repair=own.repair and Repair.at(point, own.count),
        )
        return self.with_own(self.inner.forgotten(state, point), own)

    def final_status(self, state: State, status: Array) -> Array:
        own = self.own(state)
        status = self.inner.final_status(state, status)
        has_aux_columns = own.lagrangian.multipliers.shape[-1] > own.count
        # With constraints on aux, the outer wrapper chooses the answer, and so judges it.
        return status if has_aux_columns else infeasible_if(own.violation > 0, state, status)

    def diagnostics(self, state: State) -> dict[str, Scalar]:
        return self.inner.diagnostics(state) | {"violation": self.own(state).violation}

    def _with_guard_updated(self, state: State, size: Array, num_skipped: Array) -> State:
        """Take the skipped rows out of the count, and stall if no row is evaluated for long."""
        own = self.own(state)
        if own.guard is None:
            return state
        guard = own.guard.after(size - num_skipped)
        return replace(
            self.with_own(state, replace(own, guard=guard)),
            status=jnp.where(guard.gives_up, Status.STALLED.value, state.status),
            num_evals=state.num_evals - jnp.uint32(num_skipped),
        )

    def _with_answer_repaired(
        self, state: State, summary: ConstraintSummary, probes: Array, at_probes: Array
    ) -> State:
        """Make the first feasible probe the answer, and choose the anchor for the next round."""
        own = self.own(state)
        if own.repair is None:
            return state
        points = jnp.vstack([summary.points, probes])
        g = jnp.vstack([summary.g, at_probes])
        repair = own.repair.offered(points, g, probes[0], own.lagrangian.widths[: own.count])
        deviations = jnp.broadcast_to(steps(state.search), probes[0].shape)
        repair = repair.walked(probes[:-1], at_probes[:-1], deviations)
        best_point = jnp.where(state.best.loss < jnp.inf, state.best.point, repair.answer)
        return replace(
            self.with_own(state, replace(own, repair=repair)),
            recommendation=repair.answer,
            best=replace(state.best, point=best_point),
        )


def infeasible_if(is_violated: Scalar, state: State, status: Array) -> Array:
    """Replace the status of a run that has searched and ended by INFEASIBLE, if `is_violated`."""
    has_ended = (status != Status.RUNNING.value) & (status != Status.INVALID_INPUT.value)
    in_vain = has_ended & (state.num_evals > 0) & is_violated
    return jnp.where(in_vain, Status.INFEASIBLE.value, status)


def probes_of(strategy: RoundStrategy, state: State) -> Array:
    """Return `Constraints.probes` of a wrapped strategy, for a driver that calls Python there."""
    while not isinstance(strategy, Constraints):
        assert isinstance(strategy, Wrapper)
        strategy = strategy.inner
    return strategy.probes(state)
