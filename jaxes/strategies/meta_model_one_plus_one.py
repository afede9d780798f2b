"""Kramer's meta-model (1+1)-ES: a surrogate in front of the plain one-fifth rule."""

import jax.numpy as jnp
from jax import Array

from jaxes.core.selection import ranks
from jaxes.strategies.screened import Screened, ScreenedState
from jaxes.utils.checks import check_count
from jaxes.utils.pytree import frozen, static


@frozen
class MetaModelOnePlusOne(Screened):
    """The baseline that `SurrogateOnePlusOne` improves on.

    A rejection by the model counts as a failure, so a wrong model can drive σ to zero.

    Attributes:
        threshold: t. A prediction must reach the t-th best value in the archive; 1 is the parent.
        length_scale: As in `SurrogateOnePlusOne`.
        archive_size: As in `SurrogateOnePlusOne`.
        kernel: As in `SurrogateOnePlusOne`.
        max_model_evals: As in `SurrogateOnePlusOne`.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> es = jaxes.MetaModelOnePlusOne()
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(4), es, max_evals=200)
        >>> bool(result.best_value < 1e-8)
        True

    Kayhani (2018), Algorithm 2, with the thesis's Gaussian process. Deviations: the loop is
    bounded, and a tie changes nothing.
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
        return 0.2, 0.2, 0.8

    def _tolerance(self, search: ScreenedState) -> Array:
        values = search.archive.values
        bar = jnp.sum(jnp.where(ranks(values) == self.threshold - 1, values, 0))
        return jnp.where(self.threshold > 1, bar - search.value, 0)
