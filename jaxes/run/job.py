"""What all runs of a call share: the strategy, the objective, the metrics and when to stop."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxes.core import algorithm
from jaxes.core import step as rounds
from jaxes.core.endings import settled
from jaxes.core.state import MAX_EVALS, State
from jaxes.run.inputs.variants import Variant
from jaxes.strategies.base import Strategy
from jaxes.utils.checks import check_count, check_range, check_static
from jaxes.utils.pytree import Scalar, frozen, is_traced

_RESERVED = ("num_evals", "num_generations", "sigma", "population_size", "value", "best_value")


@frozen
class Budget:
    max_evals: Any  # uint32
    target: Any  # NaN for none

    @staticmethod
    def read(max_evals: Scalar, target: Scalar, dtype: np.dtype) -> "Budget":
        check_static("max_evals", max_evals)
        if max_evals is None:
            raise TypeError("max_evals must be a number: every run needs a budget.")
        check_range("max_evals", max_evals, 1)
        if max_evals > MAX_EVALS:
            raise ValueError(
                f"max_evals is {max_evals:,}, but a run counts at most {MAX_EVALS:,} evaluations. "
                "Lower it, and start a further run from the result's x."
            )
        check_count("max_evals", max_evals, 1, MAX_EVALS)
        check_range("target", target, -np.inf)
        xp: Any = jnp if is_traced(target) else np
        return Budget(np.uint32(max_evals), xp.asarray(np.nan if target is None else target, dtype))

    def settle(self, strategy: Strategy, state: State) -> State:
        """End a run that has reached the target, or cannot pay for its next round."""
        size = jnp.uint32(rounds.round_size(strategy, state))
        unpaid = size > self.max_evals - jnp.minimum(state.num_evals, self.max_evals)
        reached = state.best_loss <= state.sign * self.target
        return replace(state, status=settled(state, reached, unpaid))


@frozen
class Job:
    """The functions are `Function`s on the host, and `Computation`s where they are compiled."""

    strategy: Strategy
    objective: Any
    metrics: dict[str, Any]
    goal: Budget
    constraints: Any = None
    aux_constraints: Any = None

    def for_run(self, variant: Variant) -> "Job":
        strategy = algorithm.cast(variant.strategy(self.strategy), self.budget.target.dtype)
        return replace(self, strategy=strategy)


def read_metrics(fn: Callable, metrics: Mapping[str, Callable] | None) -> dict[str, Callable]:
    """The user's metrics, and the true regret if the objective knows it."""
    if metrics is not None and not isinstance(metrics, Mapping):
        raise TypeError(
            "metrics must map names to functions of x, as in {'norm': jnp.linalg.norm}."
        )
    for name in metrics or ():
        if name in _RESERVED or not isinstance(name, str):
            raise ValueError(
                f"A metric cannot be named {name!r}. Use a string outside {_RESERVED}."
            )
    # Through Partial the problem's arrays stay traced, so another instance does not recompile.
    known = {"regret": Partial(_regret, fn)} if callable(getattr(fn, "regret", None)) else {}
    return {**known, **(metrics or {})}


def _regret(problem: Any, x: Any) -> Any:
    return problem.regret(x)
