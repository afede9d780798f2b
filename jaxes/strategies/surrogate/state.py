"""What SurrogateCMA keeps."""

import math
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import Covariance, solve_lower
from jaxes.core.modelling import ModelsConstraints
from jaxes.core.moving import Movable
from jaxes.core.search import Stretchable
from jaxes.strategies.surrogate.noise import NoiseLaw
from jaxes.strategies.surrogate.rows import Rows
from jaxes.strategies.surrogate.taylor import Amplitudes
from jaxes.strategies.surrogate.turns import Plain, Turns
from jaxes.utils.pytree import frozen, select

_SETTLING = 30.0  # centres, whose mean has half the variance of one


@frozen
class Proposal:
    """Where the model wants the next samples. Lengths are in C's metric, in units of the radius."""

    step: Array
    gain: Array  # that the model expects of it
    width: Array  # of the samples round its end, that the noise calls for
    lead: Array  # of their middle beyond that end, in the direction in which the centre drifts
    edge: Array  # (normal, limit) of the plane beyond which evaluations fail; or zeros
    blocked: Array  # whether failures stand in the way of the model's minimum
    jitter: Array  # a further deviation for each integer, in the strategy's coordinates

    @staticmethod
    def none(like: Array) -> "Proposal":
        zeros = jnp.zeros_like(like)
        edge = jnp.append(zeros, zeros[0])
        return Proposal(zeros, zeros[0], zeros[0], zeros, edge, jnp.array(False), zeros)


@frozen
class Answer:
    """A running mean of the centres, since their value last changed by more than the noise."""

    point: Array
    level: Array  # that value
    count: Array

    @property
    def averaging(self) -> Array:
        """About the factor by which that has cut the variance that noise gives the answer."""
        return 1 + self.count / _SETTLING


@frozen
class Duals:
    """What the model knows of the constraints."""

    levels: Array  # g at the centre
    multipliers: Array
    weights: Array  # of their squares, in the merit of a point


@frozen
class ModelState(Stretchable, Movable, ModelsConstraints):
    mean: Array  # these three belong to whoever has the turn
    sigma: Array
    covariance: Covariance
    sigma0: Array
    turns: Turns
    plain: Plain
    proposal: Proposal

    rows: Rows
    failures: Rows
    num_failing: Array  # in a row
    level: Array  # the value at the model's centre
    amplitudes: Amplitudes
    warp: Array
    noise: NoiseLaw
    duals: Duals | None

    best: Array  # the lowest point so far; under noise the centre
    best_value: Array
    answer: Answer
    anchored: Array  # whether each batch evaluates `best` too, to take out the noise of its key
    latest: Array  # the last point, which a sample under noise may repeat
    count: Array  # of the samples so far
    stall: Array  # where a turn last stalled
    stall_value: Array
    num_stalls: Array  # in a row at that level

    @property
    def guided(self) -> Array:
        return self.turns.wait == 0

    @property
    def started(self) -> Array:
        return self.count > 0

    @property
    def probes(self) -> Array:
        """Whether row 0 repeats the best point, to look for noise."""
        return self.noise.probe_due & ~self.noise.seen & (self.best_value < jnp.inf)

    @property
    def radius(self) -> Array:
        return self.sigma * math.sqrt(len(self.mean))

    def moved_to(self, mean: Array) -> Self:
        """The model's next point stays where it is, since it rests on the rows alone."""
        plain = select(self.guided, self.plain, self.plain.moved(mean=mean))
        step = self.proposal.step + self.offsets(self.mean, mean)
        return replace(self, mean=mean, proposal=replace(self.proposal, step=step), plain=plain)

    def offsets(self, points: Array, origin: Array) -> Array:
        """In C's metric, and in units of the radius. `points` is one point or rows of them."""
        gaps = points - jnp.broadcast_to(origin, points.shape)
        return solve_lower(self.covariance.factor, gaps.T / self.radius).T

    @property
    def num_modelled(self) -> int:
        return 0 if self.duals is None else self.duals.levels.shape[-1]

    def modelling(self, count: int) -> Self:
        g = jnp.zeros((len(self.rows), count), self.mean.dtype)
        room = (g, Duals(g[0], g[0], g[0])) if count else (None, None)
        return replace(self, rows=replace(self.rows, g=room[0]), duals=room[1])

    def with_warm_constraints(self, points: Array, values: Array, g: Array) -> Self:
        return replace(self, rows=self.rows.best_of(Rows.of(points, values, g)).without_noise())
