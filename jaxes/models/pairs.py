"""What the values of mirrored pairs m ± δ say, read through ranks so that no outlier counts more.

A pair's difference is free of curvature, and its sum is free of slope. `values` has a row of two
for each pair, with +inf for a failed evaluation.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxes.core.pytree import Scalar, frozen
from jaxes.core.selection import ranks
from jaxes.models.robust import deviation

GROUP = 4  # pairs that share a key: enough to compare sums, and few enough to average over keys
WIDENING = 1.5  # of σ, for each generation of ties on a plateau
_MEMORY = 20  # generations
_PUSH = 0.1  # the change of log σ in a generation, for each e-fold by which the blur is off
_WIDEST = 1.4  # in units of sigma0
_TIE = 0.5
# Rare outliers spare most values, and width is no cure for them. So a comparison that the noise
# loses by this factor counts for this many more, unless it wins by as much as often.
_NEGLIGIBLE, _SPARED = 0.02, 2.0
_ULPS = 8  # a gap of this many is taken for rounding


def midranks(values: Array) -> Array:
    """Places that are centred on 0, and equal for equal values."""
    return (ranks(values) - ranks(-values)).astype(values.dtype) / 2


def unit(weights: Array) -> Array:
    """At length 1, weights that are pure chance sum standard normals to a standard normal."""
    length = jnp.linalg.norm(weights)
    return weights / jnp.where(length > 0, length, 1)


def slope_weights(values: Array) -> Array:
    """Signed ranks of the differences, positive where m + δ is the better.

    A failure may be a wall or mere chance, so its pair gets the middle rank.
    """
    plus, minus = values.T
    whole = jnp.maximum(plus, minus) < jnp.inf
    signs = (plus < minus).astype(values.dtype) - (minus < plus).astype(values.dtype)
    size = midranks(jnp.where(whole, abs(plus / 2 - minus / 2), jnp.inf))
    count = jnp.sum(whole, dtype=values.dtype)
    return unit(signs * jnp.where(whole, size + (len(values) + 1) / 2, (count + 1) / 2))


def width_weights(values: Array, shared: bool) -> Array:
    """Ranks of the sums, positive for the low ones. `shared` keys are compared within a group."""
    sums = jnp.sum(values / 2, axis=1)
    if not shared:
        return unit(-midranks(sums))
    groups = jnp.pad(sums, (0, -len(sums) % GROUP), constant_values=jnp.nan).reshape(-1, GROUP, 1)
    others = groups.swapaxes(1, 2)
    wins = (groups < others).astype(sums.dtype) - (groups > others).astype(sums.dtype)
    return unit(jnp.sum(wins, axis=2).ravel()[: len(sums)])


def path_rate(n: int, pairs: int) -> float:
    """At which the path of the directions forgets: CMA-ES's c_σ."""
    return min((pairs + 2) / (n + pairs + 5), 0.5)


def widest(sigma0: Array, shared: bool) -> Array:
    """To which noise may widen σ. Beyond the user's scale a bounded objective is a plateau.

    What noise shared keys leave grows with the width, which then buys no signal.
    """
    return sigma0 if shared else _WIDEST * sigma0


@frozen
class Blur:
    """How much noise blurs comparisons, from one quantity a generation that is measured twice.

    The gap between the two is pure noise. It is set against the gaps between like quantities at
    different points, which hold as much noise, and the signal too. Only their order counts.
    """

    above: Array  # the smoothed share of those gaps that the noise exceeded
    below: Array  # and that it fell short of; under noise a tie counts for both
    roughness: Array  # the smoothed |noise|^¼; once above 0, a trace of it stays
    count: Array

    @staticmethod
    def unknown(dtype: jnp.dtype) -> "Blur":
        zero = jnp.zeros((), dtype)
        return Blur(zero, zero, zero, zero)

    @property
    def seen(self) -> Array:
        return self.roughness > 0

    @property
    def level(self) -> Array:
        """0 without noise, and about 1 if there is nothing else."""
        total = self.above + jnp.maximum(self.below, self.above / 2)
        return jnp.where(self.above > 0, 2 * self.above / total, 0)

    @property
    def gap(self) -> Array:
        """The deviation of the gap between the two measurements, if it is normal."""
        return deviation(self.roughness)

    def width_for(self, signal_to_noise: Scalar, sigma: Array) -> Array:
        """A step from `sigma` towards the width that gives this ratio."""
        return sigma * (self.level / level_at(signal_to_noise)) ** _PUSH

    def add(self, twice: Array, gaps: Array) -> "Blur":
        noise, rounding = abs(twice[0] - twice[1]), _ULPS * jnp.finfo(twice.dtype).eps
        usable = jnp.isfinite(noise)
        noise = jnp.where(noise > rounding * abs(twice[0]), noise, 0)
        count = jnp.minimum(self.count + usable.astype(noise.dtype), _MEMORY)

        trace = jnp.where(self.seen, jnp.finfo(noise.dtype).tiny ** 0.5, jnp.zeros_like(noise))
        spared = ((noise > 0) & (noise < _NEGLIGIBLE * gaps) & (gaps < jnp.inf)).astype(noise.dtype)
        spared -= ((gaps > 0) & (gaps < _NEGLIGIBLE * noise)).astype(noise.dtype)
        ties = _TIE * (self.seen & (noise == gaps)).astype(noise.dtype)

        def smooth(old: Array, new: Array) -> Array:
            return jnp.where(usable, old + (jnp.mean(new, dtype=old.dtype) - old) / count, old)

        return Blur(
            above=smooth(self.above, (noise > gaps) + ties),
            below=smooth(self.below, ((noise < gaps) & (gaps < jnp.inf)) + ties + _SPARED * spared),
            roughness=jnp.maximum(smooth(self.roughness, noise**0.25), trace),
            count=count,
        )


def level_at(signal_to_noise: Scalar) -> Array:
    """The level of a `Blur` if signal and noise are normal."""
    return 4 / math.pi * jnp.arctan(1 / jnp.sqrt(1 + signal_to_noise**2))
