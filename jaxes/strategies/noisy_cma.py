"""CMA-ES that, once it sees noise, samples wide in mirrored pairs, slows down, and averages."""

import math
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.checks import check_covariance_fits, check_positive, check_size
from jaxes.core.lanes import when
from jaxes.core.linalg import Covariance, dot, solve_lower
from jaxes.core.pytree import Scalar, frozen, select, static
from jaxes.core.random import Stream
from jaxes.core.selection import lead
from jaxes.core.state import Outcome
from jaxes.core.trial import Trial
from jaxes.layers.moving import Remembering
from jaxes.layers.restarts.rounds import Growing
from jaxes.models import slope
from jaxes.models.average import Average
from jaxes.models.baseline import Baseline
from jaxes.models.ceiling import CUT, Ceiling
from jaxes.models.pairs import GROUP, WIDENING, Blur, path_rate, widest, width_weights
from jaxes.models.robust import places, without_penalties
from jaxes.strategies.base import Strategy
from jaxes.strategies.cma import CMAState, adapt, default_population_size, place

_PROBE_EVERY = 8  # generations, once as many have shown no noise
_PROBE_REACH = 1e-3  # under noise the probes are a pair this narrow: one key may fix one value
# Once the pairs' differences exceed the noise at the mean by this signal, the floor stops rising.
# They then hold enough slope, or noise that grows with the width.
_ENOUGH_SLOPE = 0.8
# The lead over the last generation at which a pace of 1 holds still. Shared keys leave noise in the
# lead that does not disturb the steps.
_PROGRESS, _SHARED_PROGRESS = 0.35, 0.08
_MOST_AGREEMENT = 2.0  # that raises the pace
_GROWTH, _SLACK = 3.0, 0.3  # σ grows at most by this times the pairs' lead over the mean, plus this
_STRAIGHT = 0.8  # the lead of differences over bends from which the function counts as linear
_MOST_GROWTH = 0.5  # of log σ in a generation
_C_RATE = 3.0  # the learning rate of C at a pace of 1, in pairs over N²
_C_PACE = 0.6  # the power of the pace in that rate: at the floor, sums hold more signal than slopes
_LONGEST_STEP = 0.6  # of the mean, beside that of CMA-ES on a slope
_LAG = 0.2  # of the samples' C behind the one learnt, at most, in its time constants
_JITTER = 1.0  # the squared distance in z, over pace·N, within which chance keeps the mean


@frozen
class PairedState(CMAState, Remembering):
    """`sigma_path` serves only until noise is seen, and the fields below only from then on."""

    blur: Blur  # of the offspring's values
    slope_blur: Blur  # of the pairs' differences
    pace: Array  # in (0, 1]: the factor on all steps and learning rates
    last_values: Array
    usual_slope: Array  # a pair's usual difference: of ranks; with shared keys, of values over σ
    heading: slope.Heading
    sigma0: Array
    ceiling: Ceiling
    average: Average
    baseline: Baseline

    @property
    def tries_start(self) -> Array:
        """Whether the second probe of this generation lies at the start."""
        return self.blur.seen & self.baseline.is_open & (self.generation % 2 == 1)

    def moved_to(self, mean: Array) -> Self:
        return replace(self, mean=mean, baseline=self.baseline.closed())

    def rescaled(self, factor: Array) -> Self:
        ceiling = replace(self.ceiling, height=factor * self.ceiling.height)
        return replace(
            self, sigma=factor * self.sigma, sigma0=factor * self.sigma0, ceiling=ceiling
        )


@frozen
class NoisyCMA(Strategy[PairedState], Growing):
    """The default in few dimensions: for noise of unknown kind and strength, or none.

    Without noise it is `CMA`. Under noise its regret falls as 1/evaluations at a symmetric minimum,
    and more slowly at an asymmetric one. Noise alone never widens it far beyond `sigma0`, so give
    it the scale on which the objective changes. docs/noisy-cma.md explains it.

    Attributes:
        signal_to_noise: The spread of the offspring's true values that it keeps, over the noise.
        max_population_size: At its slowest it takes as long for a step as this many pairs would.
            Raise it for rugged landscapes in many dimensions.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> problem = jaxes.problems.sphere(5, noise=jaxes.problems.AdditiveNoise(1.0))
        >>> result = jaxes.minimize(problem, jnp.ones(5), jaxes.NoisyCMA(), max_evals=3000)
        >>> bool(problem.regret(result.x) < 0.02)
        True
    """

    signal_to_noise: float = 2.0
    max_population_size: int = static(448)
    growth = 1

    def _grown(self, n: int, factor: Array) -> "NoisyCMA":
        """Under noise a slower pace stands for the larger population."""
        return _Grown(self.signal_to_noise, self.max_population_size, factor)

    def _check(self, n: int) -> None:
        check_covariance_fits(n)
        check_positive("signal_to_noise", self.signal_to_noise)
        check_size("max_population_size", self.max_population_size, default_population_size(n))

    def _start(self, mean: Array, sigma: Array) -> PairedState:
        return PairedState(
            **vars(CMAState.at(mean, sigma)),
            blur=Blur.unknown(mean.dtype),
            slope_blur=Blur.unknown(mean.dtype),
            pace=jnp.ones_like(sigma),
            last_values=jnp.full(2 * default_population_size(len(mean)), jnp.nan, mean.dtype),
            usual_slope=jnp.zeros_like(sigma),
            heading=slope.Heading.none(mean),
            sigma0=sigma,
            ceiling=Ceiling.at(jnp.full_like(sigma, jnp.inf), mean),
            average=Average.at(mean),
            baseline=Baseline.at(mean),
        )

    def _population_size(self, search: PairedState) -> Array:
        """CMA's λ, and under noise as many pairs."""
        pairs = default_population_size(len(search.mean))
        return jnp.where(search.blur.seen, 2 * pairs, jnp.int32(self._quiet_size(search)))

    def _quiet_size(self, search: PairedState) -> Scalar:
        """A restart's larger population waits a generation, since noise would end it at once."""
        size = default_population_size(len(search.mean))
        if isinstance(self.growth, int):
            return size
        return size * jnp.where(search.generation > 0, self.growth, 1)

    def _size(self, search: PairedState) -> Array:
        """Two evaluations of the mean, the probes, follow the offspring."""
        due = (search.generation < _PROBE_EVERY) | (search.generation % _PROBE_EVERY == 0)
        return self._population_size(search) + 2 * jnp.int32(search.blur.seen | due)

    def _max_size(self, n: int, budget: int) -> int:
        return 2 * default_population_size(n) + 2

    def _recommend(self, search: PairedState) -> Array:
        return jnp.where(search.baseline.is_ahead, search.baseline.point, search.average.point)

    def _diagnostics(self, search: PairedState) -> dict[str, Array]:
        own = {"noise": search.blur.gap / math.sqrt(2), "pace": search.pace}
        return {"population_size": self._population_size(search), **own}

    def _key_groups(self, search: PairedState, rows: Array) -> Array:
        """The probes look for noise with two keys. Then they measure what sharing leaves of it."""
        size = self._population_size(search)
        paired = jnp.where(rows < size, rows // (2 * GROUP), size)
        return jnp.where(search.blur.seen, paired, jnp.where(rows < size, 0, rows))

    def _sample(self, search: PairedState, stream: Stream, rows: Array) -> tuple[Array, Array]:
        paired, dtype = search.blur.seen, search.mean.dtype
        z = stream.normal(jnp.where(paired, rows // 2, rows), len(search.mean), dtype)
        reach = jnp.where(
            rows < self._population_size(search), 1, _PROBE_REACH * paired.astype(dtype)
        )
        z *= jnp.where(paired & (rows % 2 == 1), -reach, reach)[:, None]
        at_start = search.tries_start & (rows == self._population_size(search) + 1)
        return jnp.where(at_start[:, None], search.baseline.point[None], place(search, z)), z

    def _update(self, search: PairedState, trial: Trial) -> tuple[PairedState, Outcome]:
        pairs, size = default_population_size(len(search.mean)), self._population_size(search)
        quiet_size, noisy = self._quiet_size(search), search.blur.seen
        width = pairs if isinstance(quiet_size, int) else len(trial.values)
        z, offspring, raw_probes = _read(trial, size, max(width, 2 * pairs))
        raw = offspring[: 2 * pairs]
        values, probes = jnp.split(without_penalties(jnp.append(raw, raw_probes)), [len(raw)])
        baseline = search.baseline.closed()
        if trial.shared:
            tried = search.baseline.add(*raw_probes)
            baseline = select(search.tries_start, tried, search.baseline)
            probes = jnp.where(search.tries_start, jnp.inf, probes).at[0].set(probes[0])
        sampled = jnp.where(jnp.arange(2 * pairs, dtype=jnp.int32) < size, values, jnp.nan)
        blur = search.blur.add(probes, abs(sampled - jnp.roll(sampled, 2)))

        def quietly(search: PairedState) -> PairedState:
            moved = adapt(search, z[:width], offspring[:width], size=quiet_size)
            return replace(search, **vars(moved), average=Average.at(moved.mean))

        def in_pairs(search: PairedState) -> PairedState:
            found = (values if trial.shared else raw).reshape(-1, 2)
            slope_blur = search.slope_blur.add(probes, abs(values[::2] - values[1::2]))
            search = replace(search, slope_blur=slope_blur)
            return self._paired(search, z[: 2 * pairs : 2], found, probes, trial.shared)

        new = replace(search, blur=blur, baseline=baseline)
        new = when(noisy, in_pairs, when(~noisy, quietly, new))
        flat = (trial.tied & ~noisy) | (trial.tally.num_finite == 0)  # ties under noise are noise
        return new, Outcome(trial.mean_value, flat, widening=WIDENING)

    def _paired(
        self, old: PairedState, z: Array, values: Array, probes: Array, shared: bool
    ) -> PairedState:
        """A generation of the pairs m ± σ·√C·z."""
        (pairs, n), pace, generation = z.shape, old.pace, old.generation + 1

        # The mean follows the pairs' differences, and C their sums.
        scores, unit = (values, old.sigma) if shared else (places(values, old.last_values), 1)
        weights, usual = slope.differences(scores, old.usual_slope * unit, pace, shared)
        descent, rate = dot(weights, z), pace * path_rate(n, pairs)
        step = pace / math.sqrt(pairs) * descent
        brake = _brake(step, pairs)
        mean = old.mean + old.sigma * old.covariance.colour(brake * step)
        heading = old.heading.add(descent, rate)
        sums = width_weights(scores, shared)
        covariance, volume = _reshaped(old, z, sums, heading.standardised(descent))

        # σ follows the heading, stays wide enough to show signal, and narrows where that biases.
        most = widest(old.sigma0, shared)
        ceiling, skewed = old.ceiling.add(z, weights, old.sigma, most, generation)
        may_grow = (old.sigma < most) | _has_far_to_go(heading, values, shared)
        limit = jnp.where(may_grow, _most_growth(pace, values, probes), 0)
        growth = rate * jnp.minimum(heading.agreement, limit)
        sigma = volume * old.sigma * jnp.exp(jnp.minimum(growth, _MOST_GROWTH))
        floor = jnp.minimum(self._floor(old.blur, old.slope_blur, old.sigma), ceiling.height)
        sigma = jnp.maximum(jnp.where(skewed, CUT * sigma, sigma), floor)

        # The recommendation averages the means for as long as they stay in one place.
        lag = solve_lower(old.covariance.factor, (mean - old.average.point) / old.sigma)
        average = old.average.add(mean, dot(lag, lag) > _JITTER * pace * n, skewed)

        fastest = 1 / jnp.asarray(self.growth, pace.dtype)
        pace = brake * _next_pace(old, values, heading.agreement, rate, shared)
        return replace(
            old,
            **vars(CMAState(mean, sigma, covariance, old.sigma_path, generation)),
            pace=jnp.maximum(jnp.minimum(pace, fastest), pairs / self.max_population_size),
            last_values=values.ravel(),
            usual_slope=usual / unit,
            heading=heading,
            ceiling=ceiling,
            average=average,
        )

    def _floor(self, blur: Blur, slope_blur: Blur, sigma: Array) -> Array:
        return jnp.minimum(
            blur.width_for(self.signal_to_noise, sigma), slope_blur.width_for(_ENOUGH_SLOPE, sigma)
        )


@frozen
class _Grown(NoisyCMA):
    growth: Scalar = 1


def _read(trial: Trial, size: Array, width: int) -> tuple[Array, Array, Array]:
    """The draws and values of the `size` offspring, in `width` rows, and the probes' values."""
    held = min(width, len(trial.values))
    z = jnp.pad(trial.first_draws(held), ((0, width - held), (0, 0)))
    rows = jnp.arange(width, dtype=jnp.int32)
    values = jnp.pad(trial.values, (0, width + 2 - held), constant_values=jnp.inf)
    probes = jnp.stack([values[size], values[size + 1]])
    return z, jnp.where(rows < size, values[:width], jnp.inf), probes


def _brake(step: Array, pairs: int) -> Array:
    """The factor that keeps a step within the samples. A steep wall would throw the mean far."""
    longest = _LONGEST_STEP * math.sqrt(1 + len(step) / pairs)
    return longest / jnp.maximum(jnp.linalg.norm(step), longest)


def _next_pace(
    old: PairedState, values: Array, agreement: Array, rate: Array, shared: bool
) -> Array:
    """It falls while the values make little progress, and rises while the steps agree.

    Chance in the progress does not shrink with the pace, so a slow pace heeds it less.
    """
    wanted = old.pace * (_SHARED_PROGRESS if shared else _PROGRESS)
    progress = jnp.sqrt(old.pace) * (lead(values.ravel(), old.last_values) - wanted)
    return old.pace * jnp.exp(progress + rate * jnp.clip(agreement, 0, _MOST_AGREEMENT))


def _has_far_to_go(heading: slope.Heading, values: Array, shared: bool) -> Array:
    """Whether there is evidence enough to outgrow the user's scale.

    Shared keys make a faint slope plain, also that of weights which only saturate further. So there
    the differences must also dwarf what curvature makes of the sums.
    """
    if not shared:
        return heading.is_significant
    sums, differences = jnp.sum(values, axis=1), abs(values[:, 0] - values[:, 1])
    bends = abs(sums[:-1:2] - sums[1::2])
    return heading.is_significant & (lead(bends, differences) > _STRAIGHT)


def _most_growth(pace: Array, values: Array, probes: Array) -> Array:
    """Differences are flat to curvature, so they cannot tell that σ is too wide already.

    It is, if the better half of each pair is worse than the mean. A slow pace should rise first.
    """
    at_mean = jnp.where(probes < jnp.inf, probes, jnp.min(probes))
    return pace * _GROWTH * jnp.maximum(lead(jnp.min(values, axis=1), at_mean) + _SLACK, 0)


def _reshaped(old: PairedState, z: Array, sums: Array, descent: Array) -> tuple[Covariance, Array]:
    """C, wider where the pairs' sums are low and along the mean's path.

    It has the determinant 1, so that a floor on σ is one on the samples. Also gives the scale that
    this takes out.
    """
    pairs, n = z.shape
    c_mu = old.pace**_C_PACE * min(_C_RATE * pairs / ((n + 2) ** 2 + pairs), 0.5)
    c_1, c_c = old.pace * 2 / ((n + 1.3) ** 2 + pairs), old.pace * 4 / (n + 4)  # as in CMA-ES
    assert old.covariance.path is not None
    path = (1 - c_c) * old.covariance.path + jnp.sqrt(c_c * (2 - c_c)) * descent
    weights = sums / math.sqrt(pairs) * n / jnp.sum(z**2, axis=1)
    moment = c_1 * path[:, None] * path[None] + c_mu * dot(z.T * weights[None], z)
    # A power of two, so that the runs of a sweep factorise in the same generations.
    every = 1 << jnp.log2(jnp.maximum(1, _LAG / (c_1 + c_mu))).astype(jnp.int32)
    new = replace(old.covariance.blend(1 - c_1, moment), path=path)
    new = new.refactorise(old.generation % every == 0)
    scale = jnp.exp(jnp.mean(jnp.log(jnp.diag(new.factor))))
    return replace(new, factor=new.factor / scale, spread=new.spread / scale), scale
