"""The (1+1)-ES that evaluates only the offspring which a Gaussian process expects to succeed."""

from typing import Any

from jaxes.strategies.screened import Screened
from jaxes.utils.checks import check_positive, check_range
from jaxes.utils.pytree import Scalar, frozen, static


@frozen
class SurrogateOnePlusOne(Screened):
    """For expensive, noise-free, well-conditioned problems: 2 to 4 times fewer evaluations.

    It is isotropic, and its model interpolates, so ill-conditioning and noise both defeat it.

    Attributes:
        c1: ln σ falls by c1/D when the model rejects a candidate. D = √(N + 1).
        c2: It falls by c2/D when the model passes one that then fails.
        c3: It rises by c3/D on a success.
        length_scale: The kernel's, in units of σ√N. None fits it by maximum likelihood.
        archive_size: How many recent evaluations the model sees. Defaults to 4N.
        kernel: "squared-exponential", "matern-3/2" or "matern-5/2".
        max_model_evals: The candidate with this number is evaluated whatever the model says.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> es = jaxes.SurrogateOnePlusOne()
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(4), es, max_evals=120)
        >>> bool(result.best_value < 1e-8)
        True

    Kayhani (2018), Algorithm 5. Deviations: the loop is bounded, and a tie changes nothing.
    """

    c1: float = 0.001
    c2: float = 0.3
    c3: float = 0.7
    length_scale: float | None = 3.5
    archive_size: int | None = static(None)
    kernel: str = static("squared-exponential")
    max_model_evals: int = 10_000

    @staticmethod
    def kayhani_arnold(**options: Any) -> "SurrogateOnePlusOne":
        """With the constants of Kayhani and Arnold (2018)."""
        constants: dict[str, Any] = {
            "c1": 0.05,
            "c2": 0.2,
            "c3": 0.6,
            "length_scale": 8.0,
            "archive_size": 40,
        }
        return SurrogateOnePlusOne(**constants | options)

    def _check(self, n: int) -> None:
        check_range("c1", self.c1, 0, ends="[)")
        check_positive("c2", self.c2)
        check_positive("c3", self.c3)
        super()._check(n)

    def _coefficients(self) -> tuple[Scalar, Scalar, Scalar]:
        return self.c1, self.c2, self.c3
