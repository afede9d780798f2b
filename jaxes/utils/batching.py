"""Control flow that stays cheap under `vmap`.

`vmap` turns a branch on a per-run condition into code that computes both sides. It turns a loop
with a per-run trip count into one that copies its whole carry on every trip. The functions here
reduce the condition over the runs first, which keeps the real branch and the plain loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.utils.pytree import Scalar, select

T = TypeVar("T")
VECTOR_WIDTH = 8  # How many numbers one SIMD instruction of a CPU works on.
_LONG_VECTOR = 2**20


@jax.custom_batching.custom_vmap
def max_over_runs(value: Array) -> Array:
    """Return the largest `value` of all runs that are vmapped together, or `value` outside vmap."""
    return value


@max_over_runs.def_vmap
def _max_vmap_rule(_: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    """Reduce over the innermost vmap. The recursive call reduces over any outer ones."""
    return max_over_runs(jnp.max(value, axis=0) if batched[0] else value), False


@jax.custom_batching.custom_vmap
def sum_over_runs(value: Array) -> Array:
    """Sum `value` over all runs that are vmapped together. Outside vmap, return it as it is."""
    return value


@sum_over_runs.def_vmap
def _sum_vmap_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    """Sum over the innermost vmap. A value that the runs share counts once for each run."""
    total = jnp.sum(value, axis=0, dtype=value.dtype) if batched[0] else size * value
    return sum_over_runs(total), False


@jax.custom_batching.custom_vmap
def of_a_valid_run(tree: T, is_valid: Array) -> T:
    """Return `tree`, but give a run that is not valid that of a valid run which is vmapped with it.

    A run cannot be left out under vmap. This way it at least computes nothing that is forbidden.
    """
    return tree


@of_a_valid_run.def_vmap
def _valid_vmap_rule(size: int, batched: list, tree: T, is_valid: Array) -> tuple[T, Any]:
    """Copy within the innermost vmap. The recursive call serves a vmap without any valid run."""
    is_valid = jnp.broadcast_to(is_valid, size)
    source = jnp.where(is_valid, jnp.arange(size), jnp.argmax(is_valid))
    tree = jax.tree.map(lambda leaf, varies: leaf[source] if varies else leaf, tree, batched[0])
    return of_a_valid_run(tree, jnp.any(is_valid)), batched[0]


def any_run(condition: Scalar) -> Array:
    """Return whether `condition` holds in any of the runs that are vmapped together."""
    return max_over_runs(jnp.asarray(condition))


def num_blocks(size: Scalar, block: int) -> Array:
    """Return how many blocks of `block` rows cover the largest `size` among the vmapped runs."""
    return jax.lax.div(max_over_runs(jnp.int32(size)) + (block - 1), jnp.int32(block))


def when(condition: Scalar, update: Callable[[T], T], value: T, cheap: bool = False) -> T:
    """Return `update(value)` if `condition` holds, and `value` otherwise.

    Under vmap, the update costs nothing while no run needs it. An accelerator always computes an
    update that is marked as `cheap`, because a branch would make it wait for the host. So does
    a CPU if the value holds a long vector, because XLA would copy that on its way through a branch.
    """
    if condition is True:
        return update(value)
    # vmap processes each side of a branch twice. With jit, the second pass comes from a cache.
    updated = jax.jit(lambda v: select(condition, update(v), v))

    def branched(value: T) -> T:
        return jax.lax.cond(any_run(condition), updated, lambda v: v, value)

    if cheap and any(np.ndim(a) == 1 and len(a) > _LONG_VECTOR for a in jax.tree.leaves(value)):
        return select(condition, update(value), value)
    if cheap:
        return jax.lax.platform_dependent(value, cpu=branched, default=updated)
    return branched(value)


def own_kernel(words: Array, fn: Callable[..., Array], *args: Array) -> Array:
    """Compute `fn(*args)` in a kernel of its own, for code that runs on a CPU.

    XLA would otherwise fuse `fn` into its neighbours and loop over their short last axis, mostly in
    scalar code. XLA drops optimisation barriers before it fuses, but it keeps a branch that it
    cannot predict. So `fn` goes into a branch whose condition is always true.

    Args:
        words: Any two unsigned integers that are unknown at compile time, such as a key's data.
        fn: The computation to keep apart.
        *args: Its arguments.
    """
    out = jax.eval_shape(fn, *args)
    always = any_run(words[0] >= (words[0] & words[1]))
    return jax.lax.cond(always, fn, lambda *_: jnp.zeros(out.shape, out.dtype), *args)


def run_by_run(fn: Callable[..., T], *args: Any) -> T:
    """Return `fn(*args)`. Under vmap on a CPU, compute it for one run after another.

    This suits a loop whose length differs much between runs, since under plain vmap every run would
    wait for the longest. `fn` must receive every array as an argument, and none through a closure.
    """
    return jax.lax.platform_dependent(
        *args, cpu=jax.custom_batching.sequential_vmap(fn), default=fn
    )
