"""Any strategy, started again and again. docs/restarts.md explains the rules.

The best start so far is the *champion*, and gives the answer. While a *challenger* runs, the
champion is set aside whole, since under noise it can always be refined further.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.hooks import Hooks
from jaxes.core.lanes import when
from jaxes.core.pytree import PyTree, Scalar, frozen, select, static
from jaxes.core.random import Stream
from jaxes.core.restarts.progress import Progress
from jaxes.core.restarts.race import Race
from jaxes.core.restarts.schedule import Launch, Schedule
from jaxes.core.space.space import Space
from jaxes.core.state import Outcome, State
from jaxes.core.trial import Trial

_WIDEST_ROUND = 1024  # to which populations grow
_LEAST_GROWTH = 4  # that one which is large already, or grows by itself, may still have
_RACE_ROUND = 16
# The champion's share of the evaluations: if under noise all starts end alike, and otherwise.
_SHARE_IF_ALIKE, _SHARE_IF_APART = 0.75, 0.15
_LEAST_OF_SHARE = 0.6  # a challenger that leaves it less is judged as it stands
_SCHEDULE_STREAM = 254  # a fork of the round's stream that no strategy takes


@frozen
class Attempt:
    """One start."""

    search: Any
    growth: Array  # the factor on its population
    progress: Progress
    ended: Array


@frozen
class RestartState:
    current: Attempt
    champion: Attempt  # stale while it is the current one
    leads: Array  # whether it is
    answer: Array  # its recommendation
    race: Race
    schedule: Schedule
    num_apart: Array  # the starts that ended clearly above or below the champion
    total: Array  # evaluations
    is_noisy: Array  # unless the latest race showed otherwise

    @property
    def mean(self) -> Array:
        return self.current.search.mean

    @property
    def sigma(self) -> Array:
        return self.current.search.sigma

    @property
    def covariance(self) -> Any:
        return getattr(self.current.search, "covariance", None)

    def with_search(self, search: Any) -> "RestartState":
        return replace(self, current=replace(self.current, search=search))

    def own_strategy(self, strategy: Hooks) -> "Restarting":
        return Restarting(strategy, self.schedule.starts.shape[-2])


@frozen
class Restarting(Hooks[RestartState]):
    """`num_starts` is the number of draws of an x0 that is a function, and else 1."""

    strategy: Hooks
    num_starts: int = static(1)

    def _check(self, n: int) -> None:
        self.strategy._validate(n)

    def _most_growth(self, n: int) -> int:
        room = _WIDEST_ROUND // self.strategy._max_size(n, 2**32)
        return max(1 << room.bit_length() >> 1, _LEAST_GROWTH) if self.strategy._can_grow() else 1

    def _inner(self, state: RestartState) -> Hooks:
        return self.strategy._grown(state.current.growth)

    def _attempt(self, launch: Launch) -> Attempt:
        inner = self.strategy._grown(launch.growth)
        search = inner._with(inner._start(launch.mean, launch.scale), sigma=launch.sigma)
        return Attempt(search, launch.growth, Progress.none(launch.mean.dtype), jnp.array(False))

    def _start(self, mean: Array, sigma: Array) -> RestartState:
        raise NotImplementedError("Restarts need the space, which `_begin` gets.")

    def _begin(self, mean: Array, space: Space) -> RestartState:
        first = self._attempt(Launch(mean, space.sigma0, space.sigma0, jnp.int32(1)))
        race, schedule = Race.none(mean.dtype), Schedule.of(mean, space, self.num_starts)
        zero, yes = jnp.uint32(0), jnp.array(True)
        return RestartState(first, first, yes, mean, race, schedule, zero, zero, yes)

    # A round belongs to the current start, or to a race.

    def _fixed_size(self, n: int) -> int | None:
        size = self.strategy._fixed_size(n)
        return None if size == 1 or self.strategy._can_grow() else size

    def _first_size(self, n: int) -> int:
        return max(self.strategy._max_size(n, 2**32), 2)

    def _max_size(self, n: int, budget: int) -> int:
        return max(self.strategy._max_size(n, budget) * self._most_growth(n), self._race_size(n))

    def _race_size(self, n: int) -> int:
        return self._fixed_size(n) or min(self._first_size(n), _RACE_ROUND) // 2 * 2

    def _size(self, state: RestartState) -> Array:
        own = jnp.int32(self._inner(state)._size(state.current.search))
        return jnp.where(state.race.is_on, self._race_size(len(state.mean)), own)

    def _or_race(self, state: RestartState, rows: Array, sample: tuple) -> tuple[Array, PyTree]:
        challenger = self.strategy._recommend(state.current.search)
        answers = jnp.where(rows[:, None] % 2 == 0, challenger[None], state.answer[None])
        return jnp.where(state.race.is_on, answers, sample[0]), sample[1]

    def _sample(self, state: RestartState, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        sample = self._inner(state)._sample(state.current.search, stream, rows)
        return self._or_race(state, rows, sample)

    def _sample_block(
        self, state: RestartState, stream: Stream, first: Scalar, count: int
    ) -> tuple[Array, PyTree]:
        sample = self._inner(state)._sample_block(state.current.search, stream, first, count)
        return self._or_race(state, first + jnp.arange(count, dtype=jnp.int32), sample)

    def _key_groups(self, state: RestartState, rows: Array) -> Array:
        own = self._inner(state)._key_groups(state.current.search, rows)
        return jnp.where(state.race.is_on, rows // 2, own)

    def _update(self, state: RestartState, trial: Trial) -> tuple[RestartState, Outcome]:
        """A race counts as blind, which drops the update."""
        search, outcome = self._inner(state)._update(state.current.search, trial)
        racing = state.race.is_on
        return state.with_search(search), replace(
            outcome, blind=outcome.blind | racing, ends_generation=outcome.ends_generation & ~racing
        )

    def _go_on(self, state: RestartState, trial: Trial, ended: Array) -> tuple[RestartState, Array]:
        current, racing = state.current, state.race.is_on
        # A minimum at 0 has digits without end, so here the steps are set against sigma0 too.
        reach = state.sigma * jnp.max(jnp.asarray(self._spread(state), state.sigma.dtype))
        ended |= reach < jnp.finfo(reach.dtype).eps * state.schedule.sigma0
        progress = current.progress.add(trial.values, trial.size)
        stepped = replace(current, progress=progress, ended=ended)
        answer = self.strategy._recommend(current.search)
        settled = progress.has_settled(len(answer))  # and only being refined
        state = replace(
            state,
            current=select(racing, current, stepped),
            answer=jnp.where(state.leads, answer, state.answer),
            race=select(racing, state.race.add(trial.values, trial.size), state.race),
            schedule=state.schedule.charged(jnp.where(settled, 0, trial.size)),
            total=state.total + jnp.uint32(trial.size),
        )
        due = jnp.where(racing, ~state.race.is_on, ended | progress.is_due)
        new = when(due, lambda state: self._decide(state, racing, trial.stream), state)
        return new, racing | ended

    def _decide(self, state: RestartState, raced: Array, stream: Stream) -> RestartState:
        """After a race, a review or the end of a start: who is champion, and who runs next."""
        current, race, n = state.current, state.race, len(state.mean)
        state = replace(state, is_noisy=jnp.where(raced, race.shows_noise, state.is_noisy))
        progress = select(
            current.progress.is_due | (current.ended & ~raced),
            current.progress.reviewed(),
            current.progress,
        )
        current = replace(current, progress=progress, ended=current.ended | progress.is_exhausted)
        arrived = ~state.leads & progress.rests_beside(state.champion.progress)
        starves = ~state.leads & _is_owed(state, state.champion, state.num_apart, _LEAST_OF_SHARE)
        finished = current.ended | progress.has_settled(n) | arrived | starves

        # A challenger is dropped, races, or goes on.
        judged = ~state.leads & ~raced
        hopeless = judged & progress.is_hopeless(state.champion.progress)
        races = judged & ~hopeless & (finished | progress.is_promising(state.champion.progress))
        won = raced & race.is_won
        leads, dropped = state.leads | won, hopeless | (raced & ~won & finished)
        champion = select(leads, current, state.champion)
        num_apart = state.num_apart + jnp.uint32(
            won | hopeless | (dropped & race.is_lost & ~arrived & ~starves)
        )

        # The champion runs while it gains, or has had less than its share.
        gains = ~finished | (progress.converges & ~current.ended)
        refines = (gains & leads) | _is_owed(state, champion, num_apart)
        restarts = (leads | dropped) & ~refines
        schedule, launch = state.schedule.next(stream.fork(_SCHEDULE_STREAM), self._most_growth(n))
        current = select(restarts, self._attempt(launch), select(dropped, champion, current))
        dtype = state.answer.dtype
        return RestartState(
            current=current,
            champion=champion,
            leads=(leads | dropped) & refines,
            answer=self.strategy._recommend(champion.search),
            race=select(races, Race.after(progress.age, dtype), Race.none(dtype)),
            schedule=select(restarts, schedule, state.schedule),
            num_apart=num_apart,
            total=state.total,
            is_noisy=state.is_noisy,
        )

    def _recommend(self, state: RestartState) -> Array:
        return state.answer

    def _diagnostics(self, state: RestartState) -> dict[str, Array]:
        own = self.strategy._diagnostics(state.current.search)
        return {**own, "num_restarts": state.schedule.num_restarts}

    def _population_size(self, state: RestartState) -> Scalar:
        return self._inner(state)._population_size(state.current.search)

    def _largest_array(self, n: int) -> int:
        return self.strategy._largest_array(n)

    def _spread(self, state: RestartState) -> Array | float:
        return self.strategy._spread(state.current.search)

    def _with(self, search: RestartState, **fields: Array) -> RestartState:
        return search.with_search(self.strategy._with(search.current.search, **fields))

    def _revalued(self, state: RestartState) -> RestartState:
        return state.with_search(self.strategy._revalued(state.current.search))

    def _stretched(self, state: RestartState, factors: Array) -> RestartState | None:
        search = self.strategy._stretched(state.current.search, factors)
        return search and state.with_search(search)

    def _is_searching(self, state: RestartState) -> Array:
        return ~state.race.is_on

    def _widen(self, state: RestartState) -> RestartState:
        search = state.current.search
        return state.with_search(select(state.race.is_on, search, self.strategy._widen(search)))

    def _absorb(self, state: RestartState, points: Array, values: Array) -> RestartState:
        search = self.strategy._absorb(state.current.search, points, values)
        return replace(state.with_search(search), answer=search.mean)


def _is_owed(state: RestartState, champion: Attempt, num_apart: Array, part: float = 1) -> Array:
    """Whether averaging is due. The more the starts differ, the more a new one may gain instead."""
    dtype, schedule = state.answer.dtype, state.schedule
    apart = num_apart.astype(dtype) / (schedule.num_restarts + 1).astype(dtype)
    share = _SHARE_IF_ALIKE + jnp.where(state.is_noisy, jnp.minimum(apart, 1), 1) * (
        _SHARE_IF_APART - _SHARE_IF_ALIKE
    )
    due = part * share * state.total.astype(dtype)
    return ~champion.ended & (champion.progress.age.astype(dtype) < due)


def with_starts(state: State, x: Array | None) -> State:
    """Give a new run the flat points that its x0, a function, has drawn."""
    if x is None:
        return state
    schedule = replace(state.search.schedule, starts=jax.vmap(state.space.encode)(x))
    return replace(state, search=replace(state.search, schedule=schedule))
