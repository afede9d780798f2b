"""The points of a round: scattered round the model's step, or drawn by CMA-ES."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.strategies.surrogate.state import ModelState, Proposal

# Round the model's step, as a share of its length. It gives the distinct points that show a stall.
_SCATTER = 0.15
# A batch tries the step at these lengths and scatters, in turn. The next fit then has points on
# whichever scale it needs.
_BATCH = ((1, 0.001), (1, 0.15), (2.5, 0.15), (1, 0.03), (0.4, 0.1), (1, 0.3), (1.6, 0.3), (1, 0.5))
# Under noise the samples take these shares of their width in turn. The inner ones tell a slope from
# a skew. One repeats an earlier point instead, which tells noise from misfit.
_WIDTHS, _REPEATING = (1, 1, 0.5, 1, 0.05, 1, 0.5, 1), 5


def sampled(search: ModelState, normal: Array, rows: Array, batch: int) -> tuple[Array, Array]:
    """The draws in C's metric, and the points."""
    first, turn = rows == 0, (search.count + rows.astype(jnp.uint32)) % len(_WIDTHS)
    plain = jnp.where((search.started | ~first)[:, None], normal, 0)
    z = jnp.where(search.guided, _guided(search.proposal, normal, rows, turn, batch), plain)
    points = search.mean[None] + search.sigma * search.covariance.colour(z)
    points += jnp.where(search.guided, search.proposal.jitter[None] * normal, 0)

    repeats = search.noise.seen & search.guided & (search.turns.steps > 0) & (rows < len(_WIDTHS))
    points = jnp.where((repeats & (turn == _REPEATING))[:, None], search.latest[None], points)
    at_best = first & (search.probes | search.anchored)
    return z, jnp.where(at_best[:, None], search.best[None], points)


def _guided(proposal: Proposal, normal: Array, rows: Array, turn: Array, batch: int) -> Array:
    root, length = math.sqrt(normal.shape[1]), jnp.linalg.norm(proposal.step)
    kinds = jnp.array(_BATCH if batch > 1 else [(1, _SCATTER)], normal.dtype)
    reach, scatter = jnp.split(kinds[rows % len(kinds)], 2, axis=1)
    scatter *= jnp.where(length + proposal.width > 0, length, 1)
    widths = jnp.minimum(proposal.width, 1) * jnp.array(_WIDTHS, normal.dtype)[turn]
    scatter = jnp.maximum(scatter, (root * widths / jnp.linalg.norm(normal, axis=1))[:, None])
    z = root * (reach * proposal.step[None] + proposal.lead[None]) + scatter * normal

    # The edge beyond which evaluations fail is a mirror.
    beyond = jnp.maximum(dot(z, proposal.edge[:-1]) - root * proposal.edge[-1], 0)
    return z - 2 * beyond[:, None] * proposal.edge[None, :-1]
