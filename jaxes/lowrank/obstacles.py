"""Decides whether a call can evaluate its objective on factors, and says why not."""

import jax
import numpy as np

from jaxes.lowrank.factors import is_low_rank
from jaxes.lowrank.interpreter import Factored
from jaxes.space.layout import spans
from jaxes.space.space import Space, Start
from jaxes.utils.pytree import PyTree, is_traced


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
    """Name the first option of a call that needs each point as a whole, or return None.

    A run that goes on keeps its own search space, so `resumed_space` then stands for `start`.
    """
    shapes = start.layout.shapes
    leaves = zip(spans(shapes), shapes, strict=True)
    matrices = [span for span, shape in leaves if is_low_rank(shape, rank)]
    obstacles = {
        "an x0 without matrices": not matrices,
        "jit=False": not compiled,
        "batched=True": batched,
        "integrality, log_scale, categorical or fixed coordinates": (resumed_space or start).scales,
        "bounds": resumed_space.box if resumed_space else start.bounds,
        "constraints": constrained,
        "restarts": restarts,
    }
    for name, is_there in obstacles.items():
        if is_there:
            return name
    sigma = resumed_space.scale if resumed_space else start.sigma
    if is_traced(sigma):
        varies = any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(sigma0))
    else:
        varies = any(np.ptp(sigma[span]) for span in matrices)
    return "a sigma0 that varies within a matrix" if varies else None


def describe_leaves(
    start: Start, rank: int, factored: Factored | None, obstacle: str | None
) -> dict[str, str]:
    """Say how each leaf of x is evaluated, in the words of `explain_low_rank`."""
    builders = dict(factored.builders if factored else ())

    def describe(index: int, shape: tuple[int, ...]) -> str:
        if start.scales or not is_low_rank(shape, rank):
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
