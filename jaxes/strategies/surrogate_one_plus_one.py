"""The (1+1)-ES that evaluates only the offspring which a Gaussian process expects to succeed."""

from typing import Any

from jaxes.strategies.screened import Screened
from jaxes.utils.checks import check_positive, check_range
from jaxes.utils.pytree import Scalar, frozen, static


@frozen
class SurrogateOnePlusOne(Screened):
    """A surrogate-assisted (1+1)-ES, for expensive, well-conditioned problems without noise.

    A Gaussian process predicts the value of each candidate, and only a candidate that is expected
    to beat the parent is evaluated. This takes 2 to 4 times fewer evaluations than `OnePlusOne`.
    The samples are isotropic and the model interpolates, so ill-conditioning and noise both defeat
    the strategy.

    Attributes:
        c1: When the model rejects a candidate, ln σ falls by c1/D, where D = √(N + 1).
        c2: When the model passes a candidate that then does not beat the parent, ln σ falls by
            c2/D.
        c3: When a candidate beats the parent, ln σ rises by c3/D.
        length_scale: The length scale of the kernel, in units of σ√N. With None, it is fitted by
            maximum likelihood.
        archive_size: How many recent evaluations the model sees. Defaults to 4N.
        kernel: One of "squared-exponential", "matern-3/2" and "matern-5/2".
        max_model_evals: The most candidates that are drawn for one evaluation. The last of them is
            evaluated whatever the model predicts.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> es = jaxes.SurrogateOnePlusOne()
        >>> result = jaxes.minimize(lambda x: x @ x, jnp.ones(4), es, max_evals=120)
        >>> bool(result.best_value < 1e-8)
        True

    This is Algorithm 5 of Kayhani (2018). It deviates in two ways: the loop over candidates is
    bounded, and a tie with the parent changes nothing.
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
        """Return the strategy with the constants of Kayhani and Arnold (2018).

        Args:
            **options: Any attributes of the strategy. They override those constants.
        """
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
