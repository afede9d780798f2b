"""Sums over the pairs' draws z that are computed from their factors, for the update.

In these functions, z holds the draws of one group of leaves, by pair and by member.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core.linalg import dot
from jaxes.lowrank.factors import Product, Steps, times
from jaxes.lowrank.groups import Group, joined, windows

Groups = tuple[Group, ...]

_LARGEST_BAND = 2**22  # The most entries of a matrix that one product computes.


def weighted_sum(groups: Groups, draws: tuple[Steps, ...], weights: Array) -> Array:
    """Return Σ w·z over the pairs as a flat vector. For a matrix, that is one matrix product."""

    def of_leaf(z: Steps) -> Array:
        if not isinstance(z, Product):
            return dot(weights, z)
        left, right = (side.reshape(-1, side.shape[2]) for side in times(weights, z))
        return dot(left.T, right)

    banded_groups, bands = zip(*map(_in_bands, groups, _by_member(draws)), strict=True)
    return joined(banded_groups, bands, of_leaf)


def _in_bands(group: Group, z: Steps) -> tuple[Group, Steps]:
    """Cut large matrices into bands of rows, each of which then counts as a member.

    Only one band is held beside the sum, where an embedding could be half of the whole model. All
    bands have the same height, so the last one overlaps the one before it.
    """
    if not isinstance(z, Product) or group.size <= _LARGEST_BAND:
        return group, z
    num_rows, num_columns = group.shape
    height = max(_LARGEST_BAND // num_columns, 1)
    tops = np.minimum(np.arange(0, num_rows, height, dtype=np.int32), num_rows - height)
    starts = np.add.outer(group.starts, tops * num_columns).ravel()
    left = jnp.moveaxis(windows(z.left, tops, height), -2, 1)
    bands = Product(lax.collapse(left, 0, 2), jnp.repeat(z.right, len(tops), axis=0))
    return dataclasses.replace(group, shape=(height, num_columns), starts=starts), bands


def weighted_squares(groups: Groups, draws: tuple[Steps, ...], weights: Array) -> Array:
    """Return Σ w·z² over the pairs, as a flat vector.

    For a matrix the result is a stand-in with the same means over each row and each column, which
    are all that `LowRankState.reshaped` reads.
    """

    def of_leaf(z: Steps) -> Array:
        if not isinstance(z, Product):
            return dot(weights, z * z)
        by_row, by_column = (dot(weights, _squares_by_row(*sides)) for sides in (z, z[::-1]))
        return by_row[:, None] + by_column[None] - jnp.mean(by_row)

    return joined(groups, _by_member(draws), of_leaf)


def squared_lengths(draws: tuple[Steps, ...]) -> Array:
    """Return ‖z‖² for each pair."""

    def of_group(z: Steps) -> Array:
        squares = z.right.shape[-1] * _squares_by_row(*z) if isinstance(z, Product) else z**2
        return jnp.sum(squares, axis=(1, 2))

    return jnp.stack(list(map(of_group, draws))).sum(axis=0)


def entries(groups: Groups, draws: tuple[Steps, ...], coordinates: np.ndarray) -> Array:
    """Return each pair's entries of z at these coordinates of a flat x."""
    columns = []
    positions = []
    for group, z in zip(groups, draws, strict=True):
        offsets = coordinates[None] - group.starts[:, None]
        members, own = np.nonzero((offsets >= 0) & (offsets < group.size))
        index = offsets[members, own]
        positions.append(own)
        if isinstance(z, Product):
            i, j = np.divmod(index, group.shape[1])
            left, right = (side.swapaxes(2, 3) for side in z)
            columns.append(jnp.sum(left[:, members, i] * right[:, members, j], axis=2))
        else:
            columns.append(z[:, members, index])
    return jnp.concatenate(columns, axis=1)[:, np.argsort(np.concatenate(positions))]


def _by_member(draws: tuple[Steps, ...]) -> tuple[Steps, ...]:
    return jax.tree.map(lambda array: array.swapaxes(0, 1), draws)


def _squares_by_row(left: Array, right: Array) -> Array:
    """Return the mean of z² over each row of the matrices with these factors."""
    overlaps = jnp.mean(right[..., :, None, :] * right[..., None, :, :], axis=-1, keepdims=True)
    return jnp.sum(overlaps * left[..., :, None, :] * left[..., None, :, :], axis=(-3, -2))
