"""Averages of repeated evaluations, gathered over several rounds to bound the memory."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.random import Stream
from jaxes.core.trial import Trial
from jaxes.utils.pytree import Scalar, frozen, select

MAX_REPEATS = 2**30
_ROUND = 4096  # evaluations


def widest_round(num_points: int) -> int:
    return max(_ROUND, num_points)


@frozen
class Repeats:
    """A generation's points, each evaluated `wanted` times. Row i is point i mod num_points."""

    num_points: Array
    wanted: Array
    done: Array
    means: Array  # over the evaluations that did not fail
    counts: Array
    anchor: Stream  # of the generation's first round, which fixed its points

    @staticmethod
    def of(num_points: Scalar, wanted: Scalar, room: int, dtype: jnp.dtype) -> "Repeats":
        wanted = jnp.clip(wanted, 1, MAX_REPEATS).astype(jnp.int32)
        zeros, anchor = jnp.zeros(room, dtype), Stream(jnp.zeros(2, jnp.uint32))
        return Repeats(jnp.int32(num_points), wanted, jnp.int32(0), zeros, zeros, anchor)

    @property
    def size(self) -> Array:
        """The evaluations of the next round."""
        most = jnp.maximum(1, _ROUND // self.num_points)
        return self.num_points * jnp.minimum(self.wanted - self.done, most)

    @property
    def finished(self) -> Array:
        return self.done >= self.wanted

    @property
    def values(self) -> Array:
        return jnp.where(self.counts > 0, self.means, jnp.inf)

    def stream(self, current: Stream) -> Stream:
        return select(self.done == 0, current, self.anchor)

    def add(self, trial: Trial) -> "Repeats":
        points = jnp.arange(len(self.means), dtype=jnp.int32)
        # Deviations from a value of the same point sum without loss, and to 0 if there is no noise.
        first = jnp.resize(trial.values[: len(points)], points.shape)
        origin = jnp.where(self.counts > 0, self.means, jnp.where(first < jnp.inf, first, 0))

        def sums(rows: Array, values: Array) -> tuple[Array, Array]:
            counted = (points[:, None] == (rows % self.num_points)[None]) & (values < jnp.inf)[None]
            deviations = jnp.where(counted, values[None] - origin[:, None], 0)
            return jnp.sum(deviations, axis=1), jnp.sum(counted, axis=1, dtype=values.dtype)

        deviation, count = trial.sum_over_rows(sums)
        return replace(
            self,
            done=self.done + self.size // self.num_points,
            means=origin + deviation / jnp.maximum(self.counts + count, 1),
            counts=self.counts + count,
            anchor=self.stream(trial.stream),
        )
