"""Tests whether a search that would end has really converged.

When the search has converged or stalled, a *poll* takes over some rounds, as in pattern search. It
evaluates the best point again, which shows whether there is noise, and then moves each coordinate
alone. The run converges only if no such move gains. Otherwise the search starts again from there.

With integers or constraints the mean is a poor answer, and without noise the best point is a better
one. So such a run also takes a few *noise tests*: single rounds that only repeat the best point.

A poll takes 8 evaluations, and 8 more for each coordinate. It moves an integer by 1, 2, 4 and 8 to
both sides, a choice to each category, and a real number by four lengths from sigma0 down. With
integers, a run ends only when twelve fresh searches from its best point have gained nothing, since
often several integers must change at once. The poll belongs to the search, so `final_check=False`
keeps it.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.endings import ROUNDING_ULPS, first_status, has_gained
from jaxes.core.moving import FRESH_STEP, search_again
from jaxes.core.rounds import Block, EvaluatedRound, Summaries
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.core.wrapper import NoiseEvidence, Wrapper
from jaxes.space.points import LazyPoints
from jaxes.space.space import Space
from jaxes.utils.batching import when
from jaxes.utils.pytree import PyTree, Scalar, frozen, select, static
from jaxes.wrappers.side_rounds import RepeatGap, counted_only

_REPEATS = 8  # A poll begins with this many evaluations of the best point.
_LENGTHS = 4  # Then it moves each coordinate by this many lengths, to either side.
_FIRST_TEST = 4  # The first noise test comes after this many rounds.
_TEST_SPACING = 8  # Each further one comes when the run is this many times as old.
_RETRIES = 12  # A run with integers ends after this many new searches in a row that gain nothing.


@frozen
class PollState:
    """The progress of the poll and of the noise tests.

    Attributes:
        ending: During a poll, the status with which the run would have ended. Otherwise it is 0.
        num_polled: The rows that the current poll has evaluated.
        num_retries: The searches that have ended since the last gain, in a run with integers.
        test_is_due: Whether the next round is a noise test.
        last_test: The round of the latest noise test or poll, or 0 if there has been none.
        polls: Whether the run takes polls.
        tests_noise: Whether the run takes noise tests.
    """

    ending: Array
    num_polled: Array
    num_retries: Array
    test_is_due: Array
    last_test: Array
    polls: bool = static()
    tests_noise: bool = static()

    @property
    def is_polling(self) -> Array:
        """Whether the next round belongs to a poll."""
        return self.ending > 0

    @property
    def takes_round(self) -> Array:
        """Whether the next round is a poll's or a noise test, and not the search's."""
        return self.is_polling | self.test_is_due if self.tests_noise else self.is_polling

    def move_of(self, rows: Scalar) -> Array:
        """Number each row's move, through all coordinates. A repeat gets a negative number."""
        return jnp.where(self.is_polling, self.num_polled + rows - _REPEATS, -1)


class Poll(Wrapper[PollState]):
    """Polls round the best point before the run ends, and tests the objective for noise."""

    name = "poll"

    @classmethod
    def added_to(cls, state: State, polls: bool, tests_noise: bool) -> State:
        """Return a new run with this wrapper."""
        none = PollState(
            ending=jnp.int32(0),
            num_polled=jnp.int32(0),
            num_retries=jnp.uint32(0),
            test_is_due=jnp.array(False),
            last_test=jnp.uint32(0),
            polls=polls,
            tests_noise=tests_noise,
        )
        return cls.with_own(state, none)

    @classmethod
    def is_in(cls, state: State) -> bool:
        """A run that takes neither polls nor noise tests skips this wrapper."""
        return super().is_in(state) and (cls.own(state).polls or cls.own(state).tests_noise)

    def is_polling(self, state: State) -> Array:
        return self.own(state).is_polling

    def noise(self, state: State) -> NoiseEvidence:
        inner = self.inner.noise(state)
        return inner._replace(sought=inner.sought | (self.own(state).last_test > 0))

    def forgotten(self, state: State, point: Array) -> State:
        own = self.own(state)
        return self.added_to(self.inner.forgotten(state, point), own.polls, own.tests_noise)

    def reopened(self, state: State) -> State:
        """A search that has passed its poll is polled again, which shows if the objective moves."""
        own = self.own(state)
        has_passed = jnp.isin(state.status, np.array([Status.CONVERGED, Status.STALLED], np.int32))
        has_passed &= ~state.noise_seen & (state.best.loss < jnp.inf) & own.polls
        polls = replace(own, ending=state.status, num_polled=jnp.int32(0))
        others = self.inner.reopened(state)
        # What a poll takes for noise may be a change, so a search without a best point starts over.
        fresh = self.added_to(others, own.polls, own.tests_noise)
        others = select(others.best.loss == jnp.inf, fresh, others)
        return select(has_passed, self.with_own(state, polls), others)

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        own = self.own(state)
        points, draws = self.inner.sample(state, rows)

        def polled(like: Array) -> Array:
            return _polled_points(state, own.move_of(rows), like)

        return when(own.takes_round, polled, points, cheap=True), draws

    def key_groups(self, state: State, rows: Array) -> Array:
        """Each row of a poll or a noise test gets its own key, or noise could not show."""
        return jnp.where(self.own(state).takes_round, rows, self.inner.key_groups(state, rows))

    def read(self, state: State, block: Block) -> tuple[Array, Summaries]:
        own = self.own(state)
        repeats = block.live & (own.move_of(block.rows) < 0)
        gap = RepeatGap.of(state, block, repeats)
        # If the best point now fails in all of a poll's repeats, its value was luck.
        failed = block.losses == jnp.inf
        always_fails = (jnp.sum(repeats & failed) >= _REPEATS) & ~jnp.any(repeats & ~failed)
        gap = RepeatGap(jnp.where(always_fails & own.is_polling, jnp.inf, gap.widest))
        losses, summaries = self.inner.read(state, block)
        return losses, summaries | {self.name: gap}

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        own = self.own(state)
        new = self.inner.update(state, evaluated)
        new = select(own.takes_round, counted_only(state, new), new)
        shows_noise = own.takes_round & evaluated.summaries[self.name].shows_noise(state)
        new = replace(new, noise_seen=new.noise_seen | shows_noise)
        if own.tests_noise:
            new = self._with_noise_test_scheduled(new)
        if own.polls:
            new = self._with_poll_advanced(new, evaluated.size, shows_noise, has_gained(state, new))
        return new

    def _with_noise_test_scheduled(self, state: State) -> State:
        """Schedule the next noise test. While all tests agree, the best point is the answer."""
        own = self.own(state)
        last_test = jnp.where(own.takes_round, state.num_rounds, own.last_test)
        is_due = (state.num_rounds >= _FIRST_TEST) & (state.best.loss < jnp.inf)
        is_due &= (state.num_rounds // _TEST_SPACING >= last_test) & ~state.noise_seen
        is_exact = (last_test > 0) & ~state.noise_seen
        answer = select(is_exact, state.best.point, state.recommendation)
        state = replace(state, recommendation=answer)
        return self.with_own(state, replace(own, test_is_due=is_due, last_test=last_test))

    def _with_poll_advanced(
        self, state: State, size: Array, shows_noise: Array, gained: Array
    ) -> State:
        """Begin a poll where the run would end. End it at the first sign of noise or of a gain."""
        own = self.own(state)
        stalls = own.is_polling & shows_noise
        goes_on = own.is_polling & ~shows_noise
        is_complete = goes_on & (own.move_of(size) >= 2 * _LENGTHS * state.space.dimension)
        searches_again = goes_on & gained
        ends = (state.status == Status.CONVERGED.value) | (state.status == Status.STALLED.value)
        begins = ends & (state.best.loss < jnp.inf) & ~state.noise_seen
        status = first_status(
            (begins, state.status),
            (ends | stalls, Status.STALLED),
            (is_complete, own.ending),
            default=state.status,
        )

        # Where several integers must change at once, no poll finds the way, but a new search may.
        num_retries = own.num_retries
        if state.space.has_integers:
            was_polled = begins & ~gained & (num_retries > 0)  # The best point is still the same.
            found_nothing = is_complete | was_polled
            num_retries = jnp.where(gained, 0, num_retries + jnp.uint32(found_nothing))
            begins &= ~was_polled
            searches_again |= found_nothing & (num_retries <= _RETRIES)

        ending = jnp.where(begins, state.status, own.ending)
        own = replace(
            own,
            ending=jnp.where(is_complete | stalls | searches_again, 0, ending),
            num_polled=jnp.where(own.is_polling, own.num_polled + size, 0),
            num_retries=num_retries,
        )
        state = replace(
            self.with_own(state, own),
            status=jnp.where(begins, Status.RUNNING.value, status),
            num_flat_rounds=jnp.where(begins, 0, state.num_flat_rounds),
            recommendation=select(is_complete, state.best.point, state.recommendation),
        )
        step = jnp.where(gained, FRESH_STEP, jnp.ones_like(state.sign))
        again = search_again(self.algorithm, state, state.best.point, step)
        return select(searches_again, again, state)


def _polled_points(state: State, moves: Array, like: PyTree) -> PyTree:
    """Return the best point with one of the `moves` in each row, in the form of `like`."""
    coordinates, kinds = jnp.divmod(moves, 2 * _LENGTHS)
    base = state.space.centred(state.best.point)
    if isinstance(like, LazyPoints):
        old = base[coordinates, None]
        new = jax.vmap(lambda x, kind: _moved(state.space, x, kind[None])[0])(old, kinds)
        return like.moves_from(base, coordinates, (new - old)[:, 0])
    is_moved = coordinates[:, None] == jnp.arange(len(base), dtype=jnp.int32)[None]
    return jnp.where(is_moved, _moved(state.space, base, kinds), base[None])


def _moved(space: Space, base: Array, kinds: Array) -> Array:
    """Return, for each kind of move, the value to which it would take each coordinate of `base`.

    A real coordinate moves by sigma0, down to √eps of that. An integer moves by 1, 2, 4 and 8.
    The score of a category is raised so that this category is chosen.
    """
    dtype = base.dtype
    eps = float(jnp.finfo(dtype).eps)
    length_index = kinds[:, None] // 2
    sign = (1 - 2 * (kinds[:, None] % 2)).astype(dtype)
    lengths = space.sigma0 * jnp.asarray(np.geomspace(1, eps**0.5, _LENGTHS), dtype)[length_index]
    real = base[None] + sign * jnp.maximum(lengths, ROUNDING_ULPS * eps * abs(base)[None])
    scales = space.scales
    if scales is None or not space.has_integers:
        return real
    whole = scales.pick(space.decode(base))[None] + sign * (1 << length_index).astype(dtype)
    whole = jnp.where(scales.log[None], jnp.log(jnp.maximum(whole, 1)), whole)
    whole = jnp.where(scales.is_score[None], 1, whole)
    return jnp.where(scales.integer[None], jax.vmap(space.unfolded)(whole), real)
