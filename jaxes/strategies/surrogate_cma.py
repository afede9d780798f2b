"""CMA-ES that hands over to a model for as long as the model's steps succeed."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.checks import check_archive_fits, check_covariance_fits, check_size
from jaxes.core.lanes import when
from jaxes.core.linalg import Covariance, solve_lower
from jaxes.core.pytree import frozen, select, static
from jaxes.core.random import Stream
from jaxes.core.state import Outcome
from jaxes.core.strategy import Strategy
from jaxes.core.trial import Trial
from jaxes.models import taylor, trust_region
from jaxes.models.archive import Archive
from jaxes.strategies.turns import Plain, Turns

# Round the model's step, as a share of its length. It gives the distinct points that show a rest.
_SCATTER = 0.15
_REACH, _LEAST_CHANGE, _MOST_CHANGE = 3.0, 0.8, 2.0  # the radius after a success
_SHRINK = 0.25  # the fall of its log after a failure, times √N
_ROUNDING_RATE = 0.04  # each step multiplies C by the Hessian to minus this power
_RESTS = 3  # at one level end the run; fewer also happen on the floor of a narrow valley
_ULPS = 8  # a difference of this many is taken for rounding


@frozen
class SurrogateCMAState:
    mean: Array  # these three belong to whoever has the turn
    sigma: Array
    covariance: Covariance
    step: Array  # the model's next, in units of the trust region
    prior: taylor.Prior
    archive: Archive
    plain: Plain
    turns: Turns
    best: Array
    best_value: Array
    rest: Array  # where a turn last came to rest
    rest_value: Array
    num_rests: Array  # in a row at that level
    started: Array

    @property
    def guided(self) -> Array:
        return self.turns.wait == 0

    @property
    def radius(self) -> Array:
        return self.sigma * math.sqrt(len(self.mean))

    def offsets(self, points: Array, origin: Array) -> Array:
        """In C's metric, and in units of the radius. `points` is one point or rows of them."""
        gaps = points - jnp.broadcast_to(origin, points.shape)
        return solve_lower(self.covariance.factor, gaps.T / self.radius).T


@frozen
class SurrogateCMA(Strategy[SurrogateCMAState]):
    """For expensive, noise-free problems, ill-conditioned ones included: the fewest evaluations.

    Each round evaluates one point: a Newton step on a Gaussian process, within a trust region. The
    region takes its shape, C, from the model's Hessian. Where the model's steps fail, plain CMA-ES
    gets most of the evaluations. `docs/surrogate-cma.md` explains it.

    Attributes:
        archive_size: How many recent evaluations the model sees. Defaults to half again as many as
            a quadratic has coefficients, plus 2N; from N = 18 on, to the larger of 320 and 2N + 2.

    >>> import jax.numpy as jnp, jaxes
    >>> fn = lambda x: jnp.sum(jnp.cumsum(x) ** 2)
    >>> result = jaxes.minimize(fn, jnp.ones(4), SurrogateCMA(), max_evals=60)
    >>> bool(result.best_value < 1e-8)
    True
    """

    archive_size: int | None = static(None)

    def _check(self, n: int) -> None:
        check_size("archive_size", self.archive_size, n + 2)
        check_covariance_fits(n)
        check_archive_fits(self._archive_size(n), n)

    def _archive_size(self, n: int) -> int:
        return self.archive_size or max(min(3 * (n + 1) * (n + 2) // 4 + 2 * n, 320), 2 * n + 2)

    def _fixed_size(self, n: int) -> int:
        return 1

    def _largest_array(self, n: int) -> int:
        return self._archive_size(n) ** 2

    def _start(self, mean: Array, sigma: Array) -> SurrogateCMAState:
        n = len(mean)
        return SurrogateCMAState(
            mean=mean,
            sigma=sigma,
            covariance=Covariance.identity(n, mean.dtype),
            step=jnp.zeros_like(mean),
            prior=taylor.Prior.initial(mean.dtype),
            archive=Archive.empty(self._archive_size(n), mean),
            plain=Plain.at(mean, sigma),
            turns=Turns.first(n),
            best=mean,
            best_value=jnp.full_like(sigma, jnp.inf),
            rest=jnp.full_like(mean, jnp.inf),
            rest_value=jnp.full_like(sigma, jnp.inf),
            num_rests=jnp.int32(0),
            started=jnp.array(False),
        )

    def _absorb(self, search: SurrogateCMAState, points: Array, values: Array) -> SurrogateCMAState:
        best, value = points[jnp.argmin(values)], jnp.min(values)
        archive = search.archive.filled_with(points, values)
        wait = jnp.maximum(search.turns.wait - jnp.int32(archive.count), 0)
        warm = replace(
            self._start(best, search.sigma),
            archive=archive,
            turns=replace(search.turns, wait=wait),
            best_value=value,
            started=jnp.array(True),
        )
        warm = when(warm.guided, lambda warm: _plan(warm, jnp.zeros(3, value.dtype)), warm)
        return select(value < jnp.inf, warm, search)

    def _move_to(self, search: SurrogateCMAState, mean: Array) -> SurrogateCMAState:
        """The model's next point stays where it is, since it rests on the archive alone."""
        return replace(
            search,
            mean=mean,
            step=search.step + search.offsets(search.mean, mean),
            plain=select(search.guided, search.plain, search.plain.moved(mean=mean)),
        )

    def _recommend(self, search: SurrogateCMAState) -> Array:
        """Not the mean, which may leave a minimum when CMA-ES goes on with its wider steps."""
        return search.best

    def _spread(self, search: SurrogateCMAState) -> Array:
        return search.covariance.spread

    def _diagnostics(self, search: SurrogateCMAState) -> dict[str, Array]:
        return {"guided": search.guided}

    def _sample(
        self, search: SurrogateCMAState, stream: Stream, rows: Array
    ) -> tuple[Array, Array]:
        n, length = len(search.mean), jnp.linalg.norm(search.step)
        z = stream.normal(rows, n, search.mean.dtype)
        guided = math.sqrt(n) * search.step[None] + _SCATTER * jnp.where(length > 0, length, 1) * z
        z = jnp.where(search.guided, guided, jnp.where(search.started, z, 0))
        return search.mean[None] + search.sigma * search.covariance.colour(z), z

    def _update(self, search: SurrogateCMAState, trial: Trial) -> tuple[SurrogateCMAState, Outcome]:
        z, point, value = trial.first_draws(1)[0], trial.tally.best_point, trial.values[0]
        lowest = jnp.min(search.archive.values)
        new = replace(
            search,
            archive=search.archive.add(point, value),
            best=jnp.where(value < search.best_value, point, search.best),
            best_value=jnp.minimum(value, search.best_value),
        )
        rests = search.guided & _rests(search)
        new = select(rests, _at_rest(new, _rested_here(search)), new)
        stepped = _after_step(new, value < lowest, rests)
        new = select(search.guided, stepped, _after_offspring(new, z, value))
        luck = trial.stream.fork(0).normal(jnp.zeros(1, jnp.int32), 3, z.dtype)[0]
        new = when(new.guided, lambda new: _plan(new, luck), new)
        # A generation does not begin with an offspring that says nothing.
        begins = search.started & ~search.guided & (search.plain.count == 0)
        blind = begins & ((value == lowest) | (value == jnp.inf))
        at_minimum = new.num_rests >= _RESTS
        return new, Outcome(jnp.minimum(value, lowest), blind, search.started, at_minimum)


def _following(search: SurrogateCMAState, plain: Plain) -> SurrogateCMAState:
    cma = plain.cma
    covariance = replace(cma.covariance, path=None)
    return replace(search, mean=cma.mean, sigma=cma.sigma, covariance=covariance, plain=plain)


def _after_offspring(search: SurrogateCMAState, z: Array, value: Array) -> SurrogateCMAState:
    plain = search.plain.moved(sigma=search.sigma)  # which the bounds may have limited
    turns = replace(search.turns, wait=search.turns.wait - jnp.int32(value < jnp.inf))
    plain = select(search.started, plain.add(z, value), plain)
    return _following(replace(search, turns=turns, started=jnp.array(True)), plain)


def _is_level(search: SurrogateCMAState, points: Array, values: Array) -> Array:
    """Whether only rounding, of its value or its place, sets each point apart from the centre."""
    lowest, centre = jnp.min(search.archive.values), search.mean[None]
    slack = _ULPS * jnp.finfo(values.dtype).eps
    same_place = jnp.all(abs(points - centre) <= slack * abs(centre), axis=1)
    return (values < jnp.inf) & (same_place | (abs(values - lowest) <= slack * abs(lowest)))


def _rests(search: SurrogateCMAState) -> Array:
    """Whether the steps are lost in rounding. Exact ties elsewhere may be a plateau instead."""
    points, values = search.archive.points, search.archive.values
    level = _is_level(search, points, values)
    uneven = jnp.any(level & (values > jnp.min(values)))
    repeated = jnp.sum(level & jnp.all(points == search.mean[None], axis=1)) > 1
    return (jnp.sum(level) > len(search.mean) + 2) & (uneven | repeated)


def _rested_here(search: SurrogateCMAState) -> Array:
    """Whether the last rest was as low as this. Along a narrow valley each turn gains a little."""
    level = _is_level(search, search.rest[None], search.rest_value[None])[0]
    return level & (jnp.min(search.archive.values) >= search.rest_value)


def _at_rest(search: SurrogateCMAState, again: Array) -> SurrogateCMAState:
    """Note the rest and clear the archive: the next turn is to find a minimum by itself."""
    return replace(
        search,
        archive=Archive.empty(len(search.archive.values), search.mean),
        rest=search.mean,
        rest_value=jnp.min(search.archive.values),
        num_rests=1 + jnp.where(again, search.num_rests, 0),
    )


def _after_step(search: SurrogateCMAState, success: Array, rests: Array) -> SurrogateCMAState:
    """Resize the trust region. If the model's turn is over, CMA-ES goes on from its best point."""
    n = len(search.mean)
    change = jnp.where(
        success,
        jnp.log(jnp.clip(_REACH * jnp.linalg.norm(search.step), _LEAST_CHANGE, _MOST_CHANGE)),
        -_SHRINK / math.sqrt(n),
    )
    search = replace(
        search,
        sigma=search.sigma * jnp.exp(change),
        prior=search.prior._replace(log_length=search.prior.log_length - change),
        turns=search.turns.after_step(success, rests, n),
    )
    plain = replace(search.plain.moved(mean=search.mean), count=jnp.int32(0))
    over = replace(search, prior=taylor.Prior.initial(search.mean.dtype))
    return select(search.guided, search, _following(over, plain))


def _plan(search: SurrogateCMAState, luck: Array) -> SurrogateCMAState:
    """Fit the model round the archive's best point, choose the next step and adapt C."""
    points, values = search.archive.oldest_first()
    centre = points[jnp.argmin(values)]
    offsets = search.offsets(points, centre)
    model, prior = taylor.fit(offsets, values - jnp.min(values), search.prior, luck)
    step, curvatures, axes = trust_region.descend(model)
    rounding = trust_region.rounding(curvatures, axes, _ROUNDING_RATE)
    covariance = replace(search.covariance, pending=rounding).refactorise(True)
    step = solve_lower(covariance.factor, search.covariance.colour(step))  # in the new metric
    return replace(search, mean=centre, covariance=covariance, step=step, prior=prior)
