"""The strategy at the centre of every run: an algorithm, the run's counts and the stopping test."""

import dataclasses
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm, Outcome, SamplesWholeRounds, cast, innermost
from jaxes.core.bounding import kept_in_box
from jaxes.core.endings import (
    NARROW,
    WIDEST_ON_TIES,
    first_status,
    has_seen_only_ties,
    judge,
    stopping_signs,
)
from jaxes.core.moving import search_again
from jaxes.core.random import Stream, key_kind
from jaxes.core.rounds import Block, EvaluatedRound, Sizes, Summaries
from jaxes.core.search import Search, replaced, spread, steps, with_shapes
from jaxes.core.state import MAX_EVALS, Best, RandomSource, State
from jaxes.core.status import Status
from jaxes.core.trial import Tally, Trial
from jaxes.core.wrapper import NoiseEvidence, RoundStrategy
from jaxes.space.space import Space, Start
from jaxes.utils.pytree import PyTree, Scalar, select

_AFTER_FIND = 0.25  # σ shrinks by this factor when a search leaves a plateau.


def first_state(
    algorithm: Algorithm, key: Array, start: Start, maximize: Scalar, share_keys: bool
) -> State:
    """Return the state of a new run that has no wrappers yet."""
    dtype = start.layout.dtype
    space = Space.around(start)
    mean = space.encode(start.x)
    search = cast(algorithm, dtype)._start(mean, space.sigma0)
    zero = jnp.uint32(0)
    return State(
        search=with_shapes(search, space.shapes),
        wrappers={},
        space=space,
        random=RandomSource(Stream.from_key(key), key_kind(key), share_keys),
        sign=jnp.where(maximize, -1, 1).astype(dtype),
        recommendation=mean,
        best=Best(mean, jnp.array(jnp.inf, dtype)),
        worst_loss=jnp.array(-jnp.inf, dtype),
        last_loss=jnp.array(jnp.nan, dtype),
        noise_seen=jnp.array(False),
        num_rounds=zero,
        num_flat_rounds=zero,
        num_generations=zero,
        num_evals=zero,
        num_failed=zero,
        status=first_status((start.is_valid(), Status.RUNNING), default=Status.INVALID_INPUT),
    )


@dataclasses.dataclass(frozen=True)
class PlainStrategy(RoundStrategy):
    """Runs an algorithm within the bounds, counts its evaluations, and ends it when it is done."""

    _algorithm: Algorithm

    @property
    def algorithm(self) -> Algorithm:
        return self._algorithm

    def with_algorithm(self, algorithm: Algorithm) -> Self:
        return replace(self, _algorithm=algorithm)

    def sizes(self, state: State, budget: int = MAX_EVALS + 1) -> Sizes:
        n = state.space.dimension
        return Sizes(
            fixed=self.algorithm._fixed_size(n),
            most=self.algorithm._max_size(n, budget),
            unwrapped=max(self.algorithm._max_size(n, MAX_EVALS + 1), 2),
            largest_array=self.algorithm._largest_array(n),
            whole=isinstance(innermost(self.algorithm), SamplesWholeRounds),
        )

    def round_size(self, state: State) -> Array:
        return jnp.int32(self.algorithm._size(state.search))

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        return self.algorithm._sample_block(state.search, state.stream, rows)

    def key_groups(self, state: State, rows: Array) -> Array:
        return self.algorithm._key_groups(state.search, rows)

    def key_stream(self, state: State) -> Stream:
        return state.stream

    def known_rows(self, state: State, x: Array) -> None:
        return None

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        return block.losses, {}

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        """Update the search, count the round, and decide whether the run goes on."""
        trial = self._trial(state, evaluated)
        search, outcome = self.algorithm._update(state.search, trial)
        search = kept_in_box(state.space, search, evaluated.size)
        counted = _counted(state, evaluated, outcome)

        signs = stopping_signs(trial, outcome, counted, search)
        if evaluated.revise_signs is not None:
            signs = evaluated.revise_signs(signs, search)
        verdict = judge(signs, trial, outcome, counted, search, evaluated.budget.outlasts_ties)

        # If the update is dropped, the old search stays. On a plateau it is widened.
        kept = state.search
        old_recommendation = state.recommendation
        if outcome.fallback is not None:
            kept = outcome.fallback
            old_recommendation = self.algorithm._recommend(kept)
        if outcome.widening is not None:
            widest = jnp.maximum(kept.sigma, WIDEST_ON_TIES * state.space.sigma0)
            sigma = jnp.minimum(outcome.widening * kept.sigma, widest)
            sigma = state.space.limit(sigma, spread(search))
            kept = select(verdict.on_plateau, replaced(kept, sigma=sigma), kept)
            search = _at_first_find(state, evaluated.tally, search)
        recommendation = self.algorithm._recommend(search)
        return replace(
            counted,
            search=select(verdict.keeps_update, search, kept),
            recommendation=select(verdict.keeps_update, recommendation, old_recommendation),
            num_flat_rounds=signs.num_flat,
            status=verdict.status,
        )

    def recommend(self, state: State) -> Array:
        return self.algorithm._recommend(state.search)

    def is_polling(self, state: State) -> Array:
        return jnp.array(False)

    def noise(self, state: State) -> NoiseEvidence:
        seen, sought = self.algorithm._noise(state.search)
        return NoiseEvidence(state.noise_seen | seen, sought)

    def forgotten(self, state: State, point: Array) -> State:
        search = self.algorithm._recentred(state.search, point, state.space.sigma0)
        aux = state.best.aux
        unknown = jnp.full_like(state.sign, jnp.inf)
        return replace(
            state,
            search=search,
            recommendation=point,
            best=Best(point, unknown, aux and replace(aux, values=aux.values + jnp.nan)),
            worst_loss=-unknown,
            last_loss=unknown + jnp.nan,
            noise_seen=jnp.array(False),
            num_flat_rounds=jnp.uint32(0),
            status=jnp.int32(Status.RUNNING.value),
        )

    def reopened(self, state: State) -> State:
        """Steps that have collapsed begin anew. Any other search goes on as it is."""
        is_narrow = jnp.all(steps(state.search) < NARROW * state.space.sigma0)
        again = search_again(self.algorithm, state, self.recommend(state))
        again = self.forgotten(again, again.search.mean)
        return select(is_narrow | (state.status == Status.STALLED.value), again, state)

    def final_status(self, state: State, status: Array) -> Array:
        return status

    def diagnostics(self, state: State) -> dict[str, Scalar]:
        return self.algorithm._diagnostics(state.search)

    def _trial(self, state: State, evaluated: EvaluatedRound) -> Trial:
        """Return the round as the algorithm sees it."""
        return Trial(
            values=evaluated.losses,
            size=evaluated.size,
            tally=evaluated.tally,
            run=state,
            redraw=lambda rows: self.algorithm._sample(state.search, state.stream, rows)[1],
            stored=evaluated.draws,
            block=evaluated.block,
            unpenalised=evaluated.unpenalised,
            repeat_gap=evaluated.repeat_gap,
        )


def _at_first_find(before: State, tally: Tally, search: Search) -> Search:
    """Move a search to the first point that is better than a plateau which it has long sampled.

    Such a point is too rare to be met again, and a usual update would go only a part of the way.
    """
    level = before.best.loss
    is_find = has_seen_only_ties(before) & (tally.lowest < level) & (tally.highest == level)
    moved = replaced(search, mean=tally.best_point, sigma=_AFTER_FIND * before.search.sigma)
    return select(is_find, moved, search)


def _counted(state: State, evaluated: EvaluatedRound, outcome: Outcome) -> State:
    """Return the state with this round in its counts and in its best evaluation."""
    counted = evaluated.counted
    is_better = counted.lowest < state.best.loss
    aux = state.best.aux
    best = Best(
        point=jnp.where(is_better, counted.best_point, state.best.point),
        loss=jnp.minimum(state.best.loss, counted.lowest),
        aux=aux and replace(aux, values=select(is_better, counted.best_aux, aux.values)),
    )
    size = jnp.uint32(evaluated.size)
    num_failed = size - jnp.uint32(counted.num_finite)
    lowest = jnp.where(evaluated.tally.num_finite, evaluated.tally.lowest, -jnp.inf)
    return replace(
        state,
        best=best,
        worst_loss=jnp.maximum(state.worst_loss, lowest),
        last_loss=jnp.where(jnp.isfinite(outcome.loss), outcome.loss, state.last_loss),
        num_rounds=state.num_rounds + 1,
        num_generations=state.num_generations + jnp.uint32(outcome.ends_generation),
        num_evals=state.num_evals + size - evaluated.num_free,
        num_failed=state.num_failed + num_failed - evaluated.num_free_failures,
    )
