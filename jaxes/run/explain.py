"""Tells what a call of `minimize` would do, without running it."""

from collections.abc import Callable
from typing import Any

from jaxes.lowrank.obstacles import describe_leaves
from jaxes.lowrank.strategy import LowRankES, rank_of
from jaxes.run.api import minimize
from jaxes.run.call import Call
from jaxes.run.inputs.arguments import Arguments
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import outside_user_settings


def call_of(entry: Callable, *args: Any, **options: Any) -> Call:
    """Return the `Call` that `entry`, which is `minimize` or `sweep`, makes of these arguments."""
    return Call.read(Arguments.of(entry, *args, **options))


@outside_user_settings()
def explain_low_rank(
    fn: Callable, x0: PyTree, strategy: Strategy | None = None, **options: Any
) -> dict[str, str]:
    """Tell how `minimize` would evaluate each leaf of x under `LowRankES`.

    The objective is only traced, and nothing is optimised.

    A matrix stays on its factors where it is multiplied, looked up as an embedding, transposed,
    sliced, split, concatenated, scaled by a number, cast to 16 bits or more, reshaped within its
    rows and columns, or summed in squares. That holds within `jit`, `vmap`, `scan`, `while_loop`,
    `cond`, `remat` and custom derivatives. A point whose matrix meets an infinity is evaluated
    again with built matrices.

    All matrices are built with constraints, `restarts`, `jit=False`, `batched=True`, a mesh, or a
    `sigma0` that varies within a matrix. With bounds, integers or log scales, all leaves take full
    steps. `record=True`, `ask` and the optax adapter build each point, and so gain no speed.

    Args:
        fn: The objective.
        x0: The starting point.
        strategy: The default is `LowRankES()`, or the strategy of the run to `resume`.
        options: Any options of `minimize`. `max_evals` may be left out.

    Returns:
        A description of each leaf, by its name. "factors" is the fast way, which computes with the
        low-rank factors directly. "built" means that each point's own matrix is built, and names
        the operation or the option that needs it. A leaf that is not a matrix takes "full steps".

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
