"""Keeps a search moving on whole numbers, after pycma's lower bound on their standard deviation.

Rounding makes a plateau round each integer, on which a shrinking search would freeze. So the steps
of an integer coordinate are stretched until a few samples still reach its neighbours. The steps
of the other coordinates are only kept from wrapping around the box.
"""

import dataclasses
import functools
import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxes.core.algorithm import Algorithm, AlgorithmAdapter, Outcome
from jaxes.core.endings import StoppingSigns
from jaxes.core.random import Stream
from jaxes.core.rounds import EvaluatedRound
from jaxes.core.search import Search, has_scales, replaced, steps
from jaxes.core.state import State
from jaxes.core.trial import Trial
from jaxes.core.wrapper import RoundStrategy, Wrapper
from jaxes.space.space import WIDEST_STEP, Space
from jaxes.utils.pytree import PyTree

_TRYING = 0.05  # This share of the samples tries a neighbour in some integer coordinate.
_AT_FLOOR = 2.2  # Within this factor of their least steps, integers count as narrow.
_PATIENCE = 100  # A search gets this many more evaluations without a gain for each real coordinate.


class Integers(Wrapper[None]):
    """Holds the steps of integer coordinates above a floor. It needs no variables of its own."""

    name = "integers"

    @classmethod
    def is_in(cls, state: State) -> bool:
        """Every run with integers has this wrapper."""
        return state.space.has_integers

    def sample(self, state: State, rows: Array) -> tuple[Array, PyTree]:
        return self._stretching(state).sample(state, rows)

    def update(self, state: State, evaluated: EvaluatedRound) -> State:
        revise_signs = functools.partial(_signs_on_integers, state, evaluated)
        new = self._stretching(state).update(state, replace(evaluated, revise_signs=revise_signs))
        return with_steps_above_floor(new)

    def forgotten(self, state: State, point: Array) -> State:
        return with_steps_above_floor(self.inner.forgotten(state, point))

    def _stretching(self, state: State) -> RoundStrategy:
        """A search without a scale for each coordinate has its samples stretched from outside."""
        if has_scales(state.search):
            return self.inner
        return self.inner.with_algorithm(_Stretched(self.algorithm, state.space))


def _signs_on_integers(
    before: State, evaluated: EvaluatedRound, signs: StoppingSigns, search: Search
) -> StoppingSigns:
    """Correct the evidence for stopping: integers' steps never vanish, and they break every tie.

    So without noise, a round of narrow steps counts as flat unless it finds a better point.
    """
    floor = least_steps(before.space, search.mean)
    is_integer = floor > 0
    narrow = jnp.where(is_integer, steps(search) < _AT_FLOOR * floor, signs.narrow)
    at_floor = jnp.all(narrow) & (evaluated.tally.num_finite > 0) & ~before.noise_seen
    num_without_gain = jnp.where(signs.gained, 0, before.num_flat_rounds + 1)
    more_patience = _PATIENCE * jnp.sum(~is_integer, dtype=jnp.uint32)
    return signs._replace(
        tiny=(signs.tiny | is_integer) & ~jnp.all(is_integer),
        narrow=narrow,
        num_flat=jnp.where(at_floor, num_without_gain, signs.num_flat),
        patience=signs.patience + jnp.where(at_floor, more_patience, 0),
        noisy=False,
    )


@dataclasses.dataclass(frozen=True)
class _Stretched(AlgorithmAdapter):
    """Stretches an isotropic algorithm's samples, and the steps of its mean, round the mean."""

    strategy: Algorithm
    space: Space

    def _sample_block(self, search: Search, stream: Stream, rows: Array) -> tuple[Array, PyTree]:
        points, draws = self.strategy._sample_block(search, stream, rows)
        return _scaled(points, search.mean[None], _stretch(self.space, search)[None]), draws

    def _update(self, search: Search, trial: Trial) -> tuple[Search, Outcome]:
        new, outcome = self.strategy._update(search, trial)
        mean = _scaled(new.mean, search.mean, _stretch(self.space, search))
        return replaced(new, mean=mean), outcome


def _scaled(points: Array, centre: Array, factors: Array) -> Array:
    """Scale the points about `centre`. A factor of 1 leaves a coordinate exactly as it is."""
    return jnp.where(factors == 1, points, centre + factors * (points - centre))


def least_steps(space: Space, mean: Array) -> Array:
    """Return the floor on each coordinate's standard deviation. It is 0 for a real coordinate."""
    scales = space.scales
    assert scales is not None
    chance = _TRYING / jnp.sum(scales.integer, dtype=mean.dtype)
    # An integer changes after a step of 1/2. Two scores of a category together close a gap of 1.
    gap = jnp.where(scales.is_score, math.sqrt(0.5), 0.5).astype(mean.dtype)
    deviation = jnp.minimum(-gap / ndtri(chance / 2), WIDEST_STEP)
    return deviation * space.integer_spacing(mean)


def _stretch(space: Space, search: Search) -> Array:
    """Return the factor that takes each coordinate's steps above the floor and within the box."""
    deviations = steps(search)
    width = jnp.inf if space.box is None else (space.box.upper - space.box.lower) / space.scale
    within_box = jnp.minimum(deviations, WIDEST_STEP * width)
    wanted = jnp.maximum(within_box, least_steps(space, search.mean))
    return jnp.where(deviations > 0, wanted / deviations, 1)


def with_steps_above_floor(state: State) -> State:
    """Return the run with steps that are long enough for its integers, and fit in its box."""
    factors = _stretch(state.space, state.search)
    # σ takes the part that all coordinates need. Otherwise, with integers alone, it would vanish.
    common = jnp.maximum(jnp.min(factors), 1)
    search = replaced(state.search, sigma=common * state.search.sigma)
    search = search.stretched(factors / common) if has_scales(search) else search
    return replace(state, search=search)
