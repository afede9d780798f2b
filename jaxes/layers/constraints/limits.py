"""What a run keeps of its constraints, and its part in a round."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes.core import rounds
from jaxes.core.hooks import Hooks
from jaxes.core.layer import Block, Layer, Told
from jaxes.core.pytree import Scalar, frozen, optional, select
from jaxes.core.search import steps
from jaxes.core.space.space import Start
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.status import Status
from jaxes.core.trial import Tally
from jaxes.layers.constraints.guard import Guard
from jaxes.layers.constraints.lagrangian import SAMPLE, Lagrangian
from jaxes.layers.constraints.repair import NUM_STOPS, Repair, violation
from jaxes.layers.moving import from_best, revalued

# A function of flat rows in the user's coordinates, or its known values for the round's rows and
# then for its probes.
Constraints = Callable[[Array], Array] | Array
NUM_PROBES = NUM_STOPS + 1  # points of a round at which only the constraints are evaluated
_LEAST_FRESH = 6  # evaluations between two updates of the Lagrangian
_ASTRAY = 1000.0  # a violation at the mean, over the spread of that constraint among the samples
_LOST_ROUNDS = 3  # in a row, where the constraints have no finite value


@frozen
class Findings:
    """Of some rows of a round. It merges across blocks."""

    feasible: Tally  # of f where the constraints hold
    num_finite: Array  # of f anywhere
    num_skipped: Array
    rows: Array  # f and g of the first few
    points: Array  # those rows, and the least infeasible of all
    g: Array  # of `points`

    @staticmethod
    def of(losses: Array, g: Array, live: Array, points: Array, skipped: Scalar) -> "Findings":
        g = jnp.where(live[:, None], g, jnp.nan)
        excess = violation(g)
        chosen = jnp.append(jnp.arange(min(SAMPLE, len(g))), jnp.argmin(excess))
        return Findings(
            feasible=Tally.of(jnp.where(excess == 0, losses, jnp.inf), live, points),
            num_finite=jnp.sum(losses < jnp.inf, dtype=jnp.int32),
            num_skipped=jnp.sum(live & skipped, dtype=jnp.int32),
            rows=jnp.column_stack([losses, g])[:SAMPLE],
            points=points[chosen],
            g=g[chosen],
        )

    def merge(self, later: "Findings") -> "Findings":
        nearer = violation(later.g[-1]) < violation(self.g[-1])
        return replace(
            self,
            feasible=self.feasible.merge(later.feasible),
            num_finite=self.num_finite + later.num_finite,
            num_skipped=self.num_skipped + later.num_skipped,
            points=select(nearer, self.points.at[-1].set(later.points[-1]), self.points),
            g=select(nearer, self.g.at[-1].set(later.g[-1]), self.g),
        )


@frozen
class Limits(Layer):
    """Its extras are `Constraints`."""

    lagrangian: Lagrangian
    repair: Repair
    guard: Guard | None = optional()

    @property
    def count(self) -> int:
        return self.repair.at_anchor.shape[-1]

    def read(self, state: State, block: Block, extras: Constraints) -> tuple[Array, Findings]:
        g = _at(state, extras, block.points, block.rows)
        penalised = jnp.where(block.live, self.lagrangian.penalised(block.losses, g), jnp.inf)
        skipped = False if self.guard is None else self.guard.bars(g) & (block.losses == jnp.inf)
        return penalised, Findings.of(block.losses, g, block.live, block.points, skipped)

    def counted(self, tally: Tally, note: Findings) -> Tally:
        return replace(note.feasible, num_finite=note.num_finite + note.num_skipped)

    def concluded(self, told: Told, state: State, note: Findings) -> State:
        search, n = state.search, state.space.dimension
        tried = probes(told.strategy, told.trial.run)
        g = _at(state, told.extras, tried, slice(-NUM_PROBES, None))

        # The weights of the constraints
        adapts = jnp.asarray(told.outcome.ends_generation)
        seen = self.lagrangian.seen(note.rows, jnp.where(adapts, told.trial.size, 0))
        due = adapts & (seen.fresh >= _LEAST_FRESH)
        lagrangian = select(due, seen.updated(g[-1], n), seen)
        if told.strategy._max_size(n, MAX_EVALS) <= 2:  # it compares with values that it remembers
            search = select(due, revalued(search), search)

        # The answer
        points, values = jnp.vstack([note.points, tried]), jnp.vstack([note.g, g])
        repair = self.repair.offered(points, values, tried[0], seen.widths)
        repair = repair.walked(tried[:-1], g[:-1], jnp.broadcast_to(steps(search), (n,)))
        guard = self.guard and self.guard.after(told.trial.size - note.num_skipped)
        barren = guard is not None and guard.gives_up
        state = replace(
            state,
            search=search,
            limits=Limits(lagrangian, repair, guard),
            num_evals=state.num_evals - jnp.uint32(note.num_skipped),
            status=jnp.where(barren, Status.STALLED.value, state.status),
            recommendation=repair.answer,
            best_point=jnp.where(state.best_loss < jnp.inf, state.best_point, repair.answer),
        )

        # A search that has closed in on infeasible ground goes back, and learns the weights anew.
        far = (g[-1] > _ASTRAY * seen.widths) & (seen.widths > 0) & (g[-1] < jnp.inf)
        lost = (state.num_flat_rounds > _LOST_ROUNDS) & (violation(g[-1]) == jnp.inf)
        astray = (jnp.any(far) | lost) & (state.best_loss < jnp.inf)
        fresh = Limits(Lagrangian.none(self.count, g.dtype), repair, guard)
        return select(astray, replace(from_best(told.strategy, state), limits=fresh), state)

    def reported(self, state: State, status: Array) -> Array:
        searched = (status != Status.RUNNING.value) & (status != Status.INVALID_INPUT.value)
        in_vain = searched & (state.num_evals > 0) & (self.repair.violation > 0)
        return jnp.where(in_vain, Status.INFEASIBLE.value, status)

    def diagnostics(self) -> dict[str, Array]:
        return {"violation": self.repair.violation}


def with_limits(state: State, start: Start) -> State:
    mean, count = state.recommendation, start.num_constraints
    guard = None if start.hard is None else Guard(start.hard, start.x, jnp.uint32(0))
    limits = Limits(Lagrangian.none(count, mean.dtype), Repair.at(mean, count), guard)
    return replace(state, limits=limits)


def probes(strategy: Hooks, state: State) -> Array:
    """The further points at which this round needs the constraints."""
    wanted = rounds.layered(strategy, state)._recommend(state.search)
    return jnp.vstack([state.limits.repair.stops(wanted), state.search.mean])


def _at(state: State, constraints: Constraints, points: Array, rows: Any) -> Array:
    g = constraints(state.space.decode(points)) if callable(constraints) else constraints[rows]
    return g.astype(state.sign.dtype)
