"""CMA-ES that hands over to a model for as long as the model's steps succeed."""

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

_FAILURES = 4  # that are kept, times N + 2
_LARGEST_BATCH = 256
_STALLS = 3  # at one level end the run; fewer also happen on the floor of a narrow valley


@frozen
class SurrogateCMA(Strategy[ModelState], TakesWarmStart, ReusesValues):
    """For expensive problems, with noise or without: the fewest evaluations.

    It takes Newton steps on a model, within a trust region whose shape, C, comes from the model's
    Hessian. The model is a Gaussian process that fits the noise as well, and plain CMA-ES takes
    over where its steps fail. `docs/surrogate-cma.md` explains it.

    Attributes:
        archive_size: How many recent evaluations the model sees; under noise, 32 more. Defaults to
            half again as many as a quadratic has coefficients, plus 2N; from N = 18 on, to the
            larger of 320 and 2N + 2.
        batch_size: The points of a round, for `workers` or a lab to share. At most 256.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> fn = lambda x: jnp.sum(jnp.cumsum(x) ** 2)
        >>> result = jaxes.minimize(fn, jnp.ones(4), jaxes.SurrogateCMA(), max_evals=60)
        >>> bool(result.best_value < 1e-8)
        True
    """

    archive_size: int | None = static(None)
    batch_size: int = static(1)

    def _check(self, n: int) -> None:
        check_size("archive_size", self.archive_size, n + 2)
        check_size("batch_size", self.batch_size)
        check_count("batch_size", self.batch_size, 1, _LARGEST_BATCH)
        check_covariance_fits(n)
        check_archive_fits(self._archive_size(n), n)

    def _archive_size(self, n: int) -> int:
        usual = max(min(3 * (n + 1) * (n + 2) // 4 + 2 * n, 320), 2 * n + 2)
        return self.archive_size or usual + self.batch_size - 1

    def _fixed_size(self, n: int) -> int:
        return self.batch_size

    def _largest_array(self, n: int) -> int:
        return (self._archive_size(n) + NOISY_ROWS) ** 2

    def _start(self, mean: Array, sigma: Array) -> ModelState:
        n, zero, unknown = len(mean), jnp.zeros_like(sigma), jnp.full_like(sigma, jnp.inf)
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
            answer=Answer(mean, unknown, zero),
            anchored=jnp.array(False),
            latest=mean,
            count=jnp.uint32(0),
            stall=jnp.full_like(mean, jnp.inf),
            stall_value=unknown,
            num_stalls=jnp.int32(0),
        )

    def _absorb(self, search: ModelState, points: Array, values: Array, space: Space) -> ModelState:
        best, value, yes = points[jnp.argmin(values)], jnp.min(values), jnp.array(True)
        given = Rows.of(jax.vmap(space.true_place)(points), values)
        fresh, count = self._start(best, search.sigma), jnp.sum(values < jnp.inf, dtype=jnp.int32)
        warm = replace(
            fresh,
            rows=fresh.rows.best_of(given).without_noise(),
            failures=fresh.failures.best_of(Rows.marking(given.points, values == jnp.inf)),
            # No point is paid for again until the model fails.
            noise=replace(fresh.noise, probe_due=~yes),
            turns=replace(fresh.turns, wait=jnp.maximum(fresh.turns.wait - count, 0)),
            level=value,
            best_value=value,
            count=jnp.uint32(count),
        )
        centre = given.points[jnp.argmin(values)]
        warm = when(warm.guided, lambda warm: steps.plan(warm, centre, yes, space), warm)
        return select(value < jnp.inf, shaped_like(search, warm), search)

    def _recommend(self, search: ModelState) -> Array:
        """Without noise not the centre, which may leave a minimum when CMA-ES goes on. Beside
        failures not the mean of the centres, which may fail too."""
        modelled = jnp.where(search.noise.seen, ~search.proposal.blocked, search.duals is not None)
        return jnp.where(modelled, search.answer.point, search.best)

    def _diagnostics(self, search: ModelState) -> dict[str, Array]:
        own = {"guided": search.guided, "noise": search.noise.deviation}
        return super()._diagnostics(search) | own

    def _sample(self, search: ModelState, stream: Stream, rows: Array) -> tuple[Array, tuple]:
        normal = stream.normal(rows, len(search.mean), search.mean.dtype)
        draws, points = sampled(search, normal, rows, self.batch_size)
        return points, (draws, points)

    def _update(self, search: ModelState, trial: Trial) -> tuple[ModelState, Outcome]:
        batched, gap = self.batch_size > 1, trial.repeat_gap
        found = learning.Samples.of(trial, self.batch_size)
        new, found = learning.with_repeat(search, found, trial.shared and batched, gap)
        noisy, first = new.noise.seen, ~search.guided | (search.probes & new.noise.seen)
        learns = ~search.probes | noisy | batched
        new = when(learns, lambda new: learning.learnt(new, found, first, trial.run.space), new)

        # Noise that a first probe missed would make a turn fail, or show in another repeat.
        due = search.guided & ~new.guided & jnp.any(new.rows.values < jnp.inf)
        due |= new.noise.probe_due | (gap > 0)
        new = replace(new, noise=replace(new.noise, probe_due=due))

        # A generation does not begin with offspring that say nothing.
        values, lowest = found.rows.values, jnp.min(search.rows.values)
        begins = ~search.probes & search.started & ~search.guided & (search.plain.count == 0)
        idle = ((values == lowest) & ~noisy) | (values == jnp.inf)
        flat = begins & jnp.all(idle) & (jnp.any(values < jnp.inf) | ~learning.retreats(search))
        loss = jnp.where(noisy, trial.mean_value, jnp.minimum(jnp.min(values), lowest))
        return new, Outcome(loss, flat, search.started, new.num_stalls >= _STALLS)
