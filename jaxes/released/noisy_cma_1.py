"""The NoisyCMA of format version 1, with which the runs in such files go on."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.checks import check_covariance_fits, check_positive, check_size
from jaxes.core.linalg import solve_lower
from jaxes.core.pytree import frozen, select, static
from jaxes.core.random import Stream
from jaxes.core.selection import ranks
from jaxes.core.state import Outcome
from jaxes.core.strategy import Strategy
from jaxes.core.trial import Trial
from jaxes.models.robust import quantile
from jaxes.released.noise_gauge import NoiseGauge, num_repeats
from jaxes.released.optimum import Fit, RunningOptimum, SkewTest
from jaxes.strategies.cma import Caution, CMAState, adapt, default_population_size, place

_PROBE_EVERY = 8  # generations, until noise has been seen
_PUSH = 0.15  # the share of a shortfall in log signal that σ makes up in one generation
_LOG_SWELL = 0.4  # offspring may be 1.5 times as noisy as the mean; more width buys no signal
_CUT, _RECOVERY = 0.6, 1.15  # of the ceiling on σ, when the skew test fails and when it passes
_REPULSION = 0.25  # where noise grows with f, the worst offspring say more than the best
_PROGRESS = 0.4  # the fall of the median in a generation, in spreads, at which λ holds still


@frozen
class NoisyCMA1State(CMAState):
    size: Array  # λ, before it is rounded
    spent: Array  # evaluations
    level: Array  # the offspring's last median
    ceiling: Array  # noise does not push σ above it
    gauge: NoiseGauge
    skew: SkewTest
    optimum: RunningOptimum

    def own_strategy(self, strategy: Strategy) -> Strategy:
        """A pickle of a strategy with this state names the class that has since been rewritten."""
        return NoisyCMA1(**vars(strategy)) if type(strategy).__name__ == "NoisyCMA" else strategy


@frozen
class NoisyCMA1(Strategy[NoisyCMA1State]):
    """It has a growing population, and averages Newton steps. Its options are NoisyCMA's.

    A stored run may be in mid-round, with values or points handed out, so it cannot change its
    algorithm without a loss.
    """

    signal_to_noise: float = 2.0
    max_population_size: int = static(448)

    def _check(self, n: int) -> None:
        check_covariance_fits(n)
        check_positive("signal_to_noise", self.signal_to_noise)
        check_size("max_population_size", self.max_population_size, default_population_size(n))

    def _start(self, mean: Array, sigma: Array) -> NoisyCMA1State:
        return NoisyCMA1State(
            **vars(CMAState.at(mean, sigma)),
            size=jnp.full_like(sigma, default_population_size(len(mean))),
            spent=jnp.zeros_like(sigma),
            level=jnp.full_like(sigma, jnp.inf),
            ceiling=3 * sigma,
            gauge=NoiseGauge.silent(mean.dtype),
            skew=SkewTest.fresh(mean),
            optimum=RunningOptimum.at(mean),
        )

    def _population_size(self, search: NoisyCMA1State) -> Array:
        return jnp.round(search.size).astype(jnp.int32)

    def _size(self, search: NoisyCMA1State) -> Array:
        size = self._population_size(search)
        probes = (search.gauge.noise > 0) | (search.generation % _PROBE_EVERY == 0)
        return size + jnp.where(probes, sum(num_repeats(size)), 0)

    def _max_size(self, n: int, budget: int) -> int:
        return self.max_population_size + sum(num_repeats(self.max_population_size))

    def _spread(self, search: NoisyCMA1State) -> Array:
        return search.covariance.spread

    def _recommend(self, search: NoisyCMA1State) -> Array:
        return search.optimum.point

    def _diagnostics(self, search: NoisyCMA1State) -> dict[str, Array]:
        return {"noise": search.gauge.strength}

    def _sample(self, search: NoisyCMA1State, stream: Stream, rows: Array) -> tuple[Array, Array]:
        size = self._population_size(search)
        again = size + num_repeats(size)[0]
        z = stream.normal(
            jnp.where(rows < again, rows, rows - again), len(search.mean), search.mean.dtype
        )
        return place(search, jnp.where(((rows < size) | (rows >= again))[:, None], z, 0)), z

    def _key_groups(self, search: NoisyCMA1State, rows: Array) -> Array:
        return jnp.where(rows < self._population_size(search), 0, rows)

    def _update(self, search: NoisyCMA1State, trial: Trial) -> tuple[NoisyCMA1State, Outcome]:
        n, size = len(search.mean), self._population_size(search)
        width = min(len(trial.values), self._max_size(n, 0))
        z, values = trial.first_draws(width), trial.values[:width]
        sampled = jnp.arange(width, dtype=jnp.int32) < size
        live = sampled & (values < jnp.inf)
        offspring, count = jnp.where(live, values, jnp.inf), jnp.sum(live, dtype=z.dtype)
        order = ranks(offspring)
        low, level, high = (quantile(values, order, live, share) for share in (0.25, 0.5, 0.75))

        # The signal's margin over what is wanted, in logs. On a quadratic the offspring's mean
        # rise adds to their spread, by a factor that grows with N.
        patience = jnp.minimum(2 + search.generation.astype(z.dtype), 25 + search.spent / 300)
        gauge = search.gauge.add(values, size, trial.size, search.sigma, high - low, patience)
        margin = gauge.log_ratio - jnp.log1p(self.signal_to_noise**2 * (n + 2) / 4) / 2
        near, noisy, rise = margin < 3, (margin < 1) | gauge.deaf, gauge.rise(search.sigma)

        # The recommendation
        fit = Fit.of(z, values - level, live, sampled & ~live, rise)
        fitted = near & (count > 2) & jnp.all(jnp.isfinite(fit.step))
        estimate = place(search, fit.step[None])[0]
        surprise = (estimate - search.optimum.point) / search.sigma
        optimum = search.optimum.add(
            estimate, solve_lower(search.covariance.factor, surprise), count
        )

        # The ceiling falls where width shows as bias, and creeps back where it does not.
        skew = search.skew.add(fit, count)
        skewed, cleared = fitted & skew.significant, fitted & (skew.count > search.spent / 3)
        pressed = cleared & (search.sigma > 0.9 * search.ceiling)
        ceiling = jnp.where(pressed, _RECOVERY * search.ceiling, search.ceiling)
        ceiling = jnp.where(skewed, _CUT * jnp.minimum(search.sigma, search.ceiling), ceiling)

        # CMA-ES. Near the noise C learns slowly, or it would learn the noise.
        least = default_population_size(n)
        pace = 2 * (least / search.size) ** 0.5 * jnp.minimum(rise / gauge.strength, 1)
        caution = Caution(
            pace=jnp.where(noisy, jnp.minimum(pace, 1), 1),
            repulsion=_REPULSION * (near | gauge.deaf).astype(z.dtype),
            mirrored=noisy,
        )
        moved = _unit_volume(adapt(search, z, offspring, size=size, order=order, caution=caution))

        # A small population that hears little takes short steps, or it would stray onto a plateau.
        stride = jnp.where(gauge.deaf, jnp.minimum(search.size / (8 * n), 1), 1)
        mean = moved.mean + (1 - stride) * (search.mean - moved.mean)
        sigma = moved.sigma * (search.sigma / moved.sigma) ** (1 - stride)
        lowest, highest = _sigma_limits(search.sigma, gauge, margin)
        sigma = jnp.clip(
            jnp.where(skewed, _CUT * sigma, sigma), jnp.minimum(lowest, ceiling), highest
        )

        # λ grows while progress is poor; in the noise only as √evaluations, to keep generations.
        spent = search.spent + trial.size.astype(z.dtype)
        progress = jnp.clip(jnp.nan_to_num(1.35 * (search.level - level) / (high - low)), -1.5, 1.5)
        most = jnp.where(noisy, least + jnp.sqrt(0.4 * spent), spent / 5)
        most = jnp.minimum(most, jnp.where(gauge.noise > 0, self.max_population_size, least))
        new = NoisyCMA1State(
            **vars(replace(moved, mean=mean, sigma=sigma)),
            size=jnp.maximum(jnp.minimum(search.size * jnp.exp(_PROGRESS - progress), most), least),
            spent=spent,
            level=level,
            ceiling=ceiling,
            gauge=gauge,
            skew=select(fitted & ~skewed & ~cleared, skew, SkewTest.fresh(mean)),
            optimum=select(fitted, optimum, RunningOptimum.at(mean)),
        )
        return new, Outcome(trial.mean_value, trial.tied | (count == 0))


def _sigma_limits(sigma: Array, gauge: NoiseGauge, margin: Array) -> tuple[Array, Array]:
    """σ must rise until there is signal, and fall where only the noise has risen with it."""
    swell = gauge.log_swell - _LOG_SWELL
    shortfall = jnp.minimum(-jnp.maximum(margin, 2 * swell), 2)
    surplus = jnp.where(gauge.deaf & (swell > 0), jnp.minimum(swell, 2), -jnp.inf)
    return sigma * jnp.exp(_PUSH * shortfall), sigma * jnp.exp(-_PUSH * surplus)


def _unit_volume(search: CMAState) -> CMAState:
    """Move the overall scale of C into σ, so that a floor on σ is one on the samples' width."""
    old = search.covariance
    scale = jnp.exp(jnp.mean(jnp.log(jnp.diag(old.factor))))
    covariance = replace(old, factor=old.factor / scale, spread=old.spread / scale)
    return replace(search, sigma=search.sigma * scale, covariance=covariance)
