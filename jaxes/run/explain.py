"""What a call of `minimize` would do, without its being run."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxes.lowrank.factors import is_low_rank
from jaxes.lowrank.obstacles import rank_of
from jaxes.lowrank.strategy import LowRankES
from jaxes.run.api import minimize
from jaxes.run.call import Plan
from jaxes.run.inputs.arguments import Arguments
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import in_engine


def plan_of(entry: Callable, *args: Any, **options: Any) -> Plan:
    """`entry` is `minimize` or `sweep`."""
    call = inspect.signature(entry).bind(*args, **options)
    call.apply_defaults()
    return Plan.read(Arguments(**call.arguments))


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
    plan = plan_of(minimize, fn, x0, strategy, **{"max_evals": 1} | options)
    if (rank := rank_of(plan.strategy)) is None:
        raise TypeError(f"{plan.strategy!r} takes no low-rank steps. Only jaxes.LowRankES does.")
    layout, factored = plan.origin.start.layout, getattr(plan.job.objective, "factored", None)
    builders, products = dict(factored.builders if factored else ()), not plan.origin.start.scales

    def way(index: int, shape: tuple[int, ...]) -> str:
        if not (products and is_low_rank(shape, rank)):
            return "full steps"
        if not factored:
            return f"built for {plan.obstacle or 'a mesh'}"
        return f"built for {builders[index]}" if index in builders else "factors"

    like = layout.assembled(list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes)), False)
    leaves = enumerate(jax.tree.leaves_with_path(like))
    return {f"x{jax.tree_util.keystr(path)}": way(i, leaf.shape) for i, (path, leaf) in leaves}
