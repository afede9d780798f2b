"""What a call of `minimize` would do, without its being run."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxes.lowrank.obstacles import describe_leaves
from jaxes.lowrank.strategy import LowRankES, rank_of
from jaxes.run.api import minimize
from jaxes.run.call import Call
from jaxes.run.inputs.arguments import Arguments
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import in_engine


def call_of(entry: Callable, *args: Any, **options: Any) -> Call:
    """`entry` is `minimize` or `sweep`."""
    bound = inspect.signature(entry).bind(*args, **options)
    bound.apply_defaults()
    return Call.read(Arguments(**bound.arguments))


@in_engine()
def explain_low_rank(
    fn: Callable, x0: PyTree, strategy: Strategy | None = None, **options: Any
) -> dict[str, str]:
    """How `minimize` evaluates each leaf of x under `LowRankES`. It only traces `fn`.

    Args:
        strategy: Defaults to `LowRankES()`, or to that of the run to `resume`.
        options: Those of `minimize`. `max_evals` may be left out.

    Returns:
        By the leaf's name: "factors" for the fast way; "built", with the operation or the option
        that needs each point's own matrix; or "full steps" for a leaf that is no matrix.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> x0 = {"b": jnp.zeros(4), "v": jnp.zeros((4, 4)), "w": jnp.zeros((3, 4))}
        >>> fn = lambda x: jnp.sum(jnp.ones(3) @ x["w"] + x["b"]) + jnp.sum(abs(x["v"]))
        >>> jaxes.explain_low_rank(fn, x0)
        {"x['b']": 'full steps', "x['v']": 'built for abs', "x['w']": 'factors'}
    """
    strategy = LowRankES() if strategy is None and options.get("resume") is None else strategy
    problem = call_of(minimize, fn, x0, strategy, **{"max_evals": 1} | options).problem
    if (rank := rank_of(problem.strategy)) is None:
        raise TypeError(f"{problem.strategy!r} takes no low-rank steps. Only jaxes.LowRankES does.")
    factored = getattr(problem.objective, "factored", None)
    return describe_leaves(problem.starts.start, rank, factored, problem.low_rank_obstacle)
