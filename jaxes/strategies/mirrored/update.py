"""One generation's update: `weigh` turns the values into weights, and `adapt` takes the step.

The rules are jaxes's own, built from the evolution path and the rank weights of CMA-ES. Their
numbers here are those of the section "The update" in this package's docstring.
"""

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

_PAIRS = 2 / 3  # The default number of pairs, as a share of the default population of CMA-ES.
_MEAN_RATE = 2.2  # The learning rate of the mean.
_LONGEST_STEP = 1.6  # The mean's longest step in units of σ, before the part that chance adds.
_SHAPE_RATE = 3.5  # The weight of the pairs' sums in the update of A, where the path's is 1.
_PATH_GAIN = 0.25  # How strongly ln σ follows the length of the evolution path.
_RADIUS_GAIN = 0.6  # How strongly ln σ follows the best samples' distance from the mean.
# In a large population, ln σ grows by at most this over √N. A faster σ would outrun the mean.
_FASTEST_GROWTH = 0.5
_NOISE_DAMPING = 1.5  # The learning rate is divided by 1 plus this times the noise level.
_PATIENCE = 2.5  # At an age of this times min(N, 100), the learning rate has fallen by √2.
_WIDEST = 0.8  # Noise may widen σ up to this share of sigma0.
# Noise keeps the mean within this squared distance of its average. The unit is the squared length
# of a step that chance alone causes, at a learning rate of 1 and with `_MEAN_RATE` left out.
_JITTER = 20.0
_WINDOW = 0.5  # Once the learning rate is low, the average spans this share of the age.
_ASYMMETRIC = 2.5  # From this many standard errors of asymmetry, the samples count as too wide.
_WIDE = 60  # From this many parameters per pair, the steps under shared keys are mostly chance.
_HARMLESS_STEP = 0.55  # Up to this share of `start_size`, σ is too small to ruin a network soon.
WIDENING = 1.5  # The factor by which σ grows or shrinks when a rule changes it abruptly.


def default_pairs(n: int) -> int:
    """Return the default number of pairs in `n` dimensions, without the pair at the mean."""
    return round(_PAIRS * (4 + 3 * math.log(n)))


class Settings(NamedTuple):
    """The sizes and options that the update depends on.

    Attributes:
        n: The dimension N.
        pairs: The number of pairs, without the one at the mean. Restarts make it vary.
        growth: The factor by which restarts have raised that number.
        signal_to_noise: The ratio that the floor under σ aims for, as `pairs.level_at` defines it.
        slowest_rate: The lowest value of `learning_rate`.
    """

    n: int
    pairs: Array
    growth: Scalar = 1
    signal_to_noise: Scalar = 2.0
    slowest_rate: float = 0.0

    @property
    def surplus(self) -> Array:
        """The number of pairs that the user has asked for, over the default, but at least 1.

        A restart's growth does not count: it is meant to smooth over local minima, not to hurry.
        """
        return jnp.maximum(self.pairs / (self.growth * default_pairs(self.n)), 1)

    @property
    def precision(self) -> Array:
        """How many times smaller the sampling errors are than with the default population.

        The factor stops at √N, where one generation gives the slope and nothing can go faster.
        """
        return jnp.sqrt(jnp.minimum(self.surplus, self.n))


class Weights(NamedTuple):
    """The weights of each pair's draw z in the update.

    Attributes:
        differences: The difference of the pair's two utilities, which curvature does not disturb.
        sums: The sum of its two utilities, which the slope does not disturb.
        ranks: The difference that ranks give, even while the search follows the values.
        tail: The difference that the outliers cause, for `Tail.slope`.
    """

    differences: Array
    sums: Array
    ranks: Array
    tail: Array


class Sums(NamedTuple):
    """Sums over a generation's draws z, where d and s are the `differences` and `sums` of weights.

    Attributes:
        descent: Σ d·z, the estimated direction of descent.
        chance: Σ d², the variance that the coordinates of `descent` would have without any slope.
        moment: Σ s·z·zᵀ/(‖z‖²/N), in the form that the search's `reshaped` takes.
        radius: Σ s·‖z‖²/N, which is positive if the wider samples are better.
        by_ranks: The direction of descent that ranks give, in the tested coordinates.
        tail: This generation's term of `Tail.slope`.
        asymmetry: This generation's term of the search's `asymmetry`.
    """

    descent: Array
    chance: Array
    moment: Array
    radius: Array
    by_ranks: Array
    tail: Drift
    asymmetry: Drift


def weigh(search: MirroredState, pairs: Pairs) -> tuple[MirroredState, Weights]:
    """Return the search with new estimates of the noise and the outliers, and the pairs' weights.

    The weights come from ranks, unless `Tail` has found that ranks miss the least expected value.
    """
    values = pairs.comparable(search.noise.seen)
    noise = search.noise.add(pairs.at_mean, values)
    is_narrow = search.sigma < search.sigma0 / 2
    tail, by_values, by_outliers = search.tail.add(pairs, values, noise.seen, search.age, is_narrow)
    search = replace(search, noise=noise, tail=tail)

    by_ranks = utilities(values, pairs.live)
    # Without noise the best samples tell most, so the negative utilities count half.
    damped = jnp.where(by_ranks > 0, by_ranks, (1 + _noise_level(search)) / 2 * by_ranks)
    # On a symmetric saddle, such as a network of zeros, the members of every pair tie. The mean
    # then moves towards the first members of the best pairs.
    on_saddle = jnp.all(values[:, 0] == values[:, 1])
    differences = jnp.where(on_saddle, jnp.maximum(by_ranks[:, 0], 0), _differences(damped))
    if pairs.shared:
        gain, slope = steepness(values, search.sigma, search.slope)
        differences *= gain
        search = replace(search, slope=slope)

    by_values = jnp.where(values < jnp.inf, by_values, by_ranks)  # A failure has only a rank.
    differences = jnp.where(tail.follows_values, 2 * _differences(by_values), differences)
    sums = jnp.sum(jnp.where(tail.follows_values, by_values, by_ranks), axis=1)
    # Narrow samples tell little about how the outliers depend on x.
    by_outliers *= jnp.minimum(search.sigma / search.sigma0, 1)
    return search, Weights(differences, sums, ranks=_differences(by_ranks), tail=by_outliers)


def adapt(old: MirroredState, pairs: Pairs, sums: Sums, settings: Settings) -> MirroredState:
    """Return the next generation's search, given the search that `weigh` returned."""
    n = settings.n
    count = settings.pairs
    precision = settings.precision
    rate = learning_rate(old, settings, pairs.shared)

    # Rule 1: the mean follows the descent, but never steps far beyond the samples.
    gain = _MEAN_RATE * jnp.sqrt(precision / (2 * count))
    longest = _LONGEST_STEP * jnp.sqrt(1 / precision + precision * n / count)
    step = rate * gain * sums.descent
    step /= jnp.maximum(jnp.linalg.norm(step) / longest, 1)
    mean = old.mean + old.sigma * old.colour(step[None])[0]

    # The evolution path fades at the rate c. By chance, `unit_path` has a variance of 1.
    c = 4 * precision / (n + 4 * precision)
    path = (1 - c) * old.path + jnp.sqrt(c * (2 - c)) * old.tracked(sums.descent)
    power = old.power + c * (2 - c) * (_descent_variance(old, sums, settings) - old.power)
    unit_path = path * jnp.where(power > 0, power**-0.5, 0)

    # Rule 2: A follows the sums and the path. As in CMA-ES, it changes by at most its whole size.
    shape_rate = jnp.minimum(old.shape_speed / ((n + 2.0) ** 2 + count), 1 / (3 * count))
    factor = old.reshaped(_SHAPE_RATE * jnp.sqrt(count) * sums.moment, unit_path, rate * shape_rate)
    # The overall scale moves into σ, so C keeps a mean variance of 1.
    scale = jnp.sqrt(jnp.sum(factor**2) / len(factor))

    # Rules 3 and 4: σ follows the path and the best samples' radius, but noise sets a floor.
    log_change = _PATH_GAIN * c * (dot(unit_path, unit_path) / len(path) - 1)
    log_change += _RADIUS_GAIN * precision * sums.radius / jnp.sqrt(2 * count)
    fastest = jnp.maximum(_FASTEST_GROWTH / math.sqrt(n), 1 / settings.surplus)
    change = jnp.exp(jnp.minimum(jnp.sqrt(rate) * log_change, fastest))
    widest = _WIDEST * old.sigma0 / (scale * old.sigma)
    change = jnp.maximum(change, jnp.minimum(_least_change(old, settings), widest))
    change = jnp.where(jnp.any(pairs.values < jnp.inf), change, 1 / WIDENING)

    # Rule 5: the age grows for as long as noise explains the mean's distance from its average.
    lag = old.lag + old.tracked(step)
    noisy = jnp.sign(old.noise.roughness) if pairs.shared else _noise_level(old)
    distance = dot(lag, lag) / len(lag) * (_MEAN_RATE / gain) ** 2
    distance = jnp.maximum(distance, jnp.finfo(lag.dtype).tiny)
    age_kept = jnp.minimum(_JITTER * noisy / distance, 1) ** (1 / MEMORY)
    age = (old.age + 1) * age_kept

    # The recommendation averages the means over a part of that age.
    kept = 1 - 1 / (1 + _WINDOW * (1 - rate) ** 2 * age)
    average = mean + kept * (old.average - mean)

    new = replace(old, mean=mean, sigma=scale * change * old.sigma, factor=factor / scale)
    new = replace(new, path=path, power=power, average=average, lag=kept / change * lag, age=age)
    return _tested_for_bias(new, sums, age_kept, pairs.shared)


def learning_rate(search: MirroredState, settings: Settings, shared: bool) -> Array:
    """Return the factor on all learning rates, which falls with the noise and the age (rule 6)."""

    def damped(level: Array, n: int) -> Array:
        settling = jnp.sqrt(1 + search.age / (_PATIENCE * n))
        return 1 / settling / (1 + _NOISE_DAMPING * level)

    # In many dimensions most of a step is chance, and adds up to a random walk that ruins a
    # network. So the rate settles as it would in a hundred dimensions.
    measured_level = _noise_level(search)
    level = measured_level
    if shared:
        # The pair at the mean cannot see how scenarios differ in slope, so strong noise is assumed.
        by_chance = settings.n / (settings.n + _WIDE * settings.pairs)
        level = jnp.maximum(level, by_chance * jnp.minimum(2 * search.age / LONG_MEMORY, 1))
    cautious = damped(level, min(settings.n, LONG_MEMORY))

    # Steps that are small beside the initial weights take long to do that harm. For them, such
    # caution would only slow the learning.
    harmless = _HARMLESS_STEP * search.start_size
    smallness = jnp.where(search.sigma > harmless, harmless / search.sigma, 1)
    bold = smallness**2 * damped(measured_level, settings.n)
    return jnp.clip(jnp.maximum(cautious, bold), settings.slowest_rate, 1)


def _noise_level(search: MirroredState) -> Array:
    """Return the noise level that the rules use, from 0 to 1.

    The measured level rests on ranks, which show little of the noise that rare outliers put into a
    mean. So the level is 1 while the search follows such outliers or stays wide for them.
    """
    return jnp.clip(search.noise.level, search.tail.follows_values | search.tail.needs_width, 1)


def _descent_variance(search: MirroredState, sums: Sums, settings: Settings) -> Array:
    """Return the variance of the descent's coordinates, against which the path is measured.

    For the default population this is the variance that chance gives. A large population shows any
    slope far above chance, so σ would grow for ever. There it is the descent's whole variance, and
    the path is only long if the direction stays the same.
    """
    whole = dot(sums.descent, sums.descent) / settings.n
    by_ranks = whole + (sums.chance - whole) / settings.surplus
    # Weights from values give a variance of 1 on average, but far less in most generations.
    return jnp.where(search.tail.follows_values, jnp.maximum(whole, 1), by_ranks)


def _least_change(search: MirroredState, settings: Settings) -> Array:
    """Return the factor that moves σ towards the width at which the samples show signal (rule 4).

    That width is reached when the gaps between the pairs have the wanted signal-to-noise ratio, or
    when the gaps within the pairs have half that signal's variance. The latter then show a slope,
    or noise that grows with the width, and in neither case would wider samples help.
    """
    between = search.noise.level / level_at(settings.signal_to_noise)
    within = search.noise.pair_level / level_at(settings.signal_to_noise / math.sqrt(2))
    towards_signal = jnp.minimum(between, within) ** (1 / MEMORY)
    return jnp.where(search.tail.needs_width, WIDENING, towards_signal)


def _tested_for_bias(
    search: MirroredState, sums: Sums, age_kept: Array, shared: bool
) -> MirroredState:
    """Narrow σ if the minimum is asymmetric, and decide whether to follow ranks or values.

    Wide samples find the minimum of a smoothed function, which lies beside an asymmetric minimum.
    The evidence for that fades with the age, by `age_kept`, when the mean moves on.
    """
    asymmetry = search.asymmetry.add(sums.asymmetry, kept=age_kept)
    # Ranks make a steady slope look cubic too, so only what exceeds the slope's evidence counts.
    net_descent = search.net_descent.add(Drift(sums.by_ranks, sums.chance), kept=age_kept)
    threshold = _ASYMMETRIC + jnp.maximum(net_descent.significance, 0)
    too_wide = (asymmetry.significance > threshold) & (search.age > 2 * MEMORY)
    too_wide &= _noise_level(search) > 1 / 2  # Under weaker noise, σ can shrink by itself.
    sigma = jnp.where(too_wide, search.sigma / WIDENING, search.sigma)
    sigma0 = jnp.where(too_wide, jnp.minimum(search.sigma0, sigma / _WIDEST), search.sigma0)

    tail = search.tail.decided(sums.tail, sums.by_ranks, shared)
    # A σ that is lost in rounding would end the run before a jump has been explained.
    resolution = jnp.finfo(sigma.dtype).eps * jnp.max(abs(search.mean))
    sigma = jnp.where(tail.has_unexplained_jump, jnp.maximum(sigma, resolution), sigma)
    # The switch to values gives the search another optimum, so the averaging begins anew.
    age = jnp.where(tail.follows_values & ~search.tail.follows_values, 0, search.age)
    return replace(
        search,
        sigma=sigma,
        sigma0=sigma0,
        asymmetry=asymmetry.cleared(too_wide),
        net_descent=net_descent.cleared(too_wide),
        tail=tail,
        age=age,
    )


def _differences(utilities: Array) -> Array:
    """Return each pair's utility at m + δ, less its utility at m − δ."""
    return utilities[:, 0] - utilities[:, 1]
