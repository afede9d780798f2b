"""What SurrogateCMA makes of a round's evaluations."""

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

# Between so many failures in a row, CMA-ES returns to the best point and its steps shrink by a
# factor. Fewer may be chance, and more say that the objective is broken.
_FEWEST_FAILURES, _MOST_FAILURES, _RETREAT = 3, 24, 0.8


class Samples(NamedTuple):
    """Of one round."""

    draws: Array
    points: Array
    ranked: Array  # the values for CMA-ES, with the penalty of any constraints
    rows: Rows  # for the model
    fresh: Array  # whether each is a sample, and no repeat of the best point

    @staticmethod
    def of(trial: Trial, size: int) -> "Samples":
        (draws, points), exact = trial.first_draws(size), trial.unpenalised or (trial.values, None)
        places = jax.vmap(trial.run.space.true_place)(points)
        rows = Rows.of(places, *jax.tree.map(lambda column: column[:size], exact))
        return Samples(draws, points, trial.values[:size], rows, jnp.ones(size, bool))


def with_repeat(
    search: ModelState, found: Samples, shared: bool, gap: Scalar
) -> tuple[ModelState, Samples]:
    """Row 0 may repeat the best point: to look for noise, or to measure that of a `shared` key."""
    values, probes = found.rows.values, search.probes
    noise = select(probes, search.noise.probed(search.best_value, values[0], gap), search.noise)
    anchored = noise.seen & shared
    measure = jnp.where(values[0] < jnp.inf, values[0], jnp.min(values))
    shift = jnp.where(anchored & (measure < jnp.inf), search.best_value - measure, 0)
    says_nothing = (probes & ~noise.seen) | anchored
    values = jnp.where(says_nothing, values.at[0].set(jnp.inf), values) + shift
    found = found._replace(
        ranked=found.ranked + shift,
        rows=replace(found.rows, values=values),
        fresh=found.fresh.at[0].set(~(probes | anchored)),
    )
    level = jnp.where(probes & noise.seen, search.best_value, search.level)
    return replace(search, noise=noise, anchored=anchored, level=level), found


def retreats(search: ModelState) -> Array:
    """Whether more failures would still teach it something."""
    return (search.num_failing < _MOST_FAILURES) & (search.best_value < jnp.inf)


def _added(search: ModelState, one: Samples, batched: bool, has_integers: bool) -> ModelState:
    """An evaluation joins the rows or the failures, and in CMA-ES's turn its generation."""
    row, rows, failed = one.rows, search.rows, one.fresh & (one.rows.values == jnp.inf)
    twins = jnp.all(rows.points == row.points[None], axis=1) & (rows.values < jnp.inf)
    known = jnp.any(twins) & ~search.noise.seen & has_integers  # it would only push another out
    unexplained = failed & (True if row.g is None else jnp.all(row.g <= 0))
    search = replace(
        search,
        rows=select(known, rows, rows.add(row)),
        failures=search.failures.add(Rows.marking(row.points, unexplained)),
        num_failing=jnp.where(failed, search.num_failing + 1, search.num_failing * ~one.fresh),
        latest=one.points,
    )
    draw = steps.as_draw(search, one.points) if batched else one.draws  # a generation may end
    new = steps.after_offspring(search, draw, one.ranked)
    back = steps.following(new, new.plain.moved(mean=new.best, sigma=_RETREAT * new.sigma))
    new = select((new.num_failing >= _FEWEST_FAILURES) & retreats(new), back, new)
    return replace(select(search.guided | ~one.fresh, search, new), count=search.count + 1)


def learnt(search: ModelState, found: Samples, first: Array, space: Space) -> ModelState:
    """If the model has the turn after this round, it may be its `first` step."""
    (size, n), lowest = found.draws.shape, jnp.argmin(found.rows.values)
    step = search.proposal.step if size == 1 else found.draws[lowest] / math.sqrt(n)
    search, _ = lax.scan(
        lambda search, one: (_added(search, one, size > 1, space.has_integers), None), search, found
    )
    value, quiet = found.rows.values[lowest], ~search.noise.seen
    search = select(quiet, replace(search, rows=search.rows.without_noise()), search)
    better = replace(search, best=found.points[lowest], best_value=value)
    search = select(quiet & (value < search.best_value), better, search)

    def stepped(search: ModelState) -> ModelState:
        search, centre, success = steps.recentred(search, found.rows, first, space)
        search = select(quiet, search, replace(search, best=search.mean, best_value=search.level))
        stalling = ~first & stalls.stalls(search, centre)
        search = select(stalling, stalls.stalled(search, centre), search)
        after = steps.after_step(search, jnp.linalg.norm(step), success, stalling, size)
        search = select(first, search, after)
        return when(search.guided, lambda search: steps.plan(search, centre, first, space), search)

    return when(search.guided, stepped, search)
