"""Decides whether a call evaluates its objective on factors, and says why not."""

from typing import Any

import jax
import numpy as np

from jaxes.core import algorithm
from jaxes.core.state import State
from jaxes.lowrank.factors import is_low_rank, spans
from jaxes.run.inputs.arguments import Arguments
from jaxes.run.inputs.starts import Origin
from jaxes.utils.pytree import is_traced


def rank_of(strategy: algorithm.Algorithm) -> int | None:
    inner: Any = algorithm.innermost(strategy)
    return inner.rank if isinstance(inner, algorithm.Factoring) else None


def obstacle_to_factors(
    request: Arguments, origin: Origin, resumed: State | None, rank: int
) -> str | None:
    """What needs each point as a whole, if anything does. A run that goes on keeps its space."""
    start, space = origin.start, resumed.space if resumed else None
    sigma = space.scale if space else start.sigma
    shapes = start.layout.shapes
    matrices = [span for span, s in zip(spans(shapes), shapes, strict=True) if is_low_rank(s, rank)]
    found = {
        "an x0 without matrices": not matrices,
        "jit=False": not origin.place.compiled,
        "batched=True": request.batched,
        "integrality, log_scale, categorical or fixed coordinates": (space or start).scales,
        "bounds": space.box if space else start.bounds,
        "constraints": request.constraints is not None or request.aux_constraints is not None,
        "restarts": origin.restarts,
    }
    for name in (name for name, is_there in found.items() if is_there):
        return name
    if is_traced(sigma):
        even = not any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(request.sigma0))
    else:
        even = not any(np.ptp(sigma[span]) for span in matrices)
    return None if even else "a sigma0 that varies within a matrix"
