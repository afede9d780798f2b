"""When a run stops: after `max_evals` evaluations, or at the `target`."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxes.core.algorithm import Algorithm
from jaxes.core.endings import status_within_budget
from jaxes.core.state import MAX_EVALS, State
from jaxes.utils.checks import check_count, check_range, check_static
from jaxes.utils.pytree import ArrayModule, Scalar, frozen, is_traced
from jaxes.wrappers.stack import wrapped


@frozen
class Budget:
    """The two conditions on which the caller wants a run to stop.

    Both are leaves of the pytree, so that another value needs no new compilation.

    Attributes:
        max_evals: The most evaluations of each run, as uint32.
        target: The value at which a run stops, in the user's sign. It is NaN if there is none.
    """

    max_evals: Scalar
    target: Scalar

    @staticmethod
    def read(max_evals: Scalar, target: Scalar, dtype: np.dtype) -> "Budget":
        """Check the two arguments, and give the target the run's `dtype`."""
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
        xp: ArrayModule = jnp if is_traced(target) else np
        return Budget(
            max_evals=np.uint32(max_evals),
            target=xp.asarray(np.nan if target is None else target, dtype),
        )

    def settle(self, algorithm: Algorithm, state: State) -> State:
        """End a run that has reached the target, or whose next round would exceed `max_evals`."""
        strategy = wrapped(algorithm, state)
        evals_left = self.max_evals - jnp.minimum(state.num_evals, self.max_evals)
        over_budget = jnp.uint32(strategy.round_size(state)) > evals_left
        reached_target = state.best.loss <= state.sign * self.target
        status = status_within_budget(state, reached_target, over_budget)
        return replace(state, status=strategy.final_status(state, status))
