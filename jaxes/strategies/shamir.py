"""Shamir's method, a gradient descent that estimates each gradient from one distant sample."""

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
    """The search of `Shamir`.

    Attributes:
        mean: The iterate w.
        sigma: The distance ε from w to a sample. The update never changes it.
        centre: The centre of the ball to which w is confined.
        last_iterate: The latest iterate whose sample did not fail.
        last_value: The loss of that sample, or +inf until there is one.
        failed: Whether the latest sample failed.
        iterates: The running mean of the last half of the iterates, which is the recommendation.
    """

    mean: Array
    sigma: Array
    centre: Array
    last_iterate: Array
    last_value: Array
    failed: Array
    iterates: SuffixMean


@frozen
class Shamir(Strategy[ShamirState]):
    """Shamir's one-point gradient descent, for strongly convex quadratics under noise.

    On such a function the regret falls as 1/evaluations, without any ranking or adaptation. The
    method must be told the curvature. It uses raw values, so an offset in f acts as noise. On other
    functions its fixed sampling distance, ε = sigma0, biases the answer. Use float64 beyond 10⁶
    evaluations.

    Attributes:
        strong_convexity: A lower bound λ on the eigenvalues of the Hessian. It is 2 for ‖x − x*‖².
        radius: The radius B of a ball around x0 that must contain the optimum. Defaults to
            3·sigma0·√N.

    Where sigma0 differs between coordinates, both options refer to the space in which each
    coordinate is stretched to the largest sigma0.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> problem = jaxes.problems.sphere(2, shift=0.5)
        >>> result = jaxes.minimize(problem, jnp.zeros(2), jaxes.Shamir(), max_evals=2000)
        >>> bool(jnp.allclose(result.x, 0.5, atol=0.1))
        True

    This is Algorithm 1 of Shamir (2013), with these deviations:

    - The ball is centred on x0.
    - The mean of the last half of the iterates is approximated from sums over segments.
    - A value that exactly repeats the last one is skipped.
    - A failed evaluation counts as twice as bad as the last value. Each further failure in a row
      takes back half of what remains of the last step.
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
            mean=mean,
            sigma=sigma,
            centre=mean,
            last_iterate=mean,
            last_value=jnp.full_like(sigma, jnp.inf),
            failed=jnp.array(False),
            iterates=SuffixMean.empty(mean),
        )

    def _recommend(self, search: ShamirState) -> Array:
        return search.iterates.mean

    def _sample(self, search: ShamirState, stream: Stream, rows: Array) -> tuple[Array, Array]:
        """Return the point w + (ε/√N)·r, and the vector r of random signs."""
        signs = jnp.sign(stream.normal(rows, len(search.mean), search.mean.dtype))
        return search.mean[None] + search.sigma / math.sqrt(len(search.mean)) * signs, signs

    def _update(self, search: ShamirState, trial: Trial) -> tuple[ShamirState, Outcome]:
        signs = trial.first_draws(1)[0]
        value = trial.values[0]
        root_n = math.sqrt(len(search.mean))
        failed = value == jnp.inf
        last_value = search.last_value
        iterates = search.iterates.add(search.mean)

        # Step t goes against the estimated gradient, with the learning rate 1/(λt).
        used_value = jnp.where(failed, last_value + abs(last_value), value)
        gradient = root_n * used_value / search.sigma * signs
        t = iterates.length.astype(value.dtype)
        offset = search.mean - search.centre - gradient / (self.strong_convexity * t)

        # The new iterate is projected onto the ball. Dividing the offset by its largest coordinate
        # keeps its norm finite after a huge value.
        radius = 3 * root_n * search.sigma if self.radius is None else self.radius
        peak = jnp.maximum(jnp.max(abs(offset)), jnp.finfo(value.dtype).tiny)
        offset *= jnp.minimum(1, radius / peak / jnp.linalg.norm(offset / peak))
        stepped = replace(search, mean=search.centre + offset, iterates=iterates)
        stepped = select(
            failed, stepped, replace(stepped, last_iterate=search.mean, last_value=value)
        )

        # After a second failure in a row, or one before any success, the iterate takes no step. It
        # goes halfway back to the last iterate whose sample succeeded.
        retreated = replace(search, mean=(search.mean + search.last_iterate) / 2)
        new = select(failed & (search.failed | (last_value == jnp.inf)), retreated, stepped)
        return replace(new, failed=failed), Outcome(value, flat=value == last_value)
