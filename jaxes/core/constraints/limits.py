"""What a run keeps of its constraints, and its part in a round."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.constraints.lagrangian import SAMPLE, Lagrangian
from jaxes.core.constraints.repair import NUM_STOPS, Repair, violation
from jaxes.core.pytree import Scalar, frozen, select
from jaxes.core.trial import Tally

NUM_PROBES = NUM_STOPS + 1  # points of a round at which only the constraints are evaluated
_LEAST_FRESH = 6  # evaluations between two updates of the Lagrangian


@frozen
class Findings:
    """Of some rows of a round. It merges across blocks."""

    feasible: Tally  # of f where the constraints hold
    num_finite: Array  # of f anywhere
    rows: Array  # f and g of the first few
    points: Array  # those rows, and the least infeasible of all
    g: Array  # of `points`

    @staticmethod
    def of(losses: Array, g: Array, live: Array, points: Array) -> "Findings":
        g = jnp.where(live[:, None], g, jnp.nan)
        excess = violation(g)
        chosen = jnp.append(jnp.arange(min(SAMPLE, len(g))), jnp.argmin(excess))
        return Findings(
            feasible=Tally.of(jnp.where(excess == 0, losses, jnp.inf), live, points),
            num_finite=jnp.sum(losses < jnp.inf, dtype=jnp.int32),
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
            points=select(nearer, self.points.at[-1].set(later.points[-1]), self.points),
            g=select(nearer, self.g.at[-1].set(later.g[-1]), self.g),
        )


@frozen
class Limits:
    lagrangian: Lagrangian
    repair: Repair

    @staticmethod
    def at(mean: Array, count: int) -> "Limits":
        return Limits(Lagrangian.none(count, mean.dtype), Repair.at(mean, count))

    @property
    def count(self) -> int:
        return self.repair.at_anchor.shape[-1]

    def probes(self, mean: Array, recommendation: Array) -> Array:
        return jnp.vstack([self.repair.stops(recommendation), mean])

    def after_round(
        self, found: Findings, size: Scalar, probes: Array, g: Array, steps: Array, adapts: Array
    ) -> tuple["Limits", Array]:
        """`g` holds the probes' values. Also gives whether the Lagrangian has changed."""
        seen = self.lagrangian.seen(found.rows, size)
        due = adapts & (seen.fresh >= _LEAST_FRESH)
        lagrangian = select(due, seen.updated(g[-1], len(steps)), seen)
        points, values = jnp.vstack([found.points, probes]), jnp.vstack([found.g, g])
        repair = self.repair.offered(points, values, probes[0], seen.widths)
        return Limits(lagrangian, repair.walked(probes[:-1], g[:-1], steps)), due
