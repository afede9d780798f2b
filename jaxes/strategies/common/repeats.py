"""Averages of repeated evaluations, for the strategies that resample their points.

A generation may need more repeats than fit in memory, so it is spread over several rounds.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.utils.pytree import Scalar, frozen, select

MAX_REPEATS = 2**30  # This cap keeps the number of repeats within int32.
_MAX_ROUND_SIZE = 4096  # A round has no more rows than this, unless one repeat needs more.


def widest_round(num_points: int) -> int:
    """Return an upper bound on the size of a round, for generations of up to `num_points`."""
    return max(_MAX_ROUND_SIZE, num_points)


@frozen
class Repeats:
    """The progress of a generation in which every point is evaluated `wanted` times.

    Row i of a round evaluates the point i mod `num_points`.

    Attributes:
        num_points: The number of points in the generation.
        wanted: How often each point is to be evaluated.
        done: How often each point has been evaluated so far, including failures.
        means: Each point's mean loss over the evaluations that did not fail.
        counts: The number of those evaluations, for each point.
        anchor: The random stream of the generation's first round. Later rounds draw the same
            points again from it.
    """

    num_points: Array
    wanted: Array
    done: Array
    means: Array
    counts: Array
    anchor: Stream

    @staticmethod
    def of(num_points: Scalar, wanted: Scalar, capacity: int, dtype: jnp.dtype) -> "Repeats":
        """Begin a generation. `num_points` may be traced, and must not exceed `capacity`."""
        wanted = jnp.clip(wanted, 1, MAX_REPEATS).astype(jnp.int32)
        zeros = jnp.zeros(capacity, dtype)
        placeholder = Stream(jnp.zeros(2, jnp.uint32))
        return Repeats(
            num_points=jnp.int32(num_points),
            wanted=wanted,
            done=jnp.int32(0),
            means=zeros,
            counts=zeros,
            anchor=placeholder,
        )

    @property
    def size(self) -> Array:
        """The number of rows in the next round, which is a multiple of `num_points`."""
        repeats_per_round = jnp.maximum(1, _MAX_ROUND_SIZE // self.num_points)
        return self.num_points * jnp.minimum(self.wanted - self.done, repeats_per_round)

    @property
    def finished(self) -> Array:
        """Whether every point has had all its repeats."""
        return self.done >= self.wanted

    @property
    def values(self) -> Array:
        """Each point's mean loss, or +inf if the point has no successful evaluation."""
        return jnp.where(self.counts > 0, self.means, jnp.inf)

    def stream(self, current: Stream) -> Stream:
        """Return the stream from which the generation's points are drawn, given this round's."""
        return select(self.done == 0, current, self.anchor)

    def add(self, trial: Trial) -> "Repeats":
        """Add the losses of a round to the means."""
        points = jnp.arange(len(self.means), dtype=jnp.int32)
        # Each loss is measured from a baseline: its point's mean so far, or else its first loss.
        # These small deviations add up without loss of precision, and to 0 if there is no noise.
        first = jnp.resize(trial.values[: len(points)], points.shape)
        baseline = jnp.where(self.counts > 0, self.means, jnp.where(first < jnp.inf, first, 0))

        def sums(rows: Array, values: Array) -> tuple[Array, Array]:
            """Return each point's sum of deviations, and its number of successes, in a block."""
            counted = (points[:, None] == (rows % self.num_points)[None]) & (values < jnp.inf)[None]
            deviations = jnp.where(counted, values[None] - baseline[:, None], 0)
            return jnp.sum(deviations, axis=1), jnp.sum(counted, axis=1, dtype=values.dtype)

        total_deviation, new_counts = trial.sum_over_rows(sums)
        return replace(
            self,
            done=self.done + self.size // self.num_points,
            means=baseline + total_deviation / jnp.maximum(self.counts + new_counts, 1),
            counts=self.counts + new_counts,
            anchor=self.stream(trial.stream),
        )
