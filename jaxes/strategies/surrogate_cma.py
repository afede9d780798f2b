"""A CMA-ES that hands over to a model for as long as the model's steps succeed.

The package `jaxes.strategies.surrogate` holds the parts, and defines the terms that are used here.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.linalg import Covariance
from jaxes.core.modelling import shaped_like
from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.space.space import Space
from jaxes.strategies.base import Strategy
from jaxes.strategies.surrogate import learning, steps
from jaxes.strategies.surrogate.noise import NoiseLaw
from jaxes.strategies.surrogate.rows import NOISY_ROWS, Rows
from jaxes.strategies.surrogate.sampling import sampled
from jaxes.strategies.surrogate.state import Answer, ModelState, Proposal
from jaxes.strategies.surrogate.taylor import Amplitudes
from jaxes.strategies.surrogate.turns import Plain, Turns
from jaxes.utils.batching import when
from jaxes.utils.checks import check_archive_fits, check_count, check_covariance_fits, check_size
from jaxes.utils.pytree import frozen, select, static
from jaxes.wrappers.memory import ReusesValues
from jaxes.wrappers.warm_start import TakesWarmStart

_FAILURES = 4  # The search keeps this many times N + 2 failed points.
_LARGEST_BATCH = 256
# This many stalls at one level end the run. Fewer also happen on the floor of a narrow valley.
_STALLS = 3


@frozen
class SurrogateCMA(Strategy[ModelState], TakesWarmStart, ReusesValues):
    """The strategy that needs the fewest evaluations, for expensive problems with noise or without.

    `SurrogateCMA` takes Newton steps on a model of the objective. The steps stay within a trust
    region, whose shape C comes from the model's Hessian. The model is a Gaussian process that fits
    the noise as well. Where its steps fail, plain CMA-ES takes over for a while. The algorithm is
    jaxes's own, and docs/how-it-works.md explains it.

    Without noise it pays for no point twice, beyond a few checks for noise. Under noise its answer
    is the model's minimum, and `history["noise"]` shows the noise's standard deviation. It has
    these limits:

    - Noise that two evaluations of `x0` do not show, as with wins and losses, is found only once
      the model fails.
    - Where the noise is as large as what there is to gain, it is slow in curved valleys and at
      lopsided minima.
    - An error that repeats exactly, such as a solver's, counts as roughness and not as noise.
    - It learns the edge where evaluations fail as one plane. If the minimum lies on a curved edge,
      a third to a half of them still fail. State a known edge as `bounds`, or as `constraints` with
      `keep_feasible`.
    - Return NaN where the objective has no value. A huge number in its place bends the model, and
      is taken for a failure only under noise, and not always.
    - With `aux_constraints` it models the objective plus the changing penalty, and takes those
      changes for noise.
    - A fit costs the cube of the number of points that the model sees. That number stops growing at
      18 parameters, and from 24 on it is too small for a full quadratic.
    - Search in float64, which a list or a NumPy array as `x0` gives under `jit=False`. float32
      needs more evaluations, and its batches save few rounds on the way to the last digits. With a
      large constant in the objective it can also stop a little above the minimum, so subtract that
      constant.

    Attributes:
        archive_size: How many recent evaluations the model sees. Under noise it sees 32 more. For N
            parameters, the default is 1.5 times the number of a quadratic's coefficients, plus 2N.
            From N = 18 on, it is the larger of 320 and 2N + 2. Batches add `batch_size` − 1 to
            the default.
        batch_size: The number of points in a round, which `workers` or a lab can evaluate at the
            same time. It is at most 256. The default is the number of `workers` for each run, or 1.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> fn = lambda x: jnp.sum(jnp.cumsum(x) ** 2)
        >>> result = jaxes.minimize(fn, jnp.ones(4), jaxes.SurrogateCMA(), max_evals=60)
        >>> bool(result.best_value < 1e-8)
        True
    """

    archive_size: int | None = static(None)
    batch_size: int | None = static(None)

    @property
    def _batch(self) -> int:
        return self.batch_size or 1

    def _for_parallel(self, count: int, n: int) -> "SurrogateCMA":
        return replace(self, batch_size=self.batch_size or min(count, _LARGEST_BATCH))

    def _check(self, n: int) -> None:
        check_size("archive_size", self.archive_size, n + 2)
        check_size("batch_size", self.batch_size)
        check_count("batch_size", self.batch_size, 1, _LARGEST_BATCH)
        check_covariance_fits(n)
        check_archive_fits(self._archive_size(n), n)

    def _archive_size(self, n: int) -> int:
        """Return the number of evaluations that the model sees when there is no noise."""
        usual = max(min(3 * (n + 1) * (n + 2) // 4 + 2 * n, 320), 2 * n + 2)
        return self.archive_size or usual + self._batch - 1

    def _fixed_size(self, n: int) -> int:
        return self._batch

    def _largest_array(self, n: int) -> int:
        return (self._archive_size(n) + NOISY_ROWS) ** 2

    def _start(self, mean: Array, sigma: Array) -> ModelState:
        n = len(mean)
        unknown = jnp.full_like(sigma, jnp.inf)
        return ModelState(
            mean=mean,
            sigma=sigma,
            covariance=Covariance.identity(n, mean.dtype),
            sigma0=sigma,
            turns=Turns.first(n),
            plain=Plain.at(mean, sigma),
            proposal=Proposal.none(mean),
            rows=Rows.empty(self._archive_size(n) + NOISY_ROWS, mean),
            failures=Rows.empty(_FAILURES * (n + 2), mean),
            num_failing=jnp.int32(0),
            level=unknown,
            amplitudes=Amplitudes.initial(unknown),
            warp=jnp.zeros(2, mean.dtype),
            noise=NoiseLaw.unseen(mean.dtype),
            duals=None,
            best=mean,
            best_value=unknown,
            answer=Answer(point=mean, level=unknown, count=jnp.zeros_like(sigma)),
            anchored=jnp.array(False),
            latest=mean,
            count=jnp.uint32(0),
            stall=jnp.full_like(mean, jnp.inf),
            stall_value=unknown,
            num_stalls=jnp.int32(0),
        )

    def _absorb(self, search: ModelState, points: Array, values: Array, space: Space) -> ModelState:
        """Start anew from the best of these points, unless all of them have failed."""
        best = points[jnp.argmin(values)]
        value = jnp.min(values)
        given = Rows.of(jax.vmap(space.as_evaluated)(points), values)
        fresh = self._start(best, search.sigma)
        count = jnp.sum(values < jnp.inf, dtype=jnp.int32)
        warm = replace(
            fresh,
            rows=fresh.rows.best_of(given).without_noise(),
            failures=fresh.failures.best_of(Rows.marking(given.points, values == jnp.inf)),
            # No evaluation is spent on a probe for noise until a turn of the model fails.
            noise=replace(fresh.noise, probe_due=jnp.array(False)),
            turns=replace(fresh.turns, wait=jnp.maximum(fresh.turns.wait - count, 0)),
            level=value,
            best_value=value,
            count=jnp.uint32(count),
        )
        centre = given.points[jnp.argmin(values)]
        first = jnp.array(True)
        warm = when(warm.guided, lambda warm: steps.plan(warm, centre, first, space), warm)
        return select(value < jnp.inf, shaped_like(search, warm), search)

    def _recommend(self, search: ModelState) -> Array:
        """Return the mean of the recent centres under noise, and otherwise the best point.

        Without noise the centre would be a poor choice, since it may leave a minimum when CMA-ES
        goes on. It is used only with constraints, which the lowest point may violate. Where
        failures block the way, a mean of centres could itself fail, so the best point is used.
        """
        by_model = jnp.where(search.noise.seen, ~search.proposal.blocked, search.duals is not None)
        return jnp.where(by_model, search.answer.point, search.best)

    def _diagnostics(self, search: ModelState) -> dict[str, Array]:
        entries = {"guided": search.guided, "noise": search.noise.deviation}
        return super()._diagnostics(search) | entries

    def _sample(self, search: ModelState, stream: Stream, rows: Array) -> tuple[Array, tuple]:
        normal = stream.normal(rows, len(search.mean), search.mean.dtype)
        draws, points = sampled(search, normal, rows, self._batch)
        return points, (draws, points)

    def _update(self, search: ModelState, trial: Trial) -> tuple[ModelState, Outcome]:
        batched = self._batch > 1
        gap = trial.repeat_gap
        samples = learning.Samples.of(trial, self._batch)
        new, samples = learning.with_repeat(search, samples, trial.shared and batched, gap)
        noisy = new.noise.seen

        # The model starts afresh after a turn of CMA-ES, and when a probe has just found noise.
        # A round that consists of a probe which found none has nothing to teach.
        first = ~search.guided | (search.probes & new.noise.seen)
        learns = ~search.probes | noisy | batched
        new = when(learns, lambda new: learning.learnt(new, samples, first, trial.run.space), new)

        # Noise that the first probe missed would make the model's turn fail, or show in another
        # repeat. Either calls for a new probe. A stall, which empties the archive, does not.
        probe_due = search.guided & ~new.guided & jnp.any(new.rows.values < jnp.inf)
        probe_due |= new.noise.probe_due | (gap > 0)
        new = replace(new, noise=replace(new.noise, probe_due=probe_due))

        # A generation of CMA-ES must not begin with offspring that all tie with the lowest value or
        # fail. Such a round is flat, unless all have failed and CMA-ES can still retreat.
        values = samples.rows.values
        lowest = jnp.min(search.rows.values)
        begins = ~search.probes & search.started & ~search.guided & (search.plain.count == 0)
        says_nothing = ((values == lowest) & ~noisy) | (values == jnp.inf)
        no_retreat = jnp.any(values < jnp.inf) | ~learning.retreats(search)
        return new, Outcome(
            loss=jnp.where(noisy, trial.mean_value, jnp.minimum(jnp.min(values), lowest)),
            flat=begins & jnp.all(says_nothing) & no_retreat,
            ends_generation=search.started,
            at_minimum=new.num_stalls >= _STALLS,
        )
