"""What the constraints' layer notes of a round's evaluations."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.trial import Tally
from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.constraints.moments import Moments
from jaxes.wrappers.constraints.repair import violation


@frozen
class ConstraintSummary:
    """Of some rows of a round. It merges across blocks."""

    feasible: Tally  # of f where the constraints hold
    num_finite: Array  # of f anywhere
    num_skipped: Array
    rows: Array  # f and g of the first few
    points: Array  # those rows, and the least infeasible of all
    g: Array  # of `points`
    moments: Moments | None  # of f and the constraints on aux
    slope_updates: Any  # for the slopes of those
    unbounded: Array  # whether one of them was +inf
    unpenalised: tuple[Array, Array] | None  # f and g of a round that is held whole

    def merge(self, later: "ConstraintSummary") -> "ConstraintSummary":
        nearer = violation(later.g[-1]) < violation(self.g[-1])
        return replace(
            self,
            feasible=self.feasible.merge(later.feasible),
            num_finite=self.num_finite + later.num_finite,
            num_skipped=self.num_skipped + later.num_skipped,
            points=select(nearer, self.points.at[-1].set(later.points[-1]), self.points),
            g=select(nearer, self.g.at[-1].set(later.g[-1]), self.g),
            moments=self.moments and later.moments and self.moments.merge(later.moments),
            slope_updates=jax.tree.map(jnp.add, self.slope_updates, later.slope_updates),
            unbounded=self.unbounded | later.unbounded,
        )
