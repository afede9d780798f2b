"""What all runs of a call share: the strategy, the objective, the metrics and when to stop."""

from dataclasses import replace
from typing import Any

from jaxes.core import algorithm
from jaxes.run.inputs.budget import Budget
from jaxes.run.inputs.variants import Variant
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import frozen

# A function of the user's. It is a `Function` on the host, and a `Computation` where it is traced.
UserFunction = Any


@frozen
class Job:
    """The functions are `Function`s on the host, and `Computation`s where they are compiled."""

    strategy: Strategy
    objective: UserFunction
    metrics: dict[str, UserFunction]
    budget: Budget
    constraints: UserFunction = None
    aux_constraints: UserFunction = None

    def for_run(self, variant: Variant) -> "Job":
        strategy = algorithm.cast(variant.strategy(self.strategy), self.budget.target.dtype)
        return replace(self, strategy=strategy)
