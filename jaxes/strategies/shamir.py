"""Shamir's method: gradient descent on one-point estimates taken far from the iterate."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.algorithm import Outcome
from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.strategies.base import Strategy
from jaxes.strategies.shamir_suffix_mean import SuffixMean
from jaxes.utils.checks import check_positive
from jaxes.utils.pytree import frozen, select


@frozen
class ShamirState:
    mean: Array  # the iterate w
    sigma: Array  # ε, the distance from w to a sample
    centre: Array  # of the ball that holds w
    last_iterate: Array  # the latest whose sample did not fail
    last_value: Array
    failed: Array  # whether the latest sample did
    iterates: SuffixMean


@frozen
class Shamir(Strategy[ShamirState]):
    """Slope −1 on strongly convex quadratics, without ranking or adaptation.

    It needs the curvature, and uses raw values: an offset in f acts as noise. Away from quadratics
    its fixed sampling distance, ε = sigma0, biases the answer. Use float64 beyond 10⁶ evaluations.

    Attributes:
        strong_convexity: λ, a lower bound on the Hessian's eigenvalues; 2 for ‖x − x*‖².
        radius: B. The optimum must lie this near to x0. Defaults to 3·sigma0·√N.

    Where sigma0 differs between coordinates, both options refer to the space in which each
    coordinate is stretched to the largest sigma0.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> problem = jaxes.problems.sphere(2, shift=0.5)
        >>> result = jaxes.minimize(problem, jnp.zeros(2), jaxes.Shamir(), max_evals=2000)
        >>> bool(jnp.allclose(result.x, 0.5, atol=0.1))
        True

    Shamir (2013), Algorithm 1. Deviations: the ball is centred on x0, the mean of the last half is
    kept in blocks, a value that repeats the last one exactly is skipped, and a failed evaluation
    counts as twice as bad as the last value. Further failures take back half of the last step each.
    """

    strong_convexity: float = 2.0
    radius: float | None = None

    def _check(self, n: int) -> None:
        check_positive("strong_convexity", self.strong_convexity)
        check_positive("radius", self.radius)

    def _fixed_size(self, n: int) -> int:
        return 1

    def _start(self, mean: Array, sigma: Array) -> ShamirState:
        return ShamirState(
            mean,
            sigma,
            mean,
            mean,
            jnp.full_like(sigma, jnp.inf),
            jnp.array(False),
            SuffixMean.empty(mean),
        )

    def _recommend(self, search: ShamirState) -> Array:
        return search.iterates.mean

    def _sample(self, search: ShamirState, stream: Stream, rows: Array) -> tuple[Array, Array]:
        signs = jnp.sign(stream.normal(rows, len(search.mean), search.mean.dtype))
        return search.mean[None] + search.sigma / math.sqrt(len(search.mean)) * signs, signs

    def _update(self, search: ShamirState, trial: Trial) -> tuple[ShamirState, Outcome]:
        signs, value, root_n = trial.first_draws(1)[0], trial.values[0], math.sqrt(len(search.mean))
        failed, last = value == jnp.inf, search.last_value
        iterates = search.iterates.add(search.mean)
        gradient = root_n * jnp.where(failed, last + abs(last), value) / search.sigma * signs
        offset = (
            search.mean
            - search.centre
            - gradient / (self.strong_convexity * iterates.length.astype(value.dtype))
        )
        radius = 3 * root_n * search.sigma if self.radius is None else self.radius
        # Scaling by the peak keeps the length finite after a huge value.
        peak = jnp.maximum(jnp.max(abs(offset)), jnp.finfo(value.dtype).tiny)
        offset *= jnp.minimum(1, radius / peak / jnp.linalg.norm(offset / peak))
        stepped = replace(search, mean=search.centre + offset, iterates=iterates)
        stepped = select(
            failed, stepped, replace(stepped, last_iterate=search.mean, last_value=value)
        )
        retreated = replace(search, mean=(search.mean + search.last_iterate) / 2)
        new = select(failed & (search.failed | (last == jnp.inf)), retreated, stepped)
        return replace(new, failed=failed), Outcome(value, value == last)
