"""Kramer's meta-model (1+1)-ES, which puts a surrogate in front of the plain one-fifth rule."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.selection import ranks
from jaxes.strategies.screened import Screened, ScreenedState
from jaxes.utils.checks import check_count
from jaxes.utils.pytree import frozen, static


@frozen
class MetaModelOnePlusOne(Screened):
    """Kramer's meta-model (1+1)-ES, the baseline that `SurrogateOnePlusOne` improves on.

    A Gaussian process rejects the candidates that it expects to be poor. Each rejection shrinks σ
    as much as a real failure does, so a wrong model can drive σ to zero.

    Attributes:
        threshold: The rank t. A candidate is evaluated if its prediction is at least as good as the
            t-th best value in the archive. For t = 1, that value is the parent's.
        length_scale: The length scale of the kernel, as in `SurrogateOnePlusOne`.
        archive_size: How many recent evaluations the model sees, as in `SurrogateOnePlusOne`.
        kernel: The name of the kernel, as in `SurrogateOnePlusOne`.
        max_model_evals: The most candidates for one evaluation, as in `SurrogateOnePlusOne`.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> es = jaxes.MetaModelOnePlusOne()
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(4), es, max_evals=200)
        >>> bool(result.best_value < 1e-8)
        True

    This is Algorithm 2 of Kayhani (2018), with the Gaussian process of that thesis. It deviates in
    two ways: the loop over candidates is bounded, and a tie with the parent changes nothing.
    """

    threshold: int = 1
    length_scale: float | None = 3.5
    archive_size: int | None = static(None)
    kernel: str = static("squared-exponential")
    max_model_evals: int = 10_000

    def _check(self, n: int) -> None:
        super()._check(n)
        check_count("threshold", self.threshold, 1, self._archive_size(n))

    def _coefficients(self) -> tuple[float, float, float]:
        """Return the coefficients of the one-fifth rule, with a rejection counted as a failure."""
        return 0.2, 0.2, 0.8

    def _tolerance(self, search: ScreenedState) -> Array:
        values = search.archive.values
        threshold_value = jnp.sum(jnp.where(ranks(values) == self.threshold - 1, values, 0))
        return jnp.where(self.threshold > 1, threshold_value - search.value, 0)
