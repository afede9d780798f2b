"""The loop for accelerators. A *burst* is a fixed number of rounds, with no branch on data.

For each condition of a loop or a branch, a GPU waits until the host has read it. That takes as long
as several small operations. Within a burst, a run that is not due idles: its rounds are dropped.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.core.lanes import max_over_runs
from jaxes.core.pytree import PyTree, Scalar
from jaxes.core.record import Tape
from jaxes.core.state import State
from jaxes.engine.compiled.cost import Cost
from jaxes.engine.compiled.placing import computations, has_effects
from jaxes.engine.compiled.rungs import Rung, Tuning
from jaxes.engine.compiled.stepping import Stepping, measure
from jaxes.engine.job import Job
from jaxes.results import history
from jaxes.results.history import Log

# For all of the user's functions together, on one point. Beyond this, idle rounds and metrics that
# no entry needs would cost more than the waits.
_MOST_OPERATIONS, _MOST_NUMBERS = 2**9, 2**20


def with_bursts(rungs: tuple[Rung, ...], job: Job, tuning: Tuning) -> tuple[Rung, ...]:
    """Where they pay. A callback would show the idle rounds, and a streamed round waits anyway."""
    cost = sum((part.cost for part in computations(job)), Cost())
    light = cost.operations <= _MOST_OPERATIONS and cost.numbers <= _MOST_NUMBERS
    if not light or has_effects(job):
        return rungs
    return tuple(
        dataclasses.replace(rung, burst=tuning.burst) if rung.capacity == rung.block else rung
        for rung in rungs
    )


def in_bursts(
    run: Stepping, state: State, log: Log, tape: Tape | None, goes_on: Callable, work: Scalar
) -> tuple[State, Log, Tape | None]:
    """For as long as `goes_on(next size, evaluations done)`. No run begins a round past `work`."""

    def entry(state: State) -> tuple[Array, dict[str, Array]]:
        return state.num_evals, measure(run.job, run.own, state)

    first = state, jnp.int32(0)
    carried, kept = _Bundle(first), _Bundle(jax.eval_shape(entry, state))

    @jax.jit  # so that vmap goes through it once
    def step(carry: tuple, _: None) -> tuple:
        (state, done), tape = carried.opened(carry[0]), carry[1]
        size = jnp.where(True if work is None else done < work, run.size_if_due(state), 0)
        state, tape = run.step(state, tape, size > 0)
        return (carried.tied((state, done + size)), tape), kept.tied(entry(state))

    def burst(carry: tuple) -> tuple:
        inner, log = carry
        inner, entries = lax.scan(step, inner, length=run.rung.burst)
        num_evals, entries = jax.vmap(kept.opened)(entries)
        return inner, log.record_last(jax.vmap(history.slot)(num_evals), entries)

    def another(carry: tuple) -> Array:
        state, done = carried.opened(carry[0][0])
        return goes_on(run.size_if_due(state), max_over_runs(done))

    carry = (carried.tied(first), tape), run.logged(log, state)
    (last, tape), log = lax.while_loop(another, burst, carry)
    return carried.opened(last)[0], log, tape


@dataclasses.dataclass(frozen=True)
class _Bundle:
    """Holds a pytree's scalars and vectors of 32 bits in one array, which one operation stores."""

    like: PyTree

    def tied(self, tree: PyTree) -> tuple[Array, list]:
        leaves = jax.tree.leaves(tree)
        words = [lax.bitcast_convert_type(a, jnp.uint32).ravel() for a in leaves if _fits(a)]
        return jnp.concatenate(words), [leaf for leaf in leaves if not _fits(leaf)]

    def opened(self, bundle: tuple[Array, list]) -> PyTree:
        sizes = [leaf.size for leaf in jax.tree.leaves(self.like) if _fits(leaf)]
        words, others = iter(lax.split(bundle[0], sizes)), iter(bundle[1])

        def leaf(like: Array) -> Array:
            if not _fits(like):
                return next(others)
            return lax.bitcast_convert_type(next(words), like.dtype).reshape(like.shape)

        return jax.tree.map(leaf, self.like)


def _fits(leaf: Array) -> bool:
    return leaf.ndim <= 1 and leaf.dtype.itemsize == 4
