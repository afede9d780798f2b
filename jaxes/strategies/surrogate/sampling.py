"""Samples the points of a round, either around the end of the model's step or from CMA-ES."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.strategies.surrogate.state import ModelState, Proposal

# A single sample is scattered around the end of the model's step, by this share of its length.
# The scatter gives the distinct points that are needed to recognise a stall.
_SCATTER = 0.15
# The rows of a batch cycle through these pairs (multiple of the step, scatter). The next fit then
# has points on whichever scale it needs.
_BATCH = ((1, 0.001), (1, 0.15), (2.5, 0.15), (1, 0.03), (0.4, 0.1), (1, 0.3), (1.6, 0.3), (1, 0.5))
# Under noise the samples cycle through these shares of the proposal's width. The inner samples let
# the model tell a slope from an asymmetry.
_WIDTHS = (1, 1, 0.5, 1, 0.05, 1, 0.5, 1)
# At this phase of that cycle a sample repeats an earlier point instead, to tell noise from misfit.
_REPEATING = 5


def sampled(search: ModelState, normal: Array, rows: Array, batch: int) -> tuple[Array, Array]:
    """Return the draws z and the points of these rows. A point is mean + σ·A·z, where C = A·Aᵀ.

    That equation does not hold for a repeated point, nor for the jitter of integers.

    Args:
        search: The search before the round.
        normal: A standard normal vector for each row.
        rows: The numbers of the rows within the round.
        batch: The number of rows in the whole round.
    """
    is_row_0 = rows == 0
    phase = (search.count + rows.astype(jnp.uint32)) % len(_WIDTHS)
    plain = jnp.where((search.started | ~is_row_0)[:, None], normal, 0)  # A run begins with x0.
    z = jnp.where(search.guided, _guided(search.proposal, normal, rows, phase, batch), plain)
    points = search.mean[None] + search.sigma * search.covariance.colour(z)
    points += jnp.where(search.guided, search.proposal.jitter[None] * normal, 0)

    # At most one row repeats the latest point, and row 0 may repeat the best one.
    repeats = search.noise.seen & search.guided & (search.turns.steps > 0) & (rows < len(_WIDTHS))
    points = jnp.where((repeats & (phase == _REPEATING))[:, None], search.latest[None], points)
    at_best = is_row_0 & (search.probes | search.anchored)
    return z, jnp.where(at_best[:, None], search.best[None], points)


def _guided(proposal: Proposal, normal: Array, rows: Array, phase: Array, batch: int) -> Array:
    """Return the draws for the model's turn. In their units the trust region has the radius √N."""
    root_n = math.sqrt(normal.shape[1])
    length = jnp.linalg.norm(proposal.step)
    kinds = jnp.array(_BATCH if batch > 1 else [(1, _SCATTER)], normal.dtype)
    multiple, scatter = jnp.split(kinds[rows % len(kinds)], 2, axis=1)
    scatter *= jnp.where(length + proposal.width > 0, length, 1)
    widths = jnp.minimum(proposal.width, 1) * jnp.array(_WIDTHS, normal.dtype)[phase]
    scatter = jnp.maximum(scatter, (root_n * widths / jnp.linalg.norm(normal, axis=1))[:, None])
    z = root_n * (multiple * proposal.step[None] + proposal.lead[None]) + scatter * normal

    # A draw beyond the edge where evaluations fail is reflected back across it.
    beyond = jnp.maximum(dot(z, proposal.edge[:-1]) - root_n * proposal.edge[-1], 0)
    return z - 2 * beyond[:, None] * proposal.edge[None, :-1]
