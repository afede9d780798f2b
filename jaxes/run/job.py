"""What all runs of a call share: the strategy, the objective, the metrics and when to stop."""

from dataclasses import replace
from typing import Any

from jaxes.core.algorithm import cast
from jaxes.core.rounds import Budget
from jaxes.run.inputs.variants import Variant
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import frozen, static

# A function of the user's. It is a `Function` on the host, and a `Computation` where it is traced.
UserFunction = Any


@frozen
class Job:
    """The part of a call that a step needs, as a pytree that compiled code can take.

    Attributes:
        algorithm: The user's strategy, without wrappers and without the options of a sweep's grid.
        objective: The function to minimise.
        metrics: The functions that the history records, by name.
        budget: When each run stops.
        constraints: The user's `constraints`, or None.
        aux_constraints: The user's `aux_constraints`, or None.
        update_carry: The user's `update_carry`, or None. On the host it is a `CarryUpdate`.
        regret_of: For running times under noise, where the metric "regret" is taken in each round:
            at the "evaluations" or at the "answers". Otherwise it is None.
    """

    algorithm: Strategy
    objective: UserFunction
    metrics: dict[str, UserFunction]
    budget: Budget
    constraints: UserFunction = None
    aux_constraints: UserFunction = None
    update_carry: UserFunction = None
    regret_of: str | None = static(None)

    def for_run(self, variant: Variant) -> "Job":
        """Return the job of one run, whose strategy has that run's values from the grid."""
        algorithm = cast(variant.strategy(self.algorithm), self.budget.target.dtype)
        return replace(self, algorithm=algorithm)
