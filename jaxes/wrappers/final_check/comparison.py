"""The evaluations of one final check, and what they show.

A check evaluates three *contenders*: the run's best point, the search's recommendation, and x0.
Until noise shows, it takes them in turn. Under noise the best point is only a lucky one, so the
recommendation *races* x0, in pairs of rows.
"""

import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import Scalar, frozen, select
from jaxes.wrappers.moments import Moments

BEST, RECOMMENDATION, START = range(3)  # These numbers name the contenders.
_GAP = 3  # This column follows those of the contenders.
CLEARLY = 3.0  # A difference of this many standard errors is clear.


@frozen
class Comparison:
    """The losses that the contenders have had in the current check.

    The arrays have a column for each contender. With shared keys they have one more, for the *gaps*
    of a race: the recommendation's loss less that of x0, in one pair of rows.

    Attributes:
        num_rows: The rows that the check has taken, including those that failed.
        moments: The moments of the finite losses.
    """

    num_rows: Array
    moments: Moments

    @staticmethod
    def none(dtype: jnp.dtype) -> "Comparison":
        """Return a comparison that has no evaluations yet."""
        return Comparison(jnp.int32(0), Moments.none(_GAP + 1, dtype))

    def with_round(
        self, losses: Array, contenders: Array, size: Scalar, paired: bool
    ) -> "Comparison":
        """Add a round of `size` rows, whose `losses` belong to these `contenders`.

        If the round is `paired`, rows 2i and 2i + 1 had the same key.
        """
        is_own = contenders[:, None] == jnp.arange(_GAP + 1, dtype=jnp.int32)[None]
        table = jnp.where(is_own, losses[:, None], jnp.inf)
        if paired:
            # A pair's gap is finite only if the pair holds a loss of both racers.
            by_pair = jnp.min(table[: len(table) // 2 * 2].reshape(-1, 2, _GAP + 1), axis=1)
            gaps = by_pair[:, RECOMMENDATION] - by_pair[:, START]
            table = table.at[: len(gaps), _GAP].set(gaps)
        is_live = jnp.arange(len(losses), dtype=jnp.int32) < size
        return Comparison(self.num_rows + size, self.moments.merge(Moments.of(table, is_live)))

    def with_new_best(self, loss: Array) -> "Comparison":
        """Start the column of the best point anew, from the one `loss` that made it the best."""
        is_best = jnp.arange(_GAP + 1, dtype=jnp.int32) == BEST
        alone = Moments(jnp.ones_like(loss), loss, jnp.zeros_like(loss))
        return Comparison(self.num_rows, select(is_best, alone, self.moments))

    def has_worked(self, contender: int) -> Array:
        """Return whether the objective has returned a number for this contender in the check."""
        return self.moments.count[contender] > 0

    @property
    def errors(self) -> Array:
        """The standard error of each mean, which is +inf with fewer than four losses.

        Dividing by n − 3 gives the variance of Student's t distribution, which is wider for few
        losses than a normal one.
        """
        freedom = self.moments.count - 3
        return jnp.where(freedom > 0, jnp.sqrt(self.moments.variance / freedom), jnp.inf)

    def lead_of_start(self, paired: bool) -> Array:
        """Return by how many standard errors x0 is better than the recommendation, or NaN.

        The gaps within `paired` rows are used where there are enough of them, since the shared key
        then cancels. Otherwise the two means are compared, as in Welch's test.
        """
        means = self.moments.mean
        errors = self.errors
        error = jnp.sqrt(errors[RECOMMENDATION] ** 2 + errors[START] ** 2)
        lead = (means[RECOMMENDATION] - means[START]) / error
        return (
            jnp.where(errors[_GAP] < jnp.inf, means[_GAP] / errors[_GAP], lead) if paired else lead
        )
