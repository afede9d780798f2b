"""Any strategy, started again and again. docs/restarts.md explains the rules.

The best start so far is the *champion*, and gives the answer. While a *challenger* runs, the
champion is set aside whole, since under noise it can always be refined further.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm
from jaxes.core.modelling import shaped_like
from jaxes.core.search import replaced, steps
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.wrapper import Layer, Told
from jaxes.utils.batching import when
from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.restarts.growth import StartOrRace, grown, most_growth
from jaxes.wrappers.restarts.progress import Progress
from jaxes.wrappers.restarts.race import Race
from jaxes.wrappers.restarts.schedule import Launch, Schedule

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

    @staticmethod
    def of(search: Any, growth: Array) -> "Attempt":
        return Attempt(search, growth, Progress.none(search.mean.dtype), jnp.array(False))


@frozen
class Restarts(Layer):
    current: Attempt  # between rounds without its search, which is the run's
    champion: Attempt  # stale while it is the current one
    leads: Array  # whether it is
    answer: Array  # its recommendation
    race: Race
    schedule: Schedule
    num_apart: Array  # the starts that ended clearly above or below the champion
    is_noisy: Array  # unless the latest race showed otherwise

    def wrap(self, strategy: Algorithm, state: State) -> Algorithm:
        return StartOrRace(strategy, self)

    def concluded(self, told: Told, state: State, note: None) -> State:
        """Only divergence ends a run: it would win every race, and hide its cause."""
        trial, racing, reach = told.trial, self.race.is_on, jnp.max(steps(state.search))
        ended = ~state.running & (state.status != Status.DIVERGED.value)
        # A minimum at 0 has digits without end, so here the steps are set against sigma0 too.
        ended |= reach < jnp.finfo(reach.dtype).eps * self.schedule.sigma0
        current = replace(self.current, search=state.search)
        progress = current.progress.add(trial.values, trial.size)
        settled = progress.has_settled(state.space.dimension)  # and only being refined
        new = replace(
            self,
            current=select(racing, current, replace(current, progress=progress, ended=ended)),
            answer=jnp.where(self.leads, told.strategy._recommend(state.search), self.answer),
            race=select(racing, self.race.add(trial.values, trial.size), self.race),
            schedule=self.schedule.charged(jnp.where(settled, 0, trial.size)),
        )
        due = jnp.where(racing, ~new.race.is_on, ended | progress.is_due)
        new = when(due, lambda new: new._decided(told, racing, state.num_evals), new)
        return replace(
            state,
            search=new.current.search,
            restarts=replace(new, current=replace(new.current, search=None)),
            recommendation=new.answer,
            num_flat_rounds=jnp.where(racing | ended, 0, state.num_flat_rounds),
            status=jnp.where(racing | ended, Status.RUNNING.value, state.status),
        )

    def _decided(self, told: Told, raced: Array, spent: Array) -> "Restarts":
        """After a race, a review or the end of a start: who is champion, and who runs next."""
        current, race, best, n = self.current, self.race, self.champion.progress, len(self.answer)
        self = replace(self, is_noisy=jnp.where(raced, race.shows_noise, self.is_noisy))
        reviews = current.progress.is_due | (current.ended & ~raced)
        progress = select(reviews, current.progress.reviewed(), current.progress)
        current = replace(current, progress=progress, ended=current.ended | progress.is_exhausted)
        arrived = ~self.leads & progress.stagnates_beside(best)
        starves = ~self.leads & self._owes_champion(spent, _LEAST_OF_SHARE)
        finished = current.ended | progress.has_settled(n) | arrived | starves

        # A challenger is dropped, races, or goes on.
        judged = ~self.leads & ~raced
        hopeless = judged & progress.is_hopeless(best)
        races = judged & ~hopeless & (finished | progress.is_promising(best))
        won = raced & race.is_won
        leads, dropped = self.leads | won, hopeless | (raced & ~won & finished)
        champion = select(leads, current, self.champion)
        apart = won | hopeless | (dropped & race.is_lost & ~arrived & ~starves)
        self = replace(self, champion=champion, num_apart=self.num_apart + jnp.uint32(apart))

        # The champion runs while it gains, or has had less than its share.
        gains = ~finished | (progress.converges & ~current.ended)
        refines = (gains & leads) | self._owes_champion(spent)
        restarts, dtype, strategy = (leads | dropped) & ~refines, self.answer.dtype, told.strategy
        luck = told.trial.stream.fork(_SCHEDULE_STREAM)
        schedule, launch = self.schedule.next(luck, most_growth(strategy, n))
        begun = _begun(strategy, launch, current.search)
        return replace(
            self,
            current=select(restarts, begun, select(dropped, champion, current)),
            leads=(leads | dropped) & refines,
            answer=strategy._recommend(champion.search),
            race=select(races, Race.after(progress.age, dtype), Race.none(dtype)),
            schedule=select(restarts, schedule, self.schedule),
        )

    def _owes_champion(self, spent: Array, part: float = 1) -> Array:
        """Whether averaging is due. The more the starts differ, the more a new one may gain."""
        dtype, champion = self.answer.dtype, self.champion
        apart = self.num_apart.astype(dtype) / (self.schedule.num_restarts + 1).astype(dtype)
        apart = jnp.where(self.is_noisy, jnp.minimum(apart, 1), 1)
        share = _SHARE_IF_ALIKE + apart * (_SHARE_IF_APART - _SHARE_IF_ALIKE)
        due = part * share * spent.astype(dtype)
        return ~champion.ended & (champion.progress.age.astype(dtype) < due)

    def reported(self, state: State, status: Array) -> Array:
        """A start's cap on its population need not have limited the answer."""
        capped = status == Status.POPULATION_CAPPED.value
        return jnp.where(capped, Status.BUDGET_SPENT.value, status)

    def diagnostics(self) -> dict[str, Array]:
        return {"num_restarts": self.schedule.num_restarts}


def _begun(strategy: Algorithm, launch: Launch, like: Any) -> Attempt:
    search = grown(strategy, len(launch.mean), launch.growth)._start(launch.mean, launch.scale)
    return Attempt.of(replaced(shaped_like(like, search), sigma=launch.sigma), launch.growth)


def with_restarts(state: State, starts: Array) -> State:
    first, mean, yes = Attempt.of(state.search, jnp.int32(1)), state.search.mean, jnp.array(True)
    schedule = Schedule.of(jax.vmap(state.space.encode)(starts), state.space)
    parts = mean, Race.none(mean.dtype), schedule, jnp.uint32(0), yes
    return replace(state, restarts=Restarts(replace(first, search=None), first, yes, *parts))
