"""CMA-ES that hands over to a model for as long as the model's steps succeed."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.checks import check_archive_fits, check_count, check_covariance_fits, check_size
from jaxes.core.lanes import when
from jaxes.core.linalg import Covariance
from jaxes.core.pytree import frozen, select, static
from jaxes.core.random import Stream
from jaxes.core.state import Outcome
from jaxes.core.trial import Trial
from jaxes.layers.warm_start import Archiving
from jaxes.models import taylor
from jaxes.models.archive import Archive
from jaxes.strategies.base import Strategy
from jaxes.strategies.surrogate import noise, stalls, steps
from jaxes.strategies.surrogate.state import SurrogateCMAState
from jaxes.strategies.turns import Plain, Turns

# Round the model's step, as a share of its length. It gives the distinct points that show a stall.
_SCATTER = 0.15
# A batch tries the step at these lengths and scatters, in turn. The next fit then has points on
# whichever scale it needs.
_BATCH = ((1, 0.001), (1, 0.15), (2.5, 0.15), (1, 0.03), (0.4, 0.1), (1, 0.3), (1.6, 0.3), (1, 0.5))
_LARGEST_BATCH = 256
_STALLS = 3  # at one level end the run; fewer also happen on the floor of a narrow valley


@frozen
class SurrogateCMA(Strategy[SurrogateCMAState], Archiving):
    """For expensive problems, with noise or without: the fewest evaluations.

    It takes Newton steps on a model, within a trust region whose shape, C, comes from the model's
    Hessian. Without noise the model is a Gaussian process, and plain CMA-ES takes over where its
    steps fail. Once a repeated evaluation shows noise, the model is a robust regression, and the
    answer its minimum. `docs/surrogate-cma.md` explains it.

    Attributes:
        archive_size: How many recent evaluations the model sees without noise. Defaults to half
            again as many as a quadratic has coefficients, plus 2N; from N = 18 on, to the larger of
            320 and 2N + 2.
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
            stall=jnp.full_like(mean, jnp.inf),
            stall_value=jnp.full_like(sigma, jnp.inf),
            num_stalls=jnp.int32(0),
            started=jnp.array(False),
            noise=noise.Noise.unseen(mean, sigma, self.batch_size),
        )

    def _absorb(self, search: SurrogateCMAState, points: Array, values: Array) -> SurrogateCMAState:
        best, value = points[jnp.argmin(values)], jnp.min(values)
        archive = search.archive.filled_with(points, values)
        wait = jnp.maximum(search.turns.wait - jnp.int32(archive.count), 0)
        fresh = self._start(best, search.sigma)
        # Whole batches, the best first. No point is paid for again until the model fails.
        order = jnp.argsort(values)[: len(fresh.noise.evidence.values)]
        order = order[: len(order) // self.batch_size * self.batch_size]
        evidence = fresh.noise.evidence.add(points[order], values[order])
        warm = replace(
            fresh,
            noise=replace(fresh.noise, evidence=evidence, probe_due=jnp.array(False)),
            archive=archive,
            turns=replace(search.turns, wait=wait),
            best_value=value,
            started=jnp.array(True),
        )
        warm = when(warm.guided, lambda warm: steps.plan(warm, jnp.zeros(3, value.dtype)), warm)
        return select(value < jnp.inf, warm, search)

    def _recommend(self, search: SurrogateCMAState) -> Array:
        """Without noise not the mean, which may leave a minimum when CMA-ES goes on."""
        return jnp.where(search.noise.seen, search.mean, search.best)

    def _diagnostics(self, search: SurrogateCMAState) -> dict[str, Array]:
        own = {
            "guided": search.guided | search.noise.seen,
            "noise": search.noise.deviations.errors[0],
        }
        return super()._diagnostics(search) | own

    def _probes(self, search: SurrogateCMAState) -> Array:
        """Whether row 0 repeats the best point, to look for noise."""
        return search.noise.probe_due & ~search.noise.seen & (search.best_value < jnp.inf)

    def _sample(
        self, search: SurrogateCMAState, stream: Stream, rows: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        n, length = len(search.mean), jnp.linalg.norm(search.step)
        normal, first = stream.normal(rows, n, search.mean.dtype), (rows == 0)[:, None]
        kinds = jnp.array(_BATCH if self.batch_size > 1 else [(1, _SCATTER)], normal.dtype)
        reach, scatter = jnp.split(kinds[rows % len(kinds)], 2, axis=1)
        scatter *= jnp.where(length > 0, length, 1)
        guided = reach * math.sqrt(n) * search.step[None] + scatter * normal
        z = jnp.where(search.guided, guided, jnp.where(search.started | ~first, normal, 0))
        z = jnp.where(search.noise.seen, search.noise.draws(normal, rows), z)
        points = search.mean[None] + search.sigma * search.covariance.colour(z)
        points = jnp.where(first & self._probes(search), search.best[None], points)
        return points, (z, points)

    def _update(self, search: SurrogateCMAState, trial: Trial) -> tuple[SurrogateCMAState, Outcome]:
        (z, points), values = trial.first_draws(self.batch_size), trial.values[: self.batch_size]
        noisy, probes = search.noise.seen, self._probes(search)
        fresh = values.at[0].set(jnp.where(probes, jnp.inf, values[0]))
        lowest, luck = jnp.min(search.archive.values), trial.stream.fork(0)
        quiet = ~noisy & ~(probes & (self.batch_size == 1))
        new = when(quiet, lambda search: _without_noise(search, z, points, fresh, luck), search)

        found, space = search.noise, trial.run.space
        found = replace(found, probe_due=found.probe_due | _has_failed(search, new))
        found = select(probes, found.probed(search.best_value, values[0]), found)
        evidence = found.evidence.add(jax.vmap(space.true_place)(points), values)
        new = replace(new, noise=replace(found, evidence=evidence))
        due = noise.is_due(new.noise, len(new.mean), self.batch_size)
        new = when(due, lambda new: noise.refitted(new, self.batch_size, trial.shared, space), new)

        # A generation does not begin with offspring that say nothing.
        begins = quiet & ~probes & search.started & ~search.guided & (search.plain.count == 0)
        flat = begins & jnp.all((values == lowest) | (values == jnp.inf))
        loss = jnp.where(noisy, trial.mean_value, jnp.minimum(jnp.min(values), lowest))
        return new, Outcome(loss, flat, search.started, new.num_stalls >= _STALLS)


def _has_failed(old: SurrogateCMAState, new: SurrogateCMAState) -> Array:
    """Whether the model's turn has ended badly. Noise that a first probe missed would do that."""
    return old.guided & ~new.guided & (new.archive.count > 0)


def _without_noise(
    search: SurrogateCMAState, z: Array, points: Array, values: Array, luck: Stream
) -> SurrogateCMAState:
    value, lowest = jnp.min(values), jnp.min(search.archive.values)

    def add(new: SurrogateCMAState, row: tuple[Array, Array, Array]) -> tuple:
        draw, point, value = row
        new = replace(new, archive=new.archive.add(point, value))
        if len(values) > 1:  # a generation may end within the batch
            draw = steps.as_draw(new, point)
        return select(new.guided, new, steps.after_offspring(new, draw, value)), None

    new = replace(
        lax.scan(add, search, (z, points, values))[0],
        best=jnp.where(value < search.best_value, points[jnp.argmin(values)], search.best),
        best_value=jnp.minimum(value, search.best_value),
    )
    taken = search.step if len(values) == 1 else z[jnp.argmin(values)] / math.sqrt(z.shape[1])
    stalling = search.guided & stalls.stalls(search)
    new = select(stalling, stalls.stalled(new, stalls.stalled_here(search)), new)
    new = select(
        search.guided,
        steps.after_step(replace(new, step=taken), value < lowest, stalling, len(values)),
        new,
    )
    mutation = luck.normal(jnp.zeros(1, jnp.int32), 3, z.dtype)[0]
    return when(new.guided, lambda new: steps.plan(new, mutation), new)
