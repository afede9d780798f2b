"""Starts any strategy again and again, until the budget is spent.

The best start so far is the *champion*, and gives the answer. A later start is a *challenger*.
While one runs, the champion is set aside whole, since under noise it can always be refined further.
A *race* decides between the two, by fresh evaluations of both answers.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Algorithm
from jaxes.core.modelling import shaped_like
from jaxes.core.random import Stream
from jaxes.core.rounds import EvaluatedRound, Sizes
from jaxes.core.search import Search, replaced, steps
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.status import Status
from jaxes.core.wrapper import RoundStrategy, Wrapper
from jaxes.utils.batching import when
from jaxes.utils.pytree import PyTree, Scalar, frozen, select
from jaxes.wrappers.restarts.growth import WIDEST_ROUND, grown, most_growth
from jaxes.wrappers.restarts.progress import Progress
from jaxes.wrappers.restarts.race import Race
from jaxes.wrappers.restarts.schedule import Launch, Schedule

_SHARE_IF_ALIKE = 0.75  # The champion gets this share of the evaluations if noisy starts end alike.
_SHARE_IF_APART = 0.15  # It gets this share if they end at different levels, or without noise.
_LEAST_OF_SHARE = 0.6  # A challenger that leaves it less than this part is judged as it stands.
_RACE_ROUND = 16  # A round of a race has at most this many rows.
_SCHEDULE_STREAM = 254  # This fork of the round's stream is one that no algorithm takes.


@frozen
class Attempt:
    """One start: its search, the factor on its population, its progress, and whether it ended."""

    search: Search
    growth: Array
    progress: Progress
    ended: Array

    @staticmethod
    def of(search: Search, growth: Array) -> "Attempt":
        """Return a start that has made no evaluation yet."""
        return Attempt(search, growth, Progress.none(search.mean.dtype), jnp.array(False))


@frozen
class RestartsState:
    """The champion, the start that is running, and what decides between them.

    Attributes:
        current: The start that is running. Between rounds its search is `State.search`.
        champion: The best start so far. It is out of date while it is the current one.
        leads: Whether the current start is the champion.
        answer: The champion's recommendation.
        race: The race between the two, if one is on.
        schedule: The plan of the next starts.
        num_apart: How many starts have ended clearly above or below the champion.
        is_noisy: Whether the objective has noise. It is assumed until a race shows otherwise.
    """

    current: Attempt
    champion: Attempt
    leads: Array
    answer: Array
    race: Race
    schedule: Schedule
    num_apart: Array
    is_noisy: Array

    def owes_champion(self, num_evals: Array, part: float = 1) -> Array:
        """Return whether the champion has had less than `part` of its share of the evaluations.

        The more the starts differ, the more a new one may gain, and the smaller that share is.
        """
        dtype = self.answer.dtype
        num_starts = (self.schedule.num_restarts + 1).astype(dtype)
        apart = self.num_apart.astype(dtype) / num_starts
        apart = jnp.where(self.is_noisy, jnp.minimum(apart, 1), 1)
        share = _SHARE_IF_ALIKE + apart * (_SHARE_IF_APART - _SHARE_IF_ALIKE)
        due = part * share * num_evals.astype(dtype)
        return ~self.champion.ended & (self.champion.progress.age.astype(dtype) < due)


class Restarts(Wrapper[RestartsState]):
    """Turns every ending of the inner strategy, except divergence, into a new start."""

    name = "restarts"

    @classmethod
    def added_to(cls, state: State, points: Array) -> State:
        """Return a new run that restarts from the flat `points`, or from within its bounds."""
        first = Attempt.of(state.search, jnp.int32(1))
        own = RestartsState(
            current=replace(first, search=None),
            champion=first,
            leads=jnp.array(True),
            answer=state.search.mean,
            race=Race.none(state.sign.dtype),
            schedule=Schedule.of(jax.vmap(state.space.encode)(points), state.space),
            num_apart=jnp.uint32(0),
            is_noisy=jnp.array(True),
        )
        return cls.with_own(state, own)

    def sizes(self, state: State, budget: int = MAX_EVALS + 1) -> Sizes:
        sizes = self.inner.sizes(state, budget)
        growth = most_growth(self.algorithm, state.space.dimension)
        if growth > 1:
            return sizes._replace(fixed=None, most=max(sizes.most * growth, WIDEST_ROUND))
        most = max(sizes.most, self._race_size(state))
        return sizes._replace(fixed=None if sizes.fixed == 1 else sizes.fixed, most=most)

    def round_size(self, state: State) -> Array:
        size = self._grown(state).round_size(state)
        return jnp.where(self.own(state).race.is_on, self._race_size(state), size)

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        """In a race, even rows hold the challenger's answer, and odd rows the champion's."""
        own = self.own(state)
        points, draws = self._grown(state).sample(state, rows)
        challenger = self.inner.recommend(state)
        answers = jnp.where(rows[:, None] % 2 == 0, challenger[None], own.answer[None])
        return jnp.where(own.race.is_on, answers, points), draws

    def key_groups(self, state: State, rows: Array) -> Array:
        groups = self._grown(state).key_groups(state, rows)
        return jnp.where(self.own(state).race.is_on, rows // 2, groups)

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        own = self.own(state)
        racing = own.race.is_on
        # On a plateau, another start does more good than further ties.
        budget = evaluated.budget._replace(outlasts_ties=False)
        new = self._grown(state).update(state, replace(evaluated, budget=budget))
        search = select(racing, state.search, new.search)  # A race teaches the search nothing.

        # Divergence still ends the run. Such a start would win every race, and hide its cause.
        ended = ~new.running & (new.status != Status.DIVERGED.value)
        # A minimum at 0 has digits without end, so the steps are also compared with sigma0.
        longest_step = jnp.max(steps(search))
        ended |= longest_step < jnp.finfo(longest_step.dtype).eps * own.schedule.sigma0

        current = replace(own.current, search=search)
        progress = current.progress.add(evaluated.losses, evaluated.size)
        only_refines = progress.has_settled(state.space.dimension)
        own = replace(
            own,
            current=select(racing, current, replace(current, progress=progress, ended=ended)),
            answer=jnp.where(own.leads, self.algorithm._recommend(search), own.answer),
            race=select(racing, own.race.add(evaluated.losses, evaluated.size), own.race),
            schedule=own.schedule.charged(jnp.where(only_refines, 0, evaluated.size)),
        )

        def decided(own: RestartsState) -> RestartsState:
            return _decided(own, self.algorithm, state.stream, racing, new.num_evals)

        own = when(jnp.where(racing, ~own.race.is_on, ended | progress.is_due), decided, own)
        return replace(
            self.with_own(new, replace(own, current=replace(own.current, search=None))),
            search=own.current.search,
            recommendation=own.answer,
            num_generations=jnp.where(racing, state.num_generations, new.num_generations),
            num_flat_rounds=jnp.where(racing | ended, 0, new.num_flat_rounds),
            status=jnp.where(racing | ended, Status.RUNNING.value, new.status),
        )

    def recommend(self, state: State) -> Array:
        return self.own(state).answer

    def forgotten(self, state: State, point: Array) -> State:
        """The new search becomes the champion, and later starts keep to the schedule."""
        state = self.inner.forgotten(state, point)
        schedule = self.own(state).schedule
        state = self.added_to(state, state.space.decode(schedule.starts))
        return self.with_own(state, replace(self.own(state), schedule=schedule))

    def final_status(self, state: State, status: Array) -> Array:
        """A cap on one start's population need not have limited the answer."""
        status = self.inner.final_status(state, status)
        capped = status == Status.POPULATION_CAPPED.value
        return jnp.where(capped, Status.BUDGET_SPENT.value, status)

    def diagnostics(self, state: State) -> dict[str, Scalar]:
        num_restarts = self.own(state).schedule.num_restarts
        return self._grown(state).diagnostics(state) | {"num_restarts": num_restarts}

    def _grown(self, state: State) -> RoundStrategy:
        """Return the inner strategy with the population of the current start."""
        growth = self.own(state).current.growth
        return self.inner.with_algorithm(grown(self.algorithm, state.space.dimension, growth))

    def _race_size(self, state: State) -> int:
        """A race keeps the size of the other rounds if that is fixed, to save a compilation."""
        sizes = self.inner.sizes(state)
        if sizes.fixed not in (None, 1) and most_growth(self.algorithm, state.space.dimension) == 1:
            return sizes.fixed
        return min(sizes.unwrapped, _RACE_ROUND) // 2 * 2


def _decided(
    own: RestartsState, algorithm: Algorithm, stream: Stream, raced: Array, num_evals: Array
) -> RestartsState:
    """Decide which start is the champion, and which one runs next.

    This happens when a race is over (`raced`), when a start has ended, and when its progress is
    due for a review.
    """
    n = len(own.answer)
    dtype = own.answer.dtype
    best = own.champion.progress
    own = replace(own, is_noisy=jnp.where(raced, own.race.shows_noise, own.is_noisy))

    # Review the current start.
    current = own.current
    reviews = current.progress.is_due | (current.ended & ~raced)
    progress = select(reviews, current.progress.reviewed(), current.progress)
    current = replace(current, progress=progress, ended=current.ended | progress.is_exhausted)
    ties_champion = ~own.leads & progress.stagnates_beside(best)
    starves_champion = ~own.leads & own.owes_champion(num_evals, _LEAST_OF_SHARE)
    finished = current.ended | progress.has_settled(n) | ties_champion | starves_champion

    # A challenger is dropped, begins a race, wins one, or goes on.
    is_judged = ~own.leads & ~raced
    hopeless = is_judged & progress.is_hopeless(best)
    races = is_judged & ~hopeless & (finished | progress.is_promising(best))
    won = raced & own.race.is_won
    leads = own.leads | won
    dropped = hopeless | (raced & ~won & finished)
    champion = select(leads, current, own.champion)
    apart = won | hopeless | (dropped & own.race.is_lost & ~ties_champion & ~starves_champion)
    own = replace(own, champion=champion, num_apart=own.num_apart + jnp.uint32(apart))

    # The champion runs while it gains, or has had less than its share. Then a new start begins.
    gains = ~finished | (progress.converges & ~current.ended)
    refines = (gains & leads) | own.owes_champion(num_evals)
    restarts = (leads | dropped) & ~refines
    schedule, launch = own.schedule.next(stream.fork(_SCHEDULE_STREAM), most_growth(algorithm, n))
    begun = _begun(algorithm, launch, current.search)
    return replace(
        own,
        current=select(restarts, begun, select(dropped, champion, current)),
        leads=(leads | dropped) & refines,
        answer=algorithm._recommend(champion.search),
        race=select(races, Race.after(progress.age, dtype), Race.none(dtype)),
        schedule=select(restarts, schedule, own.schedule),
    )


def _begun(algorithm: Algorithm, launch: Launch, like: Search) -> Attempt:
    """Return the new start that `launch` describes, with a search of the same shapes as `like`."""
    search = grown(algorithm, len(launch.mean), launch.growth)._start(launch.mean, launch.scale)
    return Attempt.of(replaced(shaped_like(like, search), sigma=launch.sigma), launch.growth)
