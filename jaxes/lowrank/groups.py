"""Sorts the leaves of x into groups of equal shape, so that one operation serves a whole group.

A deep model repeats a few shapes many times. With an operation for each leaf, the strategy would
take far longer to compile than the model.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.space.layout import Shapes
from jaxes.utils.pytree import AnyArray, PyTree


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the shape of the matrix as which a leaf steps. Its columns are the leaf's last axis.

    With this choice, a step stays cheap to apply to a kernel of attention and to stacked layers.
    """
    return math.prod(shape[:-1]), shape[-1]


def is_low_rank(shape: tuple[int, ...], rank: int) -> bool:
    """Return whether a leaf of x with this shape takes low-rank steps."""
    return len(shape) >= 2 and min(matrix_shape(shape)) > rank


@dataclasses.dataclass(frozen=True)
class Group:
    """Leaves of x that step in the same way. They are the group's *members*.

    Attributes:
        shape: That of the matrix as which each member steps, or else its size alone.
        leaves: Each member's index among the leaves.
        starts: Where each member begins in a flat x.
        first_draws: Where each member's random numbers begin among those of a point.
        num_draws: How many random numbers a member's step takes.
    """

    shape: tuple[int, ...]
    leaves: tuple[int, ...]
    starts: np.ndarray
    first_draws: np.ndarray
    num_draws: int

    @property
    def is_matrix(self) -> bool:
        """Whether the members take low-rank steps."""
        return len(self.shape) == 2

    @property
    def size(self) -> int:
        """The number of coordinates in a member."""
        return math.prod(self.shape)

    def of(self, flat: Array) -> Array:
        """Return the members' parts of a flat x, as an array of the shape (members, size)."""
        return windows(flat, self.starts, self.size)

    def draws_in(self, draws: Array) -> Array:
        """Return the members' parts of some points' random numbers, by point and by member."""
        return windows(draws, self.first_draws, self.num_draws)


@functools.lru_cache(maxsize=16)
def groups_of(shapes: Shapes, rank: int) -> tuple[Group, ...]:
    """Return the groups of the leaves with these shapes, for steps of this rank."""
    kinds = [matrix_shape(s) if is_low_rank(s, rank) else (math.prod(s),) for s in shapes]
    num_draws = [rank * sum(kind) if len(kind) == 2 else kind[0] for kind in kinds]
    starts = np.cumsum([0, *map(math.prod, kinds)], dtype=np.int32)
    first_draws = np.cumsum([0, *num_draws], dtype=np.int32)
    groups = []
    for kind in dict.fromkeys(kinds):
        leaves = [i for i, other in enumerate(kinds) if other == kind]
        where = starts[leaves], first_draws[leaves]
        groups.append(Group(kind, tuple(leaves), *where, num_draws[leaves[0]]))
    return tuple(groups)


def joined(
    groups: Sequence[Group],
    parts: Sequence,
    fn: Callable[[Any], Array],
    added_to: Array | None = None,
) -> Array:
    """Return the flat x in which each leaf holds `fn` of its own part, plus `added_to` if given.

    Each group's entry of `parts` is a pytree with a leading axis of members. The members are
    written one after another, so that only one leaf exists beside the result.
    """

    def write(flat: Array, member: PyTree) -> tuple[Array, None]:
        start, part = member
        leaf = fn(part).reshape(-1)
        if added_to is not None:
            leaf += lax.dynamic_slice(flat, [start], leaf.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(flat, leaf, [start], allow_negative_indices=False), None

    size = max(int(group.starts[-1]) + group.size for group in groups)
    flat = jnp.zeros(size, jax.tree.leaves(parts)[0].dtype) if added_to is None else added_to
    for group, part in zip(groups, parts, strict=True):
        flat = lax.scan(write, flat, (group.starts, part))[0]
    return flat


def windows(array: Array, starts: np.ndarray, width: int) -> Array:
    """Cut a window at each of the `starts` from the last axis, and stack them before that axis."""
    if len(starts) == 1:  # A slice costs less than a gather.
        return array[..., None, starts[0] : starts[0] + width]

    def window(start: AnyArray) -> Array:
        return lax.dynamic_slice_in_dim(array, start, width, -1, allow_negative_indices=False)

    return jax.vmap(window, out_axes=-2)(starts)
