"""What the surrogate (1+1)-ESs share: a model passes an offspring before it is evaluated."""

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

_BLOCK = 32  # candidates at a time; on CPU, XLA hands wider products to a slower library call


@frozen
class ScreenedState(OnePlusOneState):
    archive: Archive
    num_model_evals: Array
    num_passed: Array  # offspring that went through the model and on to the objective
    num_true_positives: Array


class Candidate(NamedTuple):
    point: Array
    sigma: Array  # after the rejections before it
    num_model_evals: Array


def _first_to_pass(
    model: GaussianProcess,
    stream: Stream,
    sigma: Array,
    shrink: Array,
    tolerance: Array,
    limit: Array,
) -> Candidate:
    """What drawing candidates one by one would give, with σ shrinking at each rejection."""
    n, dtype = len(model.centre), model.centre.dtype

    def try_block(carry: tuple[Array, Candidate]) -> tuple[Array, Candidate]:
        first = carry[1].num_model_evals
        rows = first + jnp.arange(_BLOCK, dtype=jnp.int32)
        sigmas = sigma * jnp.exp(-shrink * rows.astype(dtype))
        points = model.centre[None] + sigmas[:, None] * stream.normal(rows, n, dtype)
        passes = ~(model.excess(points) > tolerance) | (rows + 1 >= limit)
        k = jnp.min(jnp.where(passes, rows - first, _BLOCK - 1))
        return passes[k], Candidate(points[k], sigmas[k].astype(dtype), first + k + 1)

    nothing = jnp.array(False), Candidate(model.centre, sigma, jnp.int32(0))
    return lax.while_loop(lambda carry: ~carry[0], try_block, nothing)[1]


class Screened(Strategy[ScreenedState], TakesWarmStart):
    """A subclass gives three step-size coefficients, and the bar that a prediction must reach."""

    length_scale: float | None
    archive_size: int | None
    kernel: str
    max_model_evals: int

    @abc.abstractmethod
    def _coefficients(self) -> tuple[Scalar, Scalar, Scalar]:
        """For a rejection by the model, a false positive, and a success."""

    def _tolerance(self, search: ScreenedState) -> Scalar:
        """How much worse than the parent a prediction may be."""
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
        archive, zero = Archive.empty(self._archive_size(len(mean)), mean), jnp.uint32(0)
        return ScreenedState(
            mean, sigma, jnp.full_like(sigma, jnp.inf), jnp.array(False), archive, zero, zero, zero
        )

    def _absorb(
        self, search: ScreenedState, points: Array, values: Array, space: Space
    ) -> ScreenedState:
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
        def fit(length: Array) -> GaussianProcess:
            return GaussianProcess.fit(
                search.archive, search.mean, length, search.value, self.kernel
            )

        step = search.sigma * math.sqrt(len(search.mean))
        if self.length_scale is None:
            return fit(likeliest_length(fit, step / 2, 64 * step))
        return fit(self.length_scale * step)

    def _screen(self, search: ScreenedState, stream: Stream, screens: Array) -> Candidate:
        shrink = self._coefficients()[0] / math.sqrt(len(search.mean) + 1)
        model = replace(self._model(search), factor=None, whitened=None)  # a mean needs neither
        limit = jnp.where(screens, self.max_model_evals, 1)
        return run_by_run(
            _first_to_pass, model, stream, search.sigma, shrink, self._tolerance(search), limit
        )

    def _sample(
        self, search: ScreenedState, stream: Stream, rows: Array
    ) -> tuple[Array, Candidate]:
        z = stream.normal(jnp.zeros(1, jnp.int32), len(search.mean), search.mean.dtype)[0]
        plain = Candidate(
            search.mean + jnp.where(search.started, search.sigma, 0) * z, search.sigma, jnp.int32(0)
        )
        screens = search.archive.full & (search.value < jnp.inf)
        chosen = when(screens, lambda _: self._screen(search, stream, screens), plain)
        copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(rows), *leaf.shape)), chosen)
        return copies.point, copies

    def _update(self, search: ScreenedState, trial: Trial) -> tuple[ScreenedState, Outcome]:
        offspring, value = jax.tree.map(lambda leaf: leaf[0], trial.first_draws(1)), trial.values[0]
        success, screened = value < search.value, offspring.num_model_evals > 0
        _, down, up = (jnp.asarray(c, value.dtype) for c in self._coefficients())
        # Until the archive is full, this is the plain one-fifth rule.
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
        return new, Outcome(new.value, search.started & (value == search.value), search.started)
