"""Keeps a search moving on whole numbers, after pycma's lower bound on their standard deviation.

Rounding makes a plateau round each integer, on which a shrinking search would freeze. So the steps
of an integer coordinate are stretched until a few samples still reach its neighbours. The steps
of the other coordinates are only kept from wrapping around the box.
"""

import dataclasses
import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxes.core.algorithm import Algorithm, AlgorithmAdapter
from jaxes.core.random import Stream
from jaxes.core.search import has_scales, replaced, steps
from jaxes.core.state import Outcome, State
from jaxes.core.trial import Trial
from jaxes.core.wrapper import Layer, Signs, Told
from jaxes.space.space import WIDEST_STEP, Space

_TRYING = 0.05  # the share of samples that try a neighbour, over all integer coordinates
_AT_FLOOR = 2.2  # within this factor of their floor, whole rounds may tie: the steps are narrow
_PATIENCE = 100  # further evaluations without a gain that a search gets for each real coordinate


@dataclasses.dataclass(frozen=True)
class Integers(Layer):
    def wrap(self, strategy: Algorithm, state: State) -> Algorithm:
        return strategy if has_scales(state.search) else _Stretched(strategy, state.space)

    def judged(self, told: Told, search: Any, signs: Signs) -> Signs:
        """Their steps never vanish, and their neighbours break every tie.

        So without noise, rounds of narrow steps count as flat unless they find a better point.
        """
        before = told.trial.run
        floor = least_steps(before.space, search.mean)
        integer = floor > 0
        narrow = jnp.where(integer, steps(search) < _AT_FLOOR * floor, signs.narrow)
        at_floor = jnp.all(narrow) & (told.trial.tally.num_finite > 0) & ~before.looks.noisy
        idle = jnp.where(signs.gained, 0, before.num_flat_rounds + 1)
        tries = _PATIENCE * jnp.sum(~integer, dtype=jnp.uint32)
        return signs._replace(
            tiny=(signs.tiny | integer) & ~jnp.all(integer),
            narrow=narrow,
            num_flat=jnp.where(at_floor, idle, signs.num_flat),
            patience=signs.patience + jnp.where(at_floor, tries, 0),
            noisy=False,
        )

    def concluded(self, told: Told, state: State, note: None) -> State:
        return replace(state, search=_kept_moving(state))


def with_integers(state: State) -> State:
    return replace(state, search=_kept_moving(state), integers=Integers())


@dataclasses.dataclass(frozen=True)
class _Stretched(AlgorithmAdapter):
    strategy: Algorithm
    space: Space

    def _placed(self, search: Any, stream: Stream, rows: Array, points: Array) -> Array:
        return _scaled(points, search.mean[None], _stretch(self.space, search)[None])

    def _update(self, search: Any, trial: Trial) -> tuple[Any, Outcome]:
        new, outcome = self.strategy._update(search, trial)
        mean = _scaled(new.mean, search.mean, _stretch(self.space, search))
        return replaced(new, mean=mean), outcome


def _scaled(points: Array, centre: Array, factors: Array) -> Array:
    return jnp.where(factors == 1, points, centre + factors * (points - centre))


def least_steps(space: Space, mean: Array) -> Array:
    """In the strategy's coordinates; 0 for a continuous one."""
    scales = space.scales
    assert scales is not None
    chance = _TRYING / jnp.sum(scales.integer, dtype=mean.dtype)
    gap = jnp.where(scales.is_score, math.sqrt(0.5), 0.5).astype(mean.dtype)  # two scores close 1
    deviation = jnp.minimum(-gap / ndtri(chance / 2), WIDEST_STEP)
    x = jnp.exp(jnp.where(scales.log, space.folded(mean), 0))
    unit = jnp.where(scales.log, jnp.log1p(1 / x), 1)
    return jnp.where(scales.integer, deviation * unit / space.scale, 0)


def _stretch(space: Space, search: Any) -> Array:
    """The factor that each coordinate's steps need."""
    floor, reach = least_steps(space, search.mean), steps(search)
    width = jnp.inf if space.box is None else (space.box.upper - space.box.lower) / space.scale
    wanted = jnp.maximum(jnp.minimum(reach, WIDEST_STEP * width), floor)
    return jnp.where(reach > 0, wanted / reach, 1)


def _kept_moving(state: State) -> Any:
    factors = _stretch(state.space, state.search)
    common = jnp.maximum(jnp.min(factors), 1)  # or with integers alone, σ would fall without end
    search = replaced(state.search, sigma=common * state.search.sigma)
    return search.stretched(factors / common) if has_scales(search) else search
