"""An ES of mirrored pairs with a step size for each coordinate, at a cost linear in N."""

import math
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxes.core.checks import check_size
from jaxes.core.linalg import dot
from jaxes.core.pytree import frozen, static
from jaxes.core.random import Stream
from jaxes.core.state import Outcome
from jaxes.core.trial import Trial
from jaxes.layers.integers import Stretchable
from jaxes.layers.moving import Remembering
from jaxes.models.pairs import (
    GROUP,
    WIDENING,
    Blur,
    level_at,
    path_rate,
    slope_weights,
    unit,
    widest,
    width_weights,
)
from jaxes.models.robust import without_penalties
from jaxes.strategies.base import Strategy

_SIGNAL_TO_NOISE = 3.0  # that σ keeps
_STEADY_DIMENSION = 100  # below it, chance moves the adaptation enough that noise must slow it
_AVERAGED_SHARE = 1 / 6  # of the generations under noise, that the recommendation spans
_NEIGHBOURS, _POOLING = 32, 2.0  # coordinates whose scales also learn together, and how fast
# Under noise the steps that gain most at once stop short, so longer ones are favoured: by this
# much, and up to this many sigma0.
_DARING, _DARED = 0.3, 2.0


@frozen
class DiagonalESState(Stretchable, Remembering):
    mean: Array
    sigma: Array  # the width of the samples
    scales: Array  # D, each coordinate's share of it; their geometric mean is 1
    stride: Array  # the mean's step, as a share of the longest that this width allows
    path: Array
    sigma0: Array
    blur: Blur
    average: Array  # of the recent means
    age: Array  # the generations since the noise set in
    generation: Array
    covariance, has_scales = None, True

    @property
    def spread(self) -> Array:
        return self.scales

    def stretched(self, factors: Array) -> Self:
        return replace(self, scales=factors * self.scales)

    def rescaled(self, factor: Array) -> Self:
        return replace(self, sigma=factor * self.sigma, sigma0=factor * self.sigma0)


@frozen
class DiagonalES(Strategy[DiagonalESState]):
    """For networks and other problems of many dimensions, with noise or without.

    Time and memory are linear in N. It learns the scale of each coordinate, but no correlations.
    Give it a `sigma0` near the size of the initial weights. docs/networks.md explains it.

    Attributes:
        population_size: λ, an even number of at least 6. Its last pair repeats the first, to
            measure the noise. Defaults to 2 + 8·⌈1 + ¾·ln N⌉.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> fn = lambda x: jnp.sum(jnp.geomspace(1, 1e6, 20) * x**2)
        >>> result = jaxes.minimize(fn, jnp.ones(20), jaxes.DiagonalES(), max_evals=20_000)
        >>> bool(result.best_value < 1e-8)
        True

    The mean follows the pairs' differences as in PGPE (Sehnke et al. 2010), and the scales follow
    their sums at the rate of SNES (Schaul et al. 2011). The path is that of CMA-ES.
    """

    population_size: int | None = static(None)

    def _check(self, n: int) -> None:
        check_size("population_size", self.population_size, 6)
        if self._fixed_size(n) % 2:
            raise ValueError(
                f"population_size must be even, since DiagonalES samples pairs, but is "
                f"{self.population_size}."
            )

    def _fixed_size(self, n: int) -> int:
        return self.population_size or 2 + 2 * GROUP * math.ceil((4 + 3 * math.log(n)) / GROUP)

    def _num_pairs(self, search: DiagonalESState) -> int:
        """Without the repeated one."""
        return self._fixed_size(len(search.mean)) // 2 - 1

    def _start(self, mean: Array, sigma: Array) -> DiagonalESState:
        zero = jnp.zeros_like(sigma)
        return DiagonalESState(
            mean=mean,
            sigma=sigma,
            scales=jnp.ones_like(mean),
            stride=zero + 1,
            path=jnp.zeros_like(mean),
            sigma0=sigma,
            blur=Blur.unknown(mean.dtype),
            average=mean,
            age=zero,
            generation=zero,
        )

    def _recommend(self, search: DiagonalESState) -> Array:
        return search.average

    def _diagnostics(self, search: DiagonalESState) -> dict[str, Array]:
        return super()._diagnostics(search) | {
            "noise": search.blur.gap / 2,
            "stride": search.stride,
        }

    def _key_groups(self, search: DiagonalESState, rows: Array) -> Array:
        return jnp.where(rows < 2 * self._num_pairs(search), rows // (2 * GROUP), rows // 2)

    def _draw(self, search: DiagonalESState, stream: Stream, pairs: Array) -> Array:
        return stream.normal(pairs % self._num_pairs(search), len(search.mean), search.mean.dtype)

    def _sample(self, search: DiagonalESState, stream: Stream, rows: Array) -> tuple[Array, None]:
        z = self._draw(search, stream, rows // 2)
        z = jnp.where(rows[:, None] % 2 == 0, z, -z)
        return search.mean[None] + (search.sigma * search.scales)[None] * z, None

    def _sample_block(
        self, search: DiagonalESState, stream: Stream, rows: Array
    ) -> tuple[Array, Array | None]:
        """One draw serves both rows of a pair."""
        if len(rows) % 2:
            return self._sample(search, stream, rows)
        z = self._draw(search, stream, rows[::2] // 2)
        signs = jnp.array([1, -1], z.dtype)[None, :, None]
        steps = signs * ((search.sigma * search.scales)[None] * z)[:, None]
        return (search.mean[None, None] + steps).reshape(len(rows), -1), z

    def _moments(self, search: DiagonalESState, trial: Trial, weights: Array) -> tuple:
        """Σ w₀·z and Σ w₁·z² over the pairs. A streamed round draws them again, block by block."""

        def sums(rows: Array, _: Array) -> tuple[Array, Array]:
            pairs = rows[::2] // 2
            z = self._draw(search, trial.stream, pairs) if trial.stored is None else trial.stored
            w = weights.at[:, pairs].get(mode="fill", fill_value=0)
            return dot(w[0], z), dot(w[1], z * z)

        return trial.sum_over_rows(sums)

    def _update(self, search: DiagonalESState, trial: Trial) -> tuple[DiagonalESState, Outcome]:
        n, pairs, generation = len(search.mean), self._num_pairs(search), search.generation + 1
        values = without_penalties(trial.values[: 2 * pairs + 2]).reshape(-1, 2)
        values, blur = values[:-1], _blurred(search.blur, values)
        weights = _weights(values, trial.shared, generation == 1)
        descent, widening = self._moments(search, trial, weights)
        noisy = jnp.minimum(blur.level / level_at(_SIGNAL_TO_NOISE), 1).astype(descent.dtype)
        pace = 1 - noisy * max(0, 1 - n / _STEADY_DIMENSION)

        # The mean, and under noise its average
        step = search.stride * search.sigma
        mean = search.mean + step / math.sqrt(pairs) * search.scales * descent
        age = jnp.where(noisy > 1 / 2, search.age + 1, 0)
        average = mean + (search.average - mean) * (1 - 1 / (1 + _AVERAGED_SHARE * age))

        # The scales
        rate = (3 + math.log(n)) / (10 * math.sqrt(n * pairs))
        scales = search.scales * jnp.exp(pace * rate * _pooled(widening))

        # The step grows while successive ones point the same way.
        c = path_rate(n, pairs)
        path = (1 - c) * search.path + math.sqrt(c * (2 - c)) * unit(descent)
        excess = jnp.sum(path**2) - (1 - (1 - c) ** (2 * generation))
        if n >= _STEADY_DIMENSION:
            excess += jnp.where(
                step < _DARED * search.sigma0, _DARING * noisy * min(1, pairs / n), 0
            )
        step *= jnp.exp(jnp.minimum(pace * c * excess, 1))

        # The width follows the step down only as far as the values stand out from the noise.
        floor = blur.width_for(jnp.asarray(_SIGNAL_TO_NOISE, step.dtype), search.sigma)
        sigma = jnp.maximum(step, jnp.minimum(floor, widest(search.sigma0, trial.shared)))
        stride = jnp.maximum(step / sigma, noisy / jnp.sqrt(1 + age))

        new = DiagonalESState(
            mean, sigma, scales, stride, path, search.sigma0, blur, average, age, generation
        )
        flat = (trial.tied & ~blur.seen) | (trial.tally.num_finite == 0)
        return new, Outcome(trial.mean_value, flat, widening=WIDENING)


def _weights(values: Array, shared: bool, first: Array) -> Array:
    """For the mean, and for the scales.

    A network of zeros is a saddle at which every pair ties, so the first step takes the best pairs.
    """
    slopes, widths = slope_weights(values), width_weights(values, shared)
    on_saddle = first & jnp.all(slopes == 0)
    return jnp.stack([jnp.where(on_saddle, unit(jnp.maximum(widths, 0)), slopes), widths])


def _blurred(blur: Blur, values: Array) -> Blur:
    """The last pair repeats the first. Neighbouring pairs share a key if any do."""
    differences, even = values[:, 0] - values[:, 1], (len(values) - 1) // 2 * 2
    apart = values[:even:2] - values[1:even:2]
    gaps = abs(jnp.concatenate([apart[:, 0] - apart[:, 1], apart[:, 0] + apart[:, 1]]))
    return blur.add(jnp.stack([differences[0], differences[-1]]), gaps)


def _pooled(evidence: Array) -> Array:
    """Each coordinate's evidence and that of its neighbours, without their common part.

    One coordinate of thousands shows little, and a layer's weights lie side by side.
    """
    n, evidence = len(evidence), evidence - jnp.mean(evidence)
    blocks = jnp.pad(evidence, (0, -n % _NEIGHBOURS)).reshape(-1, _NEIGHBOURS)
    blocks += _POOLING / math.sqrt(_NEIGHBOURS) * jnp.sum(blocks, axis=1, keepdims=True)
    evidence = blocks.ravel()[:n]
    return evidence - jnp.mean(evidence)
