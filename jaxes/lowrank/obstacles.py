"""Decides whether a call can evaluate its objective on low-rank factors, and says why not."""

import jax
import numpy as np

from jaxes.lowrank.groups import is_low_rank
from jaxes.lowrank.interpreter import Factored
from jaxes.space.layout import spans
from jaxes.space.space import Space, Start
from jaxes.utils.pytree import PyTree, is_traced

_BOUNDS = "bounds"


def obstacle_to_factors(
    start: Start,
    resumed_space: Space | None,
    rank: int,
    *,
    sigma0: PyTree,
    compiled: bool,
    batched: bool,
    constrained: bool,
    restarts: bool,
) -> str | None:
    """Name the first option of a call that needs each point built in full, or return None.

    Args:
        start: The call's x0, with its step sizes, bounds and scales.
        resumed_space: The search space of the run that the call resumes, or None. A resumed run
            keeps its own space, which then counts in the place of `start`.
        rank: The rank of the steps.
        sigma0: The user's argument. If it is traced, only its shapes can show that it varies.
        compiled: Whether the objective is traced by JAX.
        batched: Whether the objective takes a whole block of points.
        constrained: Whether the call has constraints.
        restarts: Whether the strategy restarts.
    """
    shapes = start.layout.shapes
    leaves = zip(spans(shapes), shapes, strict=True)
    matrix_spans = [span for span, shape in leaves if is_low_rank(shape, rank)]
    obstacles = {
        "an x0 without matrices": not matrix_spans,
        "integrality, log_scale, categorical or fixed coordinates": (resumed_space or start).scales,
        _BOUNDS: resumed_space.box if resumed_space else start.bounds,
        "jit=False": not compiled,
        "batched=True": batched,
        "constraints": constrained,
        "restarts": restarts,
    }
    for name, applies in obstacles.items():
        if applies:
            return name
    sigma = resumed_space.scale if resumed_space else start.sigma
    if is_traced(sigma):
        varies = any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(sigma0))
    else:
        varies = len(sigma) > 1 and any(np.ptp(sigma[span]) for span in matrix_spans)
    return "a sigma0 that varies within a matrix" if varies else None


def describe_leaves(
    start: Start, rank: int, factored: Factored | None, obstacle: str | None
) -> dict[str, str]:
    """Say how each leaf of x is evaluated, in the words of `explain_low_rank`.

    Args:
        start: The call's x0 and its scales.
        rank: The rank of the steps.
        factored: How the objective runs on factors, or None if it does not.
        obstacle: The result of `obstacle_to_factors`. If both this and `factored` are None, the
            obstacle is the objective's mesh, which only tracing shows.
    """
    builders = dict(factored.builders if factored else ())

    def describe(index: int, shape: tuple[int, ...]) -> str:
        if start.scales or obstacle == _BOUNDS or not is_low_rank(shape, rank):
            return "full steps"
        if not factored:
            return f"built for {obstacle or 'a mesh'}"
        return f"built for {builders[index]}" if index in builders else "factors"

    layout = start.layout
    like = layout.assembled(list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes)), False)
    return {
        f"x{jax.tree_util.keystr(path)}": describe(index, leaf.shape)
        for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(like))
    }
