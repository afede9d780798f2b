"""The variables of SurrogateCMA's search."""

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

_SETTLING = 30.0  # The mean of this many successive centres has half the variance of one.


@frozen
class Proposal:
    """Where the model wants the next samples. Lengths are in C's metric, in units of the radius.

    Attributes:
        step: The model's step from the centre.
        gain: The fall in value that the model expects, if no plane holds the step back.
        width: How far from the step's end the samples should lie, because of noise.
        lead: A further shift of the samples, in the direction in which the centre has been moving.
        edge: The plane beyond which evaluations fail, as in `planes`, or zeros if there is none.
        blocked: Whether failures stand between the centre and the model's minimum.
        jitter: A further standard deviation for each integer, in the strategy's coordinates.
    """

    step: Array
    gain: Array
    width: Array
    lead: Array
    edge: Array
    blocked: Array
    jitter: Array

    @staticmethod
    def none(like: Array) -> "Proposal":
        """Return a proposal of no step, for points of the shape and dtype of `like`."""
        zeros = jnp.zeros_like(like)
        return Proposal(
            step=zeros,
            gain=zeros[0],
            width=zeros[0],
            lead=zeros,
            edge=jnp.append(zeros, zeros[0]),
            blocked=jnp.array(False),
            jitter=zeros,
        )


@frozen
class Answer:
    """A running mean of the centres, since their value last changed by more than the noise.

    Attributes:
        point: The mean.
        level: The value of the first centre in the mean.
        count: The number of centres in the mean.
    """

    point: Array
    level: Array
    count: Array

    @property
    def averaging(self) -> Array:
        """Roughly the factor by which the mean has less variance than a single centre."""
        return 1 + self.count / _SETTLING


@frozen
class Duals:
    """The variables of the augmented Lagrangian, with one entry for each constraint g ≤ 0.

    Attributes:
        levels: The values of the constraints at the centre.
        multipliers: The Lagrange multipliers.
        weights: The penalty coefficients of the constraints' squares.
    """

    levels: Array
    multipliers: Array
    weights: Array


@frozen
class ModelState(Stretchable, Movable, ModelsConstraints):
    """The search of `SurrogateCMA`.

    In the model's turn, `mean`, `sigma` and `covariance` describe the centre and the trust region.
    In the turn of CMA-ES they are copies of the variables in `plain`.

    Attributes:
        mean: The centre, or the mean of CMA-ES.
        sigma: The step size σ.
        covariance: The covariance matrix C.
        sigma0: The first step size, which limits how far noise may widen the samples.
        turns: The counts that decide whose turn it is.
        plain: The CMA-ES that takes over when the model fails.
        proposal: Where the model wants the next samples.
        rows: The archive, which holds the recent successful evaluations.
        failures: The recent points at which the evaluation failed.
        num_failing: The number of samples in succession that have failed.
        level: The value at the centre.
        amplitudes: The model's hyperparameters.
        warp: The parameters of the map that is applied to the values before the fit.
        noise: The estimate of the noise.
        duals: The variables for the constraints, or None if the model takes no constraints.
        best: The lowest point so far. Under noise it is the centre, or the archive's best point
            if failures block the way.
        best_value: The lowest value so far, or under noise the level.
        answer: The running mean of the centres.
        anchored: Whether each batch evaluates `best` too, to take out the noise of its shared key.
        latest: The last point that was evaluated, which a sample under noise may repeat.
        count: The number of samples so far.
        stall: The centre at which a turn last stalled, as `stalls` defines it.
        stall_value: The level of that stall.
        num_stalls: The number of stalls in succession at that level.
    """

    mean: Array
    sigma: Array
    covariance: Covariance
    sigma0: Array
    turns: Turns
    plain: Plain
    proposal: Proposal

    rows: Rows
    failures: Rows
    num_failing: Array
    level: Array
    amplitudes: Amplitudes
    warp: Array
    noise: NoiseLaw
    duals: Duals | None

    best: Array
    best_value: Array
    answer: Answer
    anchored: Array
    latest: Array
    count: Array
    stall: Array
    stall_value: Array
    num_stalls: Array

    @property
    def guided(self) -> Array:
        """Whether it is the model's turn."""
        return self.turns.wait == 0

    @property
    def started(self) -> Array:
        """Whether the search has had its first evaluation, or a warm start."""
        return self.count > 0

    @property
    def probes(self) -> Array:
        """Whether row 0 of the next round repeats the best point, to test for noise."""
        return self.noise.probe_due & ~self.noise.seen & (self.best_value < jnp.inf)

    @property
    def radius(self) -> Array:
        """The radius of the trust region, in C's metric."""
        return self.sigma * math.sqrt(len(self.mean))

    def moved_to(self, mean: Array) -> Self:
        """Move the mean, but keep the end of the model's step, which rests on the archive alone."""
        plain = select(self.guided, self.plain, self.plain.moved(mean=mean))
        step = self.proposal.step + self.offsets(self.mean, mean)
        return replace(self, mean=mean, proposal=replace(self.proposal, step=step), plain=plain)

    def offsets(self, points: Array, start: Array) -> Array:
        """Return the vectors from `start` to `points`, in C's metric and in units of the radius.

        `points` is one point, or an array with a point in each row.
        """
        gaps = points - jnp.broadcast_to(start, points.shape)
        return solve_lower(self.covariance.factor, gaps.T / self.radius).T

    @property
    def num_modelled(self) -> int:
        return 0 if self.duals is None else self.duals.levels.shape[-1]

    def modelling(self, count: int) -> Self:
        g = jnp.zeros((len(self.rows), count), self.mean.dtype)
        duals = Duals(levels=g[0], multipliers=g[0], weights=g[0]) if count else None
        return replace(self, rows=replace(self.rows, g=g if count else None), duals=duals)

    def with_warm_constraints(self, points: Array, values: Array, g: Array) -> Self:
        return replace(self, rows=self.rows.best_of(Rows.of(points, values, g)).without_noise())
