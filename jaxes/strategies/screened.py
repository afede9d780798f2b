"""The base class of the (1+1)-ESs that screen their offspring with a surrogate model.

To *screen* is to draw candidates until a Gaussian process predicts that one is good enough. That
candidate *passes*, and becomes the offspring that the objective evaluates. The others are
*rejected*. Algorithms 2 and 5 of Kayhani (2018) both have this form.
"""

import abc
import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.algorithm import Outcome
from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.space.space import Space
from jaxes.strategies.base import Strategy
from jaxes.strategies.common.archive import Archive
from jaxes.strategies.common.gaussian_process import KERNELS, GaussianProcess, likeliest_length
from jaxes.strategies.one_plus_one import OnePlusOneState
from jaxes.utils.batching import run_by_run, when
from jaxes.utils.checks import (
    check_archive_fits,
    check_choice,
    check_count,
    check_positive,
    check_size,
)
from jaxes.utils.pytree import Scalar, frozen, select
from jaxes.wrappers.warm_start import TakesWarmStart

# The model predicts this many candidates at a time. On a CPU, XLA hands wider matrix products to a
# slower library call.
_BLOCK = 32


@frozen
class ScreenedState(OnePlusOneState):
    """The search of a screened (1+1)-ES, which adds an archive and counts to that of `OnePlusOne`.

    Attributes:
        archive: The recent evaluations, to which the model is fitted.
        num_model_evals: The number of candidates that the model has judged.
        num_passed: The number of candidates that passed the screening and were evaluated.
        num_true_positives: How many of those then beat their parent.
    """

    archive: Archive
    num_model_evals: Array
    num_passed: Array
    num_true_positives: Array


class Candidate(NamedTuple):
    """The candidate that is chosen for evaluation.

    Attributes:
        point: The candidate itself.
        sigma: The step size with which it was drawn, after the rejections before it.
        num_model_evals: The number of candidates that the model has judged, including this one. It
            is 0 if there was no screening.
    """

    point: Array
    sigma: Array
    num_model_evals: Array


def _first_to_pass(
    model: GaussianProcess,
    stream: Stream,
    sigma: Array,
    shrink: Array,
    tolerance: Array,
    max_candidates: Array,
) -> Candidate:
    """Return the first candidate that the model passes.

    The result is that of drawing candidates one by one, with σ shrinking at each rejection. They
    can be drawn in blocks all the same, since candidate k matters only after exactly k rejections.

    Args:
        model: The Gaussian process. Its centre is the parent, and its prior mean the parent's loss.
        stream: The round's random numbers. Candidate k takes row k.
        sigma: The step size of the first candidate.
        shrink: How much ln σ falls with each rejection.
        tolerance: How much worse than the parent a prediction may be.
        max_candidates: The most candidates to draw. The last one passes whatever its prediction.
    """
    n = len(model.centre)
    dtype = model.centre.dtype

    def try_block(carry: tuple[Array, Candidate]) -> tuple[Array, Candidate]:
        """Return whether a candidate of the next block passes, and the first such or the last."""
        first = carry[1].num_model_evals
        rows = first + jnp.arange(_BLOCK, dtype=jnp.int32)
        sigmas = sigma * jnp.exp(-shrink * rows.astype(dtype))
        points = model.centre[None] + sigmas[:, None] * stream.normal(rows, n, dtype)
        # The comparison is negated so that a prediction of NaN passes.
        passes = ~(model.excess(points) > tolerance) | (rows + 1 >= max_candidates)
        k = jnp.min(jnp.where(passes, rows - first, _BLOCK - 1))
        return passes[k], Candidate(points[k], sigmas[k].astype(dtype), first + k + 1)

    none_passed = jnp.array(False), Candidate(model.centre, sigma, jnp.int32(0))
    return lax.while_loop(lambda carry: ~carry[0], try_block, none_passed)[1]


class Screened(Strategy[ScreenedState], TakesWarmStart):
    """A (1+1)-ES that screens its offspring once its archive is full.

    A subclass gives the three coefficients of the step-size rule, and may loosen the test that a
    prediction must pass. It also declares the fields below, which `SurrogateOnePlusOne` explains.
    """

    length_scale: float | None
    archive_size: int | None
    kernel: str
    max_model_evals: int

    @abc.abstractmethod
    def _coefficients(self) -> tuple[Scalar, Scalar, Scalar]:
        """Return the three changes of ln σ, as magnitudes in units of 1/√(N + 1).

        They are the fall after a rejection by the model, the fall after a passed offspring that
        does not beat the parent, and the rise after one that does.
        """

    def _tolerance(self, search: ScreenedState) -> Scalar:
        """Return how much worse than the parent a prediction may be, and still pass."""
        return 0.0

    def _check(self, n: int) -> None:
        check_positive("length_scale", self.length_scale)
        check_size("archive_size", self.archive_size, 2)
        check_choice("kernel", self.kernel, tuple(KERNELS))
        check_count("max_model_evals", self.max_model_evals)
        check_archive_fits(self._archive_size(n), n)

    def _archive_size(self, n: int) -> int:
        return self.archive_size or 4 * n

    def _fixed_size(self, n: int) -> int:
        return 1

    def _largest_array(self, n: int) -> int:
        return self._archive_size(n) ** 2

    def _start(self, mean: Array, sigma: Array) -> ScreenedState:
        archive = Archive.empty(self._archive_size(len(mean)), mean)
        zero = jnp.uint32(0)
        return ScreenedState(
            mean=mean,
            sigma=sigma,
            value=jnp.full_like(sigma, jnp.inf),
            started=jnp.array(False),
            archive=archive,
            num_model_evals=zero,
            num_passed=zero,
            num_true_positives=zero,
        )

    def _absorb(
        self, search: ScreenedState, points: Array, values: Array, space: Space
    ) -> ScreenedState:
        """Fill the archive and make the best point the parent, unless all the points failed."""
        value = jnp.min(values)
        warm = replace(
            search,
            mean=points[jnp.argmin(values)],
            value=value,
            started=jnp.array(True),
            archive=search.archive.filled_with(points, values),
        )
        return select(value < jnp.inf, warm, search)

    def _diagnostics(self, search: ScreenedState) -> dict[str, Scalar]:
        passed = search.num_passed.astype(search.sigma.dtype)
        return {
            "population_size": 1,
            "num_model_evals": search.num_model_evals,
            "evaluation_rate": passed / search.num_model_evals.astype(passed.dtype),
            "true_positive_rate": search.num_true_positives.astype(passed.dtype) / passed,
        }

    def _model(self, search: ScreenedState) -> GaussianProcess:
        """Fit a Gaussian process to the archive, with the parent's loss as its prior mean."""

        def fit(length: Array) -> GaussianProcess:
            return GaussianProcess.fit(
                search.archive, search.mean, length, search.value, self.kernel
            )

        step_length = search.sigma * math.sqrt(len(search.mean))
        if self.length_scale is None:
            return fit(likeliest_length(fit, step_length / 2, 64 * step_length))
        return fit(self.length_scale * step_length)

    def _screen(self, search: ScreenedState, stream: Stream, can_screen: Array) -> Candidate:
        """Fit the model, and return the first candidate that it passes."""
        shrink = self._coefficients()[0] / math.sqrt(len(search.mean) + 1)
        # The posterior mean needs neither of these arrays.
        model = replace(self._model(search), factor=None, whitened=None)
        # Under vmap, a run that cannot screen yet gets here too. Its loop ends at once.
        max_candidates = jnp.where(can_screen, self.max_model_evals, 1)
        tolerance = self._tolerance(search)
        return run_by_run(
            _first_to_pass, model, stream, search.sigma, shrink, tolerance, max_candidates
        )

    def _sample(
        self, search: ScreenedState, stream: Stream, rows: Array
    ) -> tuple[Array, Candidate]:
        """Return the offspring in every row, or the parent in the first round."""
        z = stream.normal(jnp.zeros(1, jnp.int32), len(search.mean), search.mean.dtype)[0]
        unscreened = Candidate(
            point=search.mean + jnp.where(search.started, search.sigma, 0) * z,
            sigma=search.sigma,
            num_model_evals=jnp.int32(0),
        )
        can_screen = search.archive.full & (search.value < jnp.inf)
        chosen = when(can_screen, lambda _: self._screen(search, stream, can_screen), unscreened)
        copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(rows), *leaf.shape)), chosen)
        return copies.point, copies

    def _update(self, search: ScreenedState, trial: Trial) -> tuple[ScreenedState, Outcome]:
        offspring = jax.tree.map(lambda leaf: leaf[0], trial.first_draws(1))
        value = trial.values[0]
        success = value < search.value
        screened = offspring.num_model_evals > 0
        _, down, up = (jnp.asarray(c, value.dtype) for c in self._coefficients())
        # Until the archive is full, ln σ changes by the plain one-fifth rule.
        change = jnp.where(success, jnp.where(screened, up, 0.8), -jnp.where(screened, down, 0.2))
        change = jnp.where(search.started, change, 0) / math.sqrt(len(search.mean) + 1)
        new = ScreenedState(
            mean=jnp.where(success, offspring.point, search.mean),
            sigma=offspring.sigma * jnp.exp(change),
            value=jnp.minimum(value, search.value),
            started=jnp.array(True),
            archive=search.archive.add(offspring.point, value),
            num_model_evals=search.num_model_evals + jnp.uint32(offspring.num_model_evals),
            num_passed=search.num_passed + jnp.uint32(screened),
            num_true_positives=search.num_true_positives + jnp.uint32(screened & success),
        )
        tied = search.started & (value == search.value)
        return new, Outcome(new.value, flat=tied, ends_generation=search.started)
