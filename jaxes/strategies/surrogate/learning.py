"""Updates SurrogateCMA's search with the evaluations of a round."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.trial import Trial
from jaxes.space.space import Space
from jaxes.strategies.surrogate import stalls, steps
from jaxes.strategies.surrogate.rows import Rows
from jaxes.strategies.surrogate.state import ModelState
from jaxes.utils.batching import when
from jaxes.utils.pytree import Scalar, select

# After several failures in succession, CMA-ES *retreats* to the best point, with shorter steps.
_FEWEST_FAILURES = 3  # Fewer failures than this may be chance.
_MOST_FAILURES = 24  # This many say that the objective is broken, and the retreats stop.
_RETREAT = 0.8  # Each retreat multiplies σ by this.


class Samples(NamedTuple):
    """The evaluated points of one round.

    Attributes:
        draws: The draws z behind the points.
        points: The points, in the strategy's coordinates.
        ranked: The losses that CMA-ES ranks, which include the penalty of any constraints.
        rows: The same evaluations as the model sees them.
        fresh: Whether each point is a sample, and not the repeat of the best point in row 0.
    """

    draws: Array
    points: Array
    ranked: Array
    rows: Rows
    fresh: Array

    @staticmethod
    def of(trial: Trial, size: int) -> "Samples":
        """Return the first `size` rows of the trial. Any further rows are padding."""
        draws, points = trial.first_draws(size)
        values_and_g = trial.unpenalised or (trial.values, None)
        evaluated_at = jax.vmap(trial.run.space.as_evaluated)(points)
        rows = Rows.of(evaluated_at, *jax.tree.map(lambda column: column[:size], values_and_g))
        return Samples(draws, points, trial.values[:size], rows, fresh=jnp.ones(size, bool))


def with_repeat(
    search: ModelState, samples: Samples, shared: bool, gap: Scalar
) -> tuple[ModelState, Samples]:
    """Take in row 0 if it repeats the best point, and return the search and the samples to learn.

    Such a repeat is either a probe for noise, or an *anchor* that measures the noise of a shared
    key. All values of a batch are shifted so that its anchor has the best point's known value.

    Args:
        search: The search before the round.
        samples: The round's evaluations.
        shared: Whether the round is a batch that was evaluated with one key.
        gap: The most by which any other repeat has differed from a remembered value.
    """
    values = samples.rows.values
    probes = search.probes
    noise = select(probes, search.noise.probed(search.best_value, values[0], gap), search.noise)
    anchored = noise.seen & shared
    anchor = jnp.where(values[0] < jnp.inf, values[0], jnp.min(values))
    shift = jnp.where(anchored & (anchor < jnp.inf), search.best_value - anchor, 0)

    # An anchor, or a probe that found no noise, tells the model nothing. Its row is made empty.
    says_nothing = (probes & ~noise.seen) | anchored
    values = jnp.where(says_nothing, values.at[0].set(jnp.inf), values) + shift
    samples = samples._replace(
        ranked=samples.ranked + shift,
        rows=replace(samples.rows, values=values),
        fresh=samples.fresh.at[0].set(~(probes | anchored)),
    )
    level = jnp.where(probes & noise.seen, search.best_value, search.level)
    return replace(search, noise=noise, anchored=anchored, level=level), samples


def retreats(search: ModelState) -> Array:
    """Return whether CMA-ES can still answer further failures by retreating to the best point."""
    return (search.num_failing < _MOST_FAILURES) & (search.best_value < jnp.inf)


def _added(search: ModelState, sample: Samples, batched: bool, has_integers: bool) -> ModelState:
    """Add one evaluation to the archive or the failures, and tell CMA-ES if it has the turn."""
    row = sample.rows
    rows = search.rows
    failed = sample.fresh & (sample.rows.values == jnp.inf)
    # Rounding to integers makes points recur. Without noise, a copy would only push out a row.
    same_point = jnp.all(rows.points == row.points[None], axis=1) & (rows.values < jnp.inf)
    is_copy = jnp.any(same_point) & ~search.noise.seen & has_integers
    # A failure that violates a constraint is explained by it, and is not kept.
    unexplained = failed & (True if row.g is None else jnp.all(row.g <= 0))
    search = replace(
        search,
        rows=select(is_copy, rows, rows.add(row)),
        failures=search.failures.add(Rows.marking(row.points, unexplained)),
        num_failing=jnp.where(failed, search.num_failing + 1, search.num_failing * ~sample.fresh),
        latest=sample.points,
    )

    # A generation of CMA-ES may end within a batch, after which the stored draws no longer fit.
    draw = steps.as_draw(search, sample.points) if batched else sample.draws
    new = steps.after_offspring(search, draw, sample.ranked)
    retreated = steps.following(new, new.plain.moved(mean=new.best, sigma=_RETREAT * new.sigma))
    new = select((new.num_failing >= _FEWEST_FAILURES) & retreats(new), retreated, new)
    return replace(select(search.guided | ~sample.fresh, search, new), count=search.count + 1)


def learnt(search: ModelState, samples: Samples, first: Array, space: Space) -> ModelState:
    """Add a round's samples to the search. If the model then has the turn, choose its next step.

    `first` says that the model would start afresh, so that the round was no step to be judged.
    """
    size, n = samples.draws.shape
    lowest = jnp.argmin(samples.rows.values)
    step = search.proposal.step if size == 1 else samples.draws[lowest] / math.sqrt(n)
    search, _ = lax.scan(
        lambda search, sample: (_added(search, sample, size > 1, space.has_integers), None),
        search,
        samples,
    )

    # Without noise the archive is smaller, and the best point is simply the lowest one.
    value = samples.rows.values[lowest]
    noise_free = ~search.noise.seen
    search = select(noise_free, replace(search, rows=search.rows.without_noise()), search)
    improved = replace(search, best=samples.points[lowest], best_value=value)
    search = select(noise_free & (value < search.best_value), improved, search)

    def stepped(search: ModelState) -> ModelState:
        """Move the centre and judge the last step. Unless that ends the turn, choose the next."""
        search, centre, success = steps.recentred(search, samples.rows, first, space)
        best_at_centre = replace(search, best=search.mean, best_value=search.level)
        search = select(noise_free, search, best_at_centre)
        stalling = ~first & stalls.stalls(search, centre)
        search = select(stalling, stalls.stalled(search, centre), search)
        judged = steps.after_step(search, jnp.linalg.norm(step), success, stalling, size)
        search = select(first, search, judged)
        return when(search.guided, lambda search: steps.plan(search, centre, first, space), search)

    return when(search.guided, stepped, search)
