"""A Gaussian process whose prior is a Taylor series around a centre.

The prior is a sum of independent terms. In the order in which the arrays hold them, they are:

- the *bowl*, a multiple of the squared distance, with which a round function needs few points;
- the orders 1 to 4, which are general polynomials of those degrees, and are fitted;
- the *tail*, an error that grows as the fifth order, and stands for all higher orders;
- the *roughness*, an error that grows as the second order, for what no polynomial explains;
- the noise.

The two errors grow with the distance, so far points count for less. Each point is scaled by its own
prior standard deviation, so one model can hold points whose distances span many powers of ten.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot, solve_lower
from jaxes.strategies.common.gaussian_process import factorise

# These are prior standard deviations at distance 1, where that of the second order is 1.
_SLOPE = 300.0  # That of the first order.
_BOWL = 100.0  # That of the bowl.
# In float32 neither exceeds this. The kernel holds their squares, whose rounding errors would
# otherwise drown the second order.
_MOST_IN_SINGLE = 10.0
# In the bowl and the orders 1 to 4, two points correlate as these powers of their cosine.
_POWERS = (0, 1, 2, 3, 4)
# Each row weighs the evidence of the orders 2 to 4, the tail and the roughness for one purpose.
_KINDS = (
    (1, 1, 1, 1, 1),  # for all terms together
    (1, 0, 0, 0, 0),  # for `log_quadratic`
    (0, 1, 2, 3, 0),  # for `log_length`
    (0, 0, 0, 1, 0),  # for `log_tail`
    (0, 0, 0, 0, 1),  # for `log_roughness`
)
_FOLLOWING = 0.3  # The degrees of freedom with which `log_quadratic` follows all terms together.
# Under noise, one fit raises `log_quadratic` by at most this, or outliers would hide each other.
_MOST_NOISY_RISE = 1.0
_MOST_CHANGE = 1.5  # The evidence of one fit changes the other three logarithms by at most this.
_SHORTEST = -1.0  # The lower bound on `log_length`.
_LEAST_TAIL = -6.0  # The lower bound on `log_tail`.
_ROUGHEST = 4.0  # The upper bound on `log_roughness`.
# Under noise, the estimate of a term that is absent would stay just below the size at which it
# shows. So the higher orders and the roughness then fade a little in each fit.
_FADING_ORDERS = 0.01  # `log_length` rises by this.
_FADING_ROUGHNESS = 0.06  # `log_roughness` falls by this.
_FAINTEST = 0.01  # Both stop fading when their terms have fallen to this share of the noise.


class Amplitudes(NamedTuple):
    """The hyperparameters, which say how large each term is at distance 1. All are logarithms.

    Attributes:
        log_quadratic: The size of the second order, in the units of the values.
        log_length: The distance at which each higher order matters as much as the one below it.
        log_tail: The size of the tail, relative to what that length gives a fifth order.
        log_roughness: The size of the roughness, relative to the second order.
    """

    log_quadratic: Array
    log_length: Array
    log_tail: Array
    log_roughness: Array

    @staticmethod
    def initial(log_unit: Array) -> "Amplitudes":
        """Return the first hyperparameters, for values whose usual excess has this logarithm."""
        return Amplitudes(
            log_quadratic=log_unit - 2,
            log_length=jnp.full_like(log_unit, 2),
            log_tail=jnp.full_like(log_unit, 0),
            log_roughness=jnp.full_like(log_unit, -4),
        )

    def rescaled(self, log_factor: Array) -> "Amplitudes":
        """Return the hyperparameters after the unit of distance has grown by exp(`log_factor`)."""
        return self._replace(
            log_quadratic=self.log_quadratic + 2 * log_factor,
            log_length=self.log_length - log_factor,
        )


class Quadratic(NamedTuple):
    """The model's gradient and Hessian at the centre, which are all that a step uses.

    The higher orders are fitted only to keep far points from distorting these two.
    """

    gradient: Array
    hessian: Array


def _leading_priors(dtype: jnp.dtype) -> tuple[float, float]:
    """Return the prior standard deviations of the first order and of the bowl."""
    most = _MOST_IN_SINGLE if dtype == jnp.float32 else math.inf
    return min(_SLOPE, most), min(_BOWL, most)


class Offsets(NamedTuple):
    """The vectors from the centre to each point, in polar form.

    Attributes:
        log_distance: The logarithm of each length, which is −inf at the centre.
        directions: The unit vectors.
    """

    log_distance: Array
    directions: Array

    @staticmethod
    def of(offsets: Array) -> "Offsets":
        """Return the polar form of the rows of `offsets`, even if their squares would overflow."""
        largest = jnp.max(abs(offsets), axis=1)
        has_direction = (largest > 0) & (largest < jnp.inf)
        scaled = jnp.where(has_direction[:, None], offsets / largest[:, None], 1)
        lengths = jnp.linalg.norm(scaled, axis=1)
        return Offsets(jnp.log(largest) + jnp.log(lengths), scaled / lengths[:, None])

    def log_unit(self, excess: Array, power: int = 0) -> Array:
        """Return the logarithm of the usual size of `excess` near the centre, ignoring zeros.

        Beyond distance 1 a point counts less, and its excess is taken to grow as this `power` of
        the distance.
        """
        usable = (excess != 0) & jnp.isfinite(excess) & jnp.isfinite(self.log_distance)
        beyond = jnp.maximum(self.log_distance, 0)
        weights = jax.nn.softmax(jnp.where(usable, -2 * beyond, -jnp.inf))
        return jnp.sum(jnp.where(usable, weights * (jnp.log(abs(excess)) - power * beyond), 0))


class Process(NamedTuple):
    """The Gaussian process for a set of points, factorised and ready for their values.

    The methods take each value as its excess over the centre's, in units of the second order.

    Attributes:
        directions: The unit vector from the centre to each point.
        twins: A matrix that marks the pairs of rows with the same point. Such rows differ by noise
            alone, and not by roughness. Without noise, only the diagonal is marked.
        shares: For each term and each point, the term's standard deviation over that of all terms.
        scales: For each point, 1 over the standard deviation of all terms.
        whitening: The matrix that gives the standardised error of each scaled value, as predicted
            from the values before it.
        levelling: The weights of the values in an estimate of the centre's own true excess. Noise
            leaves that unknown. Without noise the weights are 0.
    """

    directions: Array
    twins: Array
    shares: Array
    scales: Array
    whitening: Array
    levelling: Array

    @staticmethod
    def of(amplitudes: Amplitudes, offsets: Offsets, known: Array, log_noise: Array) -> "Process":
        """Build the kernel matrix and factorise it.

        Args:
            amplitudes: The hyperparameters.
            offsets: The points.
            known: Which points have a value. The others are ignored.
            log_noise: The logarithm of each value's standard deviation, in units of the second
                order. It is −inf if there is no noise.
        """
        dtype = log_noise.dtype
        log_r = jnp.where(known, offsets.log_distance, 0)
        per_order = log_r - amplitudes.log_length
        slope, bowl = _leading_priors(dtype)
        log_terms = jnp.stack(
            [
                math.log(bowl) + 2 * log_r,
                math.log(slope) + log_r,
                2 * log_r,
                2 * log_r + per_order,
                2 * log_r + 2 * per_order,
                2 * log_r + 3 * per_order + amplitudes.log_tail,
                2 * log_r + amplitudes.log_roughness,
                log_noise,
            ]
        )
        log_deviation = jax.nn.logsumexp(2 * log_terms, axis=0) / 2
        shares = jnp.where(known[None], jnp.exp(log_terms - log_deviation[None]), 0)
        scales = jnp.where(known, jnp.exp(-log_deviation), 0)

        # Two points at exactly the same distance are taken to be the same point.
        eye = jnp.eye(len(log_r), dtype=dtype)
        noisy = jnp.any(log_noise > -jnp.inf)
        twins = jnp.where(noisy, (log_r[:, None] == log_r[None]) & known[None], eye > 0)
        matrix = jnp.where(eye > 0, 1, sum(_correlations(offsets.directions, shares, twins)))
        whitening = solve_lower(factorise(matrix, 8 * jnp.finfo(dtype).eps)[0], eye)

        # Under noise, generalised least squares estimates a constant term and takes it out.
        largest = jnp.max(scales)
        constant = jnp.where(noisy, dot(whitening, scales / largest), 0)
        levelling = jnp.nan_to_num(dot(constant, whitening) / jnp.sum(constant**2))
        whitening -= constant[:, None] * levelling[None]
        levelling = levelling * scales / largest
        return Process(offsets.directions, twins, shares, scales, whitening, levelling)

    def errors(self, columns: Array) -> Array:
        """Return the standardised errors of prediction, for each column of values."""
        return dot(self.whitening, self.scales[:, None] * columns)

    def weights(self, columns: Array) -> Array:
        """Return the weight of each point in the posterior mean, for each column of values."""
        return dot(self.whitening.T, self.errors(columns))

    @property
    def precisions(self) -> Array:
        """The inverse variance of each scaled value, given all the others."""
        return jnp.sum(self.whitening**2, axis=0)

    def gradients(self, weights: Array) -> Array:
        """Return the gradients at the centre, with a row for each column of `weights`."""
        slope = _leading_priors(weights.dtype)[0]
        return slope * dot(weights.T * self.shares[1][None], self.directions)

    def quadratic(self, weights: Array) -> Quadratic:
        """Return the gradient and the Hessian at the centre, for one vector of weights."""
        bowl = _leading_priors(weights.dtype)[1] * dot(self.shares[0], weights)
        hessian = dot(self.directions.T * (self.shares[2] * weights)[None], self.directions)
        hessian += bowl * jnp.eye(len(hessian), dtype=weights.dtype)
        return Quadratic(self.gradients(weights[:, None])[0], 2 * hessian)

    def evidence(self, weights: Array) -> tuple[Array, Array]:
        """Compare the posterior with the prior, for the orders 2 to 4, the tail and the roughness.

        Returns:
            The squared size of each term in the posterior mean, and what the prior expects of that
            number, which is the term's degrees of freedom.
        """
        precision = dot(self.whitening.T, self.whitening)
        parts = _correlations(self.directions, self.shares, self.twins)[2:]
        observed = jnp.stack([dot(weights, dot(part, weights)) for part in parts])
        expected = jnp.stack([jnp.sum(part * precision) for part in parts])
        return jnp.maximum(observed, 0), jnp.maximum(expected, 0)


def _correlations(directions: Array, shares: Array, twins: Array) -> list[Array]:
    """Return each term's part of the scaled kernel matrix, for all terms but the noise."""
    cosines = dot(directions, directions.T)
    kernels = [cosines**k for k in _POWERS] + [twins, twins]
    return [shares[k][:, None] * shares[k][None] * kernel for k, kernel in enumerate(kernels)]


def adapted(
    old: Amplitudes, observed: Array, expected: Array, rate: Array, log_noise: Array, least: Array
) -> Amplitudes:
    """Take one step of MacKay's iteration towards the hyperparameters of greatest likelihood.

    A term grows if it is larger in the posterior than the prior expects, and shrinks otherwise.

    Args:
        old: The hyperparameters of the fit.
        observed: The first result of `Process.evidence`.
        expected: Its second result.
        rate: The learning rate of all hyperparameters but `log_quadratic`, from 0 to 1.
        log_noise: The logarithm of the noise's standard deviation at the centre, or −inf.
        least: Under noise, `log_quadratic` stays above this or rises towards it.
    """
    dtype = observed.dtype
    noisy = log_noise > -jnp.inf
    observed, expected = (dot(jnp.array(_KINDS, dtype), sums) for sums in (observed, expected))

    # The second order follows its own evidence, and a little that of all terms together.
    ratio = (observed[1] + _FOLLOWING * observed[0] / expected[0]) / (expected[1] + _FOLLOWING)
    change = jnp.nan_to_num(jnp.log(ratio) / 2, posinf=0, neginf=0)
    noisy_change = jnp.minimum(jnp.maximum(change, least - old.log_quadratic), _MOST_NOISY_RISE)
    change = jnp.where(noisy, noisy_change, change)

    def limited(change: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(change), -_MOST_CHANGE, _MOST_CHANGE)

    # The other hyperparameters are relative to the second order, so its change is taken out.
    order_change, tail_change, rough_change = jnp.log(observed[2:] / expected[2:]) / 2 - change
    order_change = limited(order_change / 2)
    fading = jnp.where(noisy, jnp.sqrt(rate), 0)
    length = old.log_length - rate * (order_change - fading * _FADING_ORDERS)
    tail = old.log_tail + rate * limited(tail_change - 3 * order_change)
    roughness = old.log_roughness + rate * (limited(rough_change) - fading * _FADING_ROUGHNESS)
    quadratic = old.log_quadratic + change

    # No term falls so far that it is lost in rounding, or lies far below the noise.
    digits = -math.log(jnp.finfo(dtype).eps)
    faintest = math.log(_FAINTEST) + log_noise - quadratic
    return Amplitudes(
        log_quadratic=quadratic,
        log_length=jnp.clip(length, _SHORTEST, jnp.clip(-faintest, 2, digits)),
        log_tail=jnp.clip(tail, _LEAST_TAIL, 0),
        log_roughness=jnp.clip(roughness, jnp.clip(faintest, -digits / 2, 0), _ROUGHEST),
    )
