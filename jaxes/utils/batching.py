"""Control flow that stays cheap under `vmap`.

`vmap` turns a branch on a per-run condition into "compute both sides", and a loop with a per-run
trip count into one that copies its whole carry on every trip. Reducing the condition over the
runs first keeps the real branch and the plain loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.utils.pytree import Scalar, select

T = TypeVar("T")
VECTOR_WIDTH = 8  # the numbers in a vector of a CPU


@jax.custom_batching.custom_vmap
def max_over_runs(value: Array) -> Array:
    """The largest `value` of all runs that are vmapped together; outside vmap, `value`."""
    return value


@max_over_runs.def_vmap
def _reduce(_: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return max_over_runs(jnp.max(value, axis=0) if batched[0] else value), False


@jax.custom_batching.custom_vmap
def sum_over_runs(value: Array) -> Array:
    return value


@sum_over_runs.def_vmap
def _add(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    total = jnp.sum(value, axis=0, dtype=value.dtype) if batched[0] else size * value
    return sum_over_runs(total), False


def any_run(condition: Scalar) -> Array:
    return max_over_runs(jnp.asarray(condition))


def num_blocks(size: Scalar, block: int) -> Array:
    """Enough blocks for the widest of the runs that are vmapped together."""
    return jax.lax.div(max_over_runs(jnp.int32(size)) + (block - 1), jnp.int32(block))


def when(condition: Scalar, update: Callable[[T], T], value: T, cheap: bool = False) -> T:
    """`update(value)` if `condition` holds, else `value`. Costs nothing while no run needs it.

    An accelerator always computes a `cheap` update, since a branch makes it wait for the host.
    """
    if condition is True:
        return update(value)
    # vmap goes through a branch twice, but remembers a jitted function.
    updated = jax.jit(lambda v: select(condition, update(v), v))

    def branched(value: T) -> T:
        return jax.lax.cond(any_run(condition), updated, lambda v: v, value)

    if cheap:
        return jax.lax.platform_dependent(value, cpu=branched, default=updated)
    return branched(value)


def own_kernel(words: Array, fn: Callable[..., Array], *args: Array) -> Array:
    """`fn(*args)` as a kernel of its own, for code that runs on a CPU.

    XLA would fuse it into its neighbours and loop over their short last axis, mostly in scalar
    code. It drops optimisation barriers before it fuses, but keeps a branch that it cannot predict.
    The branch here tests something that holds for any two unsigned `words`, such as a key's.
    """
    out = jax.eval_shape(fn, *args)
    always = any_run(words[0] >= (words[0] & words[1]))
    return jax.lax.cond(always, fn, lambda *_: jnp.zeros(out.shape, out.dtype), *args)


def run_by_run(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, for a loop whose length differs so much between runs that a CPU should not wait.

    Under vmap on CPU the runs take turns. `fn` must get every array as an argument.
    """
    return jax.lax.platform_dependent(
        *args, cpu=jax.custom_batching.sequential_vmap(fn), default=fn
    )
