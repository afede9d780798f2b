"""One generation's update: `weigh` turns values into weights, and `adapt` takes the step."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.strategies.mirrored.drift import Drift
from jaxes.strategies.mirrored.pairs import (
    LONG_MEMORY,
    MEMORY,
    Pairs,
    level_at,
    steepness,
    utilities,
)
from jaxes.strategies.mirrored.state import MirroredState
from jaxes.utils.pytree import Scalar

_PAIRS = 2 / 3  # times CMA-ES's population
_MEAN_RATE = 2.2
_LONGEST_STEP = 1.6  # of the mean, in units of σ, before the part that chance adds
_SHAPE_RATE = 3.5
_PATH_GAIN = 0.25  # of ln σ
_RADIUS_GAIN = 0.6  # of ln σ
_FASTEST_GROWTH = 0.5  # of ln σ in a large population, over √N; faster, it would outrun the mean
_NOISE_DAMPING = 1.5  # of the learning rate
_PATIENCE = 2.5  # times N: the age at which that rate has fallen by √2
_WIDEST = 0.8  # in units of sigma0, to which noise may widen σ
_JITTER = 20.0  # the squared distance, in steps, within which noise keeps the mean near its average
_WINDOW = 0.5  # of the age, that the average spans once the rate is low
_ASYMMETRIC = 2.5  # standard errors from which the samples' width counts as a bias
_WIDE = 60  # parameters for each pair, from which the steps under shared keys are mostly chance
WIDENING = 1.5  # the factor by which σ jumps up or down


def default_pairs(n: int) -> int:
    return round(_PAIRS * (4 + 3 * math.log(n)))


class Settings(NamedTuple):
    n: int
    pairs: Array  # without the one at the mean; restarts make it vary
    growth: Scalar = 1  # the factor by which they have raised that number
    signal_to_noise: Scalar = 2.0
    slowest_rate: float = 0.0

    @property
    def surplus(self) -> Array:
        """How many times the default population the user has asked for, and at least 1.

        A restart's growth does not count: it is meant to smooth over local minima, not to hurry.
        """
        return jnp.maximum(self.pairs / (self.growth * default_pairs(self.n)), 1)

    @property
    def precision(self) -> Array:
        """How many times smaller the sampling errors are than with the default population.

        Once that is √N, a single generation gives the slope, and nothing can go faster.
        """
        return jnp.sqrt(jnp.minimum(self.surplus, self.n))


class Weights(NamedTuple):
    """For each pair."""

    differences: Array  # of its two utilities. They are free of curvature.
    sums: Array  # likewise. They are free of slope.
    ranks: Array  # the differences that ranks give, also while the search follows the values
    tail: Array  # the differences that the outliers cause


class Sums(NamedTuple):
    """Over a generation's draws z, with their `Weights`."""

    descent: Array
    chance: Array  # the variance that its coordinates would have without any slope
    moment: Array
    radius: Array  # Σ sum·‖z‖²/N, which is positive if the wider samples are better
    by_ranks: Array  # the descent that ranks give, in the tested coordinates
    tail: Drift
    asymmetry: Drift


def weigh(search: MirroredState, pairs: Pairs) -> tuple[MirroredState, Weights]:
    """Measure the noise, and weigh the pairs by their ranks, or by values if the mean needs it."""
    values = pairs.comparable(search.noise.seen)
    noise = search.noise.add(pairs.at_mean, values)
    tail, by_values, outliers = search.tail.add(pairs, values, noise.seen, search.age)
    search = replace(search, noise=noise, tail=tail)

    by_ranks = utilities(values, pairs.live)
    # Without noise the worse half counts half, as the best samples then tell most.
    damped = jnp.where(by_ranks > 0, by_ranks, (1 + _noise_level(search)) / 2 * by_ranks)
    on_saddle = jnp.all(values[:, 0] == values[:, 1])  # such as a network of zeros
    differences = jnp.where(on_saddle, jnp.maximum(by_ranks[:, 0], 0), _differences(damped))
    if pairs.shared:
        gain, slope = steepness(values, search.sigma, search.slope)
        differences *= gain
        search = replace(search, slope=slope)

    by_values = jnp.where(values < jnp.inf, by_values, by_ranks)  # A failure has only a rank.
    differences = jnp.where(tail.matters, 2 * _differences(by_values), differences)
    sums = jnp.sum(jnp.where(tail.matters, by_values, by_ranks), axis=1)
    outliers *= jnp.minimum(search.sigma / search.sigma0, 1)  # Narrow samples tell little of them.
    return search, Weights(differences, sums, _differences(by_ranks), outliers)


def adapt(old: MirroredState, pairs: Pairs, sums: Sums, settings: Settings) -> MirroredState:
    n, count, precision = settings.n, settings.pairs, settings.precision
    rate = learning_rate(old, settings, pairs.shared)

    # The mean, which never steps far beyond the samples
    gain = _MEAN_RATE * jnp.sqrt(precision / (2 * count))
    longest = _LONGEST_STEP * jnp.sqrt(1 / precision + precision * n / count)
    step = rate * gain * sums.descent
    step /= jnp.maximum(jnp.linalg.norm(step) / longest, 1)
    mean = old.mean + old.sigma * old.colour(step[None])[0]

    # The evolution path
    c = 4 * precision / (n + 4 * precision)
    path = (1 - c) * old.path + jnp.sqrt(c * (2 - c)) * sums.descent
    power = old.power + c * (2 - c) * (_power(old, sums, settings) - old.power)
    unit_path = path * jnp.where(power > 0, power**-0.5, 0)

    # The shape. As in CMA-ES, no generation changes it by more than the whole.
    shape_rate = jnp.minimum(old.shape_speed / ((n + 2.0) ** 2 + count), 1 / (3 * count))
    factor = old.reshaped(_SHAPE_RATE * jnp.sqrt(count) * sums.moment, unit_path, rate * shape_rate)
    scale = jnp.sqrt(jnp.sum(factor**2) / n)

    # σ follows the path and the best samples' radius, and stays wide enough to show signal.
    change = _PATH_GAIN * c * (dot(unit_path, unit_path) / n - 1)
    change += _RADIUS_GAIN * precision * sums.radius / jnp.sqrt(2 * count)
    fastest = jnp.maximum(_FASTEST_GROWTH / math.sqrt(n), 1 / settings.surplus)
    change = jnp.exp(jnp.minimum(jnp.sqrt(rate) * change, fastest))
    widest = _WIDEST * old.sigma0 / (scale * old.sigma)
    change = jnp.maximum(change, jnp.minimum(_least_change(old, settings), widest))
    change = jnp.where(jnp.any(pairs.values < jnp.inf), change, 1 / WIDENING)

    # The age grows for as long as noise explains the distance of the mean from its average.
    lag = old.lag + step
    noisy = jnp.sign(old.noise.roughness) if pairs.shared else _noise_level(old)
    distance = jnp.maximum(dot(lag, lag) / n * (_MEAN_RATE / gain) ** 2, jnp.finfo(lag.dtype).tiny)
    stays = jnp.minimum(_JITTER * noisy / distance, 1) ** (1 / MEMORY)
    age = (old.age + 1) * stays

    # The recommendation averages the means over a part of that age.
    kept = 1 - 1 / (1 + _WINDOW * (1 - rate) ** 2 * age)
    average = mean + kept * (old.average - mean)

    new = replace(old, mean=mean, sigma=scale * change * old.sigma, factor=factor / scale)
    new = replace(new, path=path, power=power, average=average, lag=kept / change * lag, age=age)
    return _tested_for_bias(new, sums, stays, pairs.shared)


def learning_rate(search: MirroredState, settings: Settings, shared: bool) -> Array:
    """The factor on all learning rates. It falls with the noise, and as the mean settles."""
    level = _noise_level(search)
    if shared:
        # The pair at the mean cannot see how scenarios differ in slope. In many dimensions most of
        # a step is chance in any case, and adds up to a random walk that ruins a network.
        by_chance = settings.n / (settings.n + _WIDE * settings.pairs)
        level = jnp.maximum(level, by_chance * jnp.minimum(2 * search.age / LONG_MEMORY, 1))
    settling = jnp.sqrt(1 + search.age / (_PATIENCE * min(settings.n, LONG_MEMORY)))
    return jnp.clip(1 / settling / (1 + _NOISE_DAMPING * level), settings.slowest_rate, 1)


def _noise_level(search: MirroredState) -> Array:
    """From 0 to 1. Ranks show little of the noise that rare outliers put into a mean."""
    return jnp.clip(search.noise.level, search.tail.matters | search.tail.needs_width, 1)


def _power(search: MirroredState, sums: Sums, settings: Settings) -> Array:
    """The variance of the descent's coordinates, against which the path's length is measured.

    For the default population it is that of chance. A large one shows any slope far above chance,
    and σ would grow for ever. There it is the whole variance, so only a steady direction counts.
    """
    whole = dot(sums.descent, sums.descent) / settings.n
    by_ranks = whole + (sums.chance - whole) / settings.surplus
    # Weights from values have a mean power of 1, which most generations fall far short of.
    return jnp.where(search.tail.matters, jnp.maximum(whole, 1), by_ranks)


def _least_change(search: MirroredState, settings: Settings) -> Array:
    """The factor on σ that moves it towards the width at which the samples show signal.

    Half that signal's variance is enough within the pairs. Their gaps then show a slope, or noise
    that grows with the width, and in neither case would wider samples help.
    """
    between = search.noise.level / level_at(settings.signal_to_noise)
    within = search.noise.pair_level / level_at(settings.signal_to_noise / math.sqrt(2))
    towards_signal = jnp.minimum(between, within) ** (1 / MEMORY)
    return jnp.where(search.tail.needs_width, WIDENING, towards_signal)


def _tested_for_bias(
    search: MirroredState, sums: Sums, stays: Array, shared: bool
) -> MirroredState:
    """Narrow σ if the minimum is asymmetric, and decide whether to follow ranks or values."""
    asymmetry = search.asymmetry.add(sums.asymmetry, kept=stays)
    too_wide = (asymmetry.significance > _ASYMMETRIC) & (search.age > 2 * MEMORY)
    too_wide &= _noise_level(search) > 1 / 2  # Otherwise nothing keeps σ from shrinking by itself.
    sigma = jnp.where(too_wide, search.sigma / WIDENING, search.sigma)
    sigma0 = jnp.where(too_wide, jnp.minimum(search.sigma0, sigma / _WIDEST), search.sigma0)

    tail = search.tail.tested(sums.tail, sums.by_ranks, shared)
    resolution = jnp.finfo(sigma.dtype).eps * jnp.max(abs(search.mean))
    sigma = jnp.where(tail.in_doubt, jnp.maximum(sigma, resolution), sigma)  # The run must not end.
    age = jnp.where(tail.matters & ~search.tail.matters, 0, search.age)  # The goal has moved.
    asymmetry = asymmetry.cleared(too_wide)
    return replace(search, sigma=sigma, sigma0=sigma0, asymmetry=asymmetry, tail=tail, age=age)


def _differences(utilities: Array) -> Array:
    return utilities[:, 0] - utilities[:, 1]
