"""Noisy evaluations in a ring buffer. One that must leave hands its residual to its neighbour."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.pytree import frozen
from jaxes.core.selection import ranks
from jaxes.models.regression import Fit

_RECENT = 24  # values, which give the present level and spread
_OUTLYING = 0.25  # a row with less trust hands on only a part of its weight
_WILD = 30.0  # a value this many spreads from that level, and more further out, is no sample of f


@frozen
class Evidence:
    points: Array
    values: Array
    counts: Array  # the evaluations that each row stands for; 0 if it is empty, or failed
    total: Array  # of all that was ever added

    @staticmethod
    def empty(size: int, like: Array) -> "Evidence":
        zeros = jnp.zeros(size, like.dtype)
        return Evidence(jnp.tile(like, (size, 1)), zeros, zeros, jnp.uint32(0))

    def _slots(self, first: int, count: int) -> Array:
        size = len(self.values)
        return (
            self.total % size + jnp.arange(size + first, size + first + count, dtype=jnp.uint32)
        ) % size

    def add(self, points: Array, values: Array) -> "Evidence":
        slots, finite = self._slots(0, len(values)), values < jnp.inf
        return Evidence(
            self.points.at[slots].set(points),
            self.values.at[slots].set(jnp.where(finite, values, 0)),
            self.counts.at[slots].set(finite.astype(values.dtype)),
            self.total + len(values),
        )

    def levelled(self, radius: Array) -> tuple[Array, Array]:
        """The values less their recent median, with +inf for wild ones; and their recent spread."""
        slots = self._slots(-_RECENT, _RECENT)
        recent = jnp.where(self.counts[slots] > 0, self.values[slots], jnp.inf)
        order, count = ranks(recent), jnp.sum(recent < jnp.inf, dtype=jnp.int32)
        low, level = (jnp.sum(jnp.where(order == count // k, recent, 0)) for k in (8, 2))
        gaps = jnp.where(recent < jnp.inf, abs(recent - level), 0)
        spread = jnp.where(level > low, level - low, jnp.max(gaps))  # most may tie, as in games
        excess = self.values - level
        wild = (self.counts > 0) & (abs(excess) > _WILD * spread * (1 + radius**4))
        return jnp.where(wild, jnp.inf, excess), spread

    def with_room(self, count: int, offsets: Array, fit: Fit) -> "Evidence":
        """Empty the `count` rows that are overwritten next, each into the nearest other row."""
        slots, residuals = self._slots(0, count), fit.residuals
        stays = (fit.trust > 0).at[slots].set(False)
        distances = jnp.sum(offsets**2, axis=1)[None] - 2 * dot(offsets[slots], offsets.T)
        nearest = jnp.argmin(jnp.where(stays[None], distances, jnp.inf), axis=1).astype(jnp.int32)
        # What was measured far out holds misfit too, which must not come nearer.
        radius = jnp.linalg.norm(offsets, axis=1)
        moved = jnp.where(radius[slots] < 2 * radius[nearest] + 1 / 2, self.counts[slots], 0)
        moved *= jnp.minimum(fit.trust[slots] / _OUTLYING, 1) * jnp.any(stays).astype(moved.dtype)
        counts = self.counts.at[nearest].add(moved)
        gains = jnp.where(moved > 0, moved * (residuals[slots] - residuals[nearest]), 0)
        change = jnp.zeros_like(counts).at[nearest].add(gains) / jnp.maximum(counts, 1)
        counts = counts.at[slots].set(0)
        # A residual says less in its new place, so all values shift to keep the fit as it was.
        after = counts / jnp.maximum(self.counts, 1) * (residuals + change)
        lost = jnp.where(fit.trust > 0, fit.precisions * (residuals - after), 0)
        change += jnp.nan_to_num(dot(fit.basis, dot(lost, fit.basis)))
        return replace(self, values=self.values + change, counts=counts)
