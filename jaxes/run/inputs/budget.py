"""Checks `max_evals` and `target`."""

import jax.numpy as jnp
import numpy as np

from jaxes.core.rounds import Budget
from jaxes.core.state import MAX_EVALS
from jaxes.utils.checks import check_count, check_range, check_static
from jaxes.utils.pytree import ArrayModule, Scalar, is_traced


def read_budget(max_evals: Scalar, target: Scalar, dtype: np.dtype) -> Budget:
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
