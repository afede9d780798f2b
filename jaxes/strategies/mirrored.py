"""The update of `NoisyCMA` and `DiagonalES`, which differ only in the shape of the covariance.

It samples mirrored pairs m ± σ·A·z, where C = A·Aᵀ has a mean variance of 1. The first pair of a
round lies at the mean, and measures the noise. docs/noisy-cma.md explains each rule.
"""

import abc
import dataclasses
import math
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.pytree import Scalar
from jaxes.core.random import Stream
from jaxes.core.state import Outcome
from jaxes.core.trial import Trial
from jaxes.layers.integers import Stretchable
from jaxes.layers.moving import Remembering
from jaxes.models.pairs import Noise, level_at, steepness, utilities
from jaxes.strategies.base import Strategy

_PAIRS = 2 / 3  # times CMA-ES's population
_MEMORY = 10  # generations, of what is smoothed
_MEAN_RATE, _LONGEST_STEP = 2.2, 1.6
_SHAPE_RATE = 3.5
_PATH_GAIN, _RADIUS_GAIN = 0.25, 0.6  # of ln σ
_NOISE_DAMPING = 1.5  # of the learning rate
_PATIENCE = 2.5  # times N: the age at which that rate has fallen by √2
_WIDEST = 0.8  # in units of sigma0, to which noise may widen σ
_JITTER = 20.0  # the squared distance, in steps, within which noise keeps the mean near its average
_WINDOW = 0.5  # of the age, that the average spans once the rate is low
_WIDENING = 1.5  # of σ, for a generation of ties on a plateau; its inverse if all samples fail
_PROBE_REACH = 1e-3  # under noise the first pair is this narrow, since one key may fix one value


@dataclasses.dataclass(frozen=True)
class MirroredState(Stretchable, Remembering, abc.ABC):
    mean: Array
    sigma: Array
    factor: Array  # A, or its diagonal
    path: Array  # a fading sum of the directions of descent, in z
    power: Array  # the variance that its coordinates would have by chance
    noise: Noise
    slope: Array  # the usual one, under shared keys
    average: Array  # of the means
    lag: Array  # of that behind the mean, in z
    age: Array  # the generations for which the mean has stayed near its average
    sigma0: Array
    covariance, has_scales = None, True

    @classmethod
    def at(cls, mean: Array, sigma: Array, factor: Array) -> Self:
        zero, zeros = jnp.zeros_like(sigma), jnp.zeros_like(mean)
        noise, slope = Noise(zero, zero), zero + jnp.inf
        return cls(mean, sigma, factor, zeros, zero, noise, slope, mean, zeros, zero, sigma)

    @abc.abstractmethod
    def colour(self, z: Array) -> Array:
        """A·z for each row."""

    @abc.abstractmethod
    def moment(self, weights: Array, z: Array) -> Array:
        """Σ w·z·zᵀ over the rows, in the form that `reshaped` takes."""

    @abc.abstractmethod
    def reshaped(self, moment: Array, path: Array, rate: Array) -> Array:
        """A, after a step along `moment` and `path`. `rate` is the one for a full matrix."""

    def draw(self, stream: Stream, pairs: Array) -> Array:
        """z for each pair."""
        return stream.normal(pairs, len(self.mean), self.mean.dtype)

    def reach(self, pairs: Array) -> Array:
        """σ for each pair."""
        return jnp.where(pairs == 0, _PROBE_REACH * jnp.sign(self.noise.roughness), 1) * self.sigma

    def rescaled(self, factor: Array) -> Self:
        return replace(self, sigma=factor * self.sigma, sigma0=factor * self.sigma0)


def default_pairs(n: int) -> int:
    return round(_PAIRS * (4 + 3 * math.log(n)))


class Mirrored(Strategy[MirroredState]):
    """A subclass gives the first state and the size of a round."""

    def _signal_to_noise(self) -> Scalar:
        return 2.0

    def _slowest(self, pairs: Scalar) -> Scalar:
        """The least learning rate."""
        return 0.0

    def _rate(self, search: MirroredState) -> Array:
        """The factor on all learning rates. It falls with the noise, and as the mean settles."""
        settling = jnp.sqrt(1 + search.age / (_PATIENCE * len(search.mean)))
        rate = 1 / settling / (1 + _NOISE_DAMPING * jnp.minimum(search.noise.level, 1))
        slowest = self._slowest(jnp.asarray(self._size(search) // 2 - 1, rate.dtype))
        return jnp.minimum(jnp.maximum(rate, slowest), 1)

    def _update(self, old: MirroredState, trial: Trial) -> tuple[MirroredState, Outcome]:
        n, pairs = len(old.mean), jnp.asarray(self._size(old) // 2 - 1, old.mean.dtype)
        twice, values, live = self._read(old, trial)
        old = replace(old, noise=old.noise.add(twice, values, 1 / _MEMORY))
        level, rate = jnp.minimum(old.noise.level, 1), self._rate(old)

        # A pair's difference is free of curvature, and its sum is free of slope.
        u = utilities(values, live)
        w = jnp.where(u > 0, u, (1 + level) / 2 * u)
        on_saddle = jnp.all(values[:, 0] == values[:, 1])  # such as a network of zeros
        differences = jnp.where(on_saddle, jnp.maximum(u[:, 0], 0), w[:, 0] - w[:, 1])
        gain, slope = steepness(values, old.sigma, old.slope, 1 / _MEMORY)
        differences *= gain if trial.shared else 1
        descent, moment, radius = self._sums(old, trial, differences, u[:, 0] + u[:, 1])

        # The mean, which never steps far beyond the samples
        step = rate * _MEAN_RATE / jnp.sqrt(2 * pairs) * descent
        step /= jnp.maximum(jnp.linalg.norm(step) / (_LONGEST_STEP * jnp.sqrt(1 + n / pairs)), 1)
        mean = old.mean + old.sigma * old.colour(step[None])[0]

        # The evolution path, and the shape
        c = 4 / (n + 4)  # as in CMA-ES
        path = (1 - c) * old.path + math.sqrt(c * (2 - c)) * descent
        power = old.power + c * (2 - c) * (dot(differences, differences) - old.power)
        unit_path = path * jnp.where(power > 0, power**-0.5, 0)
        length = dot(unit_path, unit_path) / n
        moment *= _SHAPE_RATE * jnp.sqrt(pairs)
        factor = old.reshaped(moment, unit_path, rate / ((n + 2.0) ** 2 + pairs))
        scale = jnp.sqrt(jnp.sum(factor**2) / n)

        # σ follows the path and the best samples' radius, and stays wide enough to show signal.
        change = _PATH_GAIN * c * (length - 1) + _RADIUS_GAIN * radius / jnp.sqrt(2 * pairs)
        change = jnp.exp(jnp.minimum(jnp.sqrt(rate) * change, 1))
        floor = (old.noise.level / level_at(self._signal_to_noise())) ** (1 / _MEMORY)
        change = jnp.maximum(change, jnp.minimum(floor, _WIDEST * old.sigma0 / scale / old.sigma))
        change = jnp.where(jnp.any(values < jnp.inf), change, 1 / _WIDENING)

        # The recommendation averages the means for as long as noise explains their spread.
        lag, noisy = old.lag + step, jnp.sign(old.noise.roughness) if trial.shared else level
        distance = jnp.maximum(2 * pairs * dot(lag, lag) / n, jnp.finfo(lag.dtype).tiny)
        age = (old.age + 1) * jnp.minimum(_JITTER * noisy / distance, 1) ** (1 / _MEMORY)
        kept = 1 - 1 / (1 + _WINDOW * (1 - rate) ** 2 * age)
        average = mean + kept * (old.average - mean)

        new = replace(old, mean=mean, sigma=scale * change * old.sigma, factor=factor / scale)
        new = replace(new, path=path, power=power, slope=slope)
        new = replace(new, average=average, lag=kept / change * lag, age=age)
        flat = (trial.tied & ~old.noise.seen) | (trial.tally.num_finite == 0)
        return new, Outcome(trial.mean_value, flat, widening=_WIDENING)

    def _read(self, search: MirroredState, trial: Trial) -> tuple[Array, Array, Array]:
        """The values of the first pair, those of the others, and which of these are no padding."""
        size = self._size(search)
        width = min(size, len(trial.values)) if isinstance(size, int) else len(trial.values)
        values = trial.values[: width // 2 * 2].reshape(-1, 2)
        return values[0], values[1:], 2 * np.arange(1, len(values), dtype=np.int32) < size

    def _sums(self, search: MirroredState, trial: Trial, differences: Array, sums: Array) -> Any:
        weights = [jnp.pad(w, (1, 0)) for w in (differences, sums)]  # The first pair has none.
        if trial.block is None and len(trial.values) == 2 * len(weights[0]):  # No row is padding.
            pairs = jnp.arange(len(weights[0]), dtype=jnp.int32)
            return self._pair_sums(search, trial, pairs, *weights)

        def of_block(rows: Array, _: Array) -> tuple[Array, Array, Array]:
            pairs = _pairs_of(rows)
            d, s = (w.at[pairs].get(mode="fill", fill_value=0) for w in weights)
            return self._pair_sums(search, trial, pairs, d, s)

        return trial.sum_over_rows(of_block)

    def _pair_sums(self, search: Any, trial: Trial, pairs: Array, d: Array, s: Array) -> Any:
        """Σ d·z, the moment of the directions by the pairs' sums s, and Σ s·‖z‖²/N."""
        z = trial.stored
        if z is None or len(z) != len(pairs):
            z = search.draw(trial.stream, pairs)
        squares = jnp.mean(z**2, axis=1)
        return dot(d, z), search.moment(s / squares, z), dot(s, squares)

    def _sample(self, search: MirroredState, stream: Stream, rows: Array) -> tuple[Array, None]:
        steps = _steps(search, search.draw(stream, rows // 2), rows // 2)
        return search.mean[None] + jnp.where(rows[:, None] % 2 == 0, steps, -steps), None

    def _sample_block(
        self, search: MirroredState, stream: Stream, rows: Array
    ) -> tuple[Array, Any]:
        """One draw serves both rows of a pair."""
        if len(rows) % 2:
            return self._sample(search, stream, rows)
        pairs = _pairs_of(rows)
        z = search.draw(stream, pairs)
        steps = jnp.array([1, -1], z.dtype)[None, :, None] * _steps(search, z, pairs)[:, None]
        return (search.mean[None, None] + steps).reshape(len(rows), -1), z

    def _key_groups(self, search: MirroredState, rows: Array) -> Array:
        """The first pair looks for noise with two keys. Then it measures what sharing leaves."""
        return jnp.where(rows < 2, jnp.where(search.noise.seen, 0, rows), 2)

    def _recommend(self, search: MirroredState) -> Array:
        return search.average


def _pairs_of(rows: Array) -> Array:
    """The numbers of the pairs in a block of consecutive rows that begins at an even one."""
    return rows[0] // 2 + jnp.arange((len(rows) + 1) // 2, dtype=jnp.int32)


def _steps(search: MirroredState, z: Array, pairs: Array) -> Array:
    return search.reach(pairs)[:, None] * search.colour(z)
