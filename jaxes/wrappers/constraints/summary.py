"""What the `Constraints` wrapper gathers from a round's evaluations."""

from dataclasses import replace

from jax import Array

from jaxes.core.trial import Tally
from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.constraints.repair import violation


@frozen
class ConstraintSummary:
    """A summary of some rows of a round, which can be merged with that of later rows.

    Attributes:
        feasible: The tally of the losses at the feasible points.
        num_finite: How many losses are finite, whether their points are feasible or not.
        num_skipped: How many rows `keep_feasible` kept from the objective.
        rows: The loss and the constraints of the first few rows.
        points: The points of those rows, followed by the least infeasible point of all.
        g: The user's `constraints` at `points`.
        unpenalised: All losses and constraints, for an algorithm that models both.
    """

    feasible: Tally
    num_finite: Array
    num_skipped: Array
    rows: Array
    points: Array
    g: Array
    unpenalised: tuple[Array, Array] | None

    def merge(self, later: "ConstraintSummary") -> "ConstraintSummary":
        """Join this summary with that of the next block."""
        is_nearer = violation(later.g[-1]) < violation(self.g[-1])
        return replace(
            self,
            feasible=self.feasible.merge(later.feasible),
            num_finite=self.num_finite + later.num_finite,
            num_skipped=self.num_skipped + later.num_skipped,
            points=select(is_nearer, self.points.at[-1].set(later.points[-1]), self.points),
            g=select(is_nearer, self.g.at[-1].set(later.g[-1]), self.g),
        )
