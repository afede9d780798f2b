"""What the `AuxConstraints` wrapper gathers from a round's evaluations."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.rounds import Block, constraints_at
from jaxes.core.state import State
from jaxes.utils.pytree import frozen
from jaxes.wrappers.constraints.aux_state import AuxConstraintsState
from jaxes.wrappers.constraints.noise_test import Suspect
from jaxes.wrappers.constraints.repair import violation
from jaxes.wrappers.moments import Moments
from jaxes.wrappers.side_rounds import RepeatGap


@frozen
class AuxSummary:
    """A summary of some rows of a round, which can be merged with that of later rows.

    Attributes:
        moments: The mean and the variance of the loss and of each constraint. They leave out a row
            that repeats the suspect, as does `highest`.
        highest: The highest value of each constraint.
        violation: The most by which a row violates the user's other `constraints`.
        met: The lowest value ≤ 0 of each constraint, and minus the highest such value.
        slope_updates: The sum of what the rows would change in the penalty's linear model.
        suspect: The most outlying row.
        repeated: The constraints in the row that repeats the suspect, or NaN if none does.
        gap: The most by which a loss differed from the best one, which matters in a test.
    """

    moments: Moments
    highest: Array
    violation: Array
    met: Array
    slope_updates: Array
    suspect: Suspect
    repeated: Array
    gap: RepeatGap

    @staticmethod
    def of(
        state: State, own: AuxConstraintsState, block: Block, slope_updates: Array
    ) -> "AuxSummary":
        """Summarise one block, whose `slope_updates` the penalty has computed."""
        # A failed evaluation is no evidence that a constraint is met.
        g = block.outputs.g
        g = jnp.where((block.losses == jnp.inf)[:, None] & (g <= 0), jnp.nan, g)
        at_suspect = own.repeats_suspect(block.rows)
        counts = block.live & ~at_suspect
        is_met = counts[:, None] & (g <= 0)
        of_x = constraints_at(state, block.constraints, block.points, block.rows)
        return AuxSummary(
            moments=Moments.of(jnp.column_stack([block.losses, g]), counts),
            highest=jnp.max(jnp.where(counts[:, None] & ~jnp.isnan(g), g, -jnp.inf), axis=0),
            violation=jnp.max(jnp.where(counts, violation(of_x), 0)),
            met=jnp.min(jnp.where(is_met[None], jnp.stack([g, -g]), jnp.inf), axis=1),
            slope_updates=slope_updates,
            suspect=Suspect.of(block, own.penalty.latest, own.test.moments, own.is_noisy),
            repeated=jnp.where(at_suspect[0], g[0], jnp.nan),
            gap=RepeatGap.of(state, block, counts),
        )

    def merge(self, later: "AuxSummary") -> "AuxSummary":
        """Join this summary with that of the next block."""
        return AuxSummary(
            moments=self.moments.merge(later.moments),
            highest=jnp.maximum(self.highest, later.highest),
            violation=jnp.maximum(self.violation, later.violation),
            met=jnp.minimum(self.met, later.met),
            slope_updates=self.slope_updates + later.slope_updates,
            suspect=self.suspect.merge(later.suspect),
            repeated=self.repeated,
            gap=self.gap.merge(later.gap),
        )
