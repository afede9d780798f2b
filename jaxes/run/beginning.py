"""Makes the runs of a call: from x0, from a checkpoint, or from the result to resume."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.moving import search_again
from jaxes.core.state import State
from jaxes.run import feasibility
from jaxes.run.call import Call
from jaxes.run.compiled.kernels import shapes_of
from jaxes.run.compiled.placing import ObjectiveMesh
from jaxes.run.compiled.stepping import measure
from jaxes.run.host import stepper
from jaxes.run.inputs.constraints import values_at
from jaxes.run.inputs.variants import Variant
from jaxes.run.resuming import (
    require_record,
    resumed_states,
    with_run_axis,
    with_strategy_restored,
    without_open_rounds,
)
from jaxes.run.runs import PAUSED, Runs, on_host, prepared_for_aux
from jaxes.run.xla import jit_for_one_call
from jaxes.space.layout import LARGE_MODEL
from jaxes.space.space import Start
from jaxes.storage.result import Result
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import AnyArray, Scalar, num_bytes, select
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.constraints.queries import guard_of
from jaxes.wrappers.stack import begin, wrapped
from jaxes.wrappers.stopwatch import RunningTimes, Stopwatch, StopwatchState
from jaxes.wrappers.warm_start import with_warm_aux

# `bytes_of_state` needs only the shapes of a new state. With jit, JAX caches them between calls.
_begin_jitted = jax.jit(begin, static_argnames="final_check")


def begin_runs(
    call: Call, wave: range, checkpointed: Result | None = None, forgets: bool = False
) -> Runs:
    """Return the runs with the numbers in `wave`, ready for a driver to step.

    They go on from `checkpointed` if that is given, or else from the call's `resume`, or else they
    start anew. With `forgets`, the resumed runs drop all values, because the problem has changed.
    """
    problem = call.problem
    start = problem.starts.start
    variants = problem.variants.of(wave)
    labels = {} if problem.starts.single else problem.variants.labels(wave)
    resumed = problem.resume and problem.resume[wave.start : wave.stop]
    earlier = with_run_axis(checkpointed) if checkpointed else resumed

    # New states are made even for runs that go on, which are then checked against them.
    is_large = start.dimension > LARGE_MODEL
    states = _new_states(call, wave, variants, in_outline=is_large and bool(earlier))
    if earlier:
        same_call = bool(checkpointed)
        with call.hardware.entered():
            earlier = with_strategy_restored(
                earlier,
                call.job.algorithm,
                problem.strategy_json,
                call.hardware.compiled,
                same_call,
            )
        states = resumed_states(earlier, states, labels, call.max_evals, same_call=same_call)
        require_record(earlier, problem.records, same_call)
        states = _expecting_aux(call, states)
        if forgets:
            with call.hardware.entered():
                states = _forgotten(call.job.algorithm, states, variants)
            earlier = without_open_rounds(earlier)
    if problem.constraints is not None:
        states = _checked_for_feasibility(call, states, variants.args, bool(earlier))
    if start.warm and start.warm_aux is not None and not earlier:
        with call.hardware.entered():
            states = jax.vmap(with_warm_aux, (0, None, None))(states, start.warm[1], start.warm_aux)

    states = on_host(states, may_share=call.hardware.compiled)
    entry = _history_entry(call, jax.tree.map(lambda leaf: leaf[0], states), variants[0].args)
    with call.hardware.entered():
        runs = Runs.of(call.job.algorithm, states, variants, labels, entry, call.max_evals)
    runs.set_aside(call.record_rows)
    if earlier:
        runs.continue_from(earlier, problem.metrics)
    return runs


def bytes_of_state(call: Call) -> int:
    """Return the size of one run's state, without making one."""
    starts = call.problem.starts
    points = starts.restart_points(starts.key[None], starts.start.x[None])
    with call.hardware.entered():
        state = _begin_jitted.eval_shape(
            call.job.algorithm,
            starts.key,
            starts.start,
            restart_points=None if points is None else points[0],
            final_check=starts.final_check,
        )
    return num_bytes((state, call.problem.carry))


def _new_states(call: Call, wave: range, variants: Variant, in_outline: bool) -> State:
    starts = call.problem.starts
    keys, x = starts.of(wave)
    restart_points = starts.restart_points(keys, x)
    with call.hardware.entered():
        states = begin_all(
            call.job.algorithm,
            starts.start,
            starts.maximize,
            starts.share_keys,
            starts.final_check,
            keys,
            x,
            restart_points,
            variants,
            in_outline,
        )
    if call.problem.carry is not None:
        carries = jax.tree.map(lambda leaf: np.stack([leaf] * len(wave)), call.problem.carry)
        states = Carry.added_to(states, carries)
    if timing := call.timing:
        dtype = call.problem.layout.dtype
        stopwatch = StopwatchState(
            times=RunningTimes.unreached(np.tile(np.array(timing.targets, dtype), (len(wave), 1))),
            least_loss=np.asarray(states.sign) * dtype.type(timing.optimum),
            of_answers=np.full(len(wave), timing.regret_of == "answers"),
        )
        states = Stopwatch.added_to(states, stopwatch)
    return _expecting_aux(call, states)


@functools.partial(jit_for_one_call, static_argnums=(3, 4, 9))
def begin_all(
    strategy: Strategy,
    start: Start,
    maximize: Scalar,
    share_keys: bool,
    final_check: bool,
    keys: Array,
    x: Array,
    restart_points: Array | None,
    variants: Variant,
    in_outline: bool = False,
) -> State:
    """Return the first states of many runs.

    The arguments from `keys` to `variants` have a leading run axis. A state `in_outline` only
    serves to check a resumed one, so it lacks the search and the points, which may be large.
    """

    def one(key: Array, x: Array, restart_points: Array | None, variant: Variant) -> State:
        sigma = variant.options.get("sigma0", 1) * start.sigma
        own = dataclasses.replace(start, x=x, sigma=sigma.astype(x.dtype))
        options = maximize, share_keys, restart_points, final_check
        state = begin(variant.strategy(strategy), key, own, *options)
        if not in_outline:
            return state
        best = dataclasses.replace(state.best, point=state.best.point[:0])
        return dataclasses.replace(state, search=None, recommendation=best.point, best=best)

    return jax.vmap(one)(keys, x, restart_points, variants)


@jit_for_one_call
def _forgotten(strategy: Strategy, states: State, variants: Variant) -> State:
    """Let each run search again from its answer. A search that had ended gets its first steps."""

    def one(state: State, variant: Variant) -> State:
        own = wrapped(variant.strategy(strategy), state)
        point = state.recommendation
        again = search_again(own.algorithm, state, point, step=1)
        has_ended = jnp.isin(state.status, jnp.array(PAUSED), invert=True) & ~state.running
        return own.forgotten(select(has_ended, again, state), point)

    return jax.vmap(one)(states, variants)


def _expecting_aux(call: Call, states: State) -> State:
    with call.hardware.entered():
        return prepared_for_aux(states, *call.problem.aux) if call.problem.aux else states


def _checked_for_feasibility(call: Call, states: State, own_args: tuple, resumed: bool) -> State:
    """Evaluate the constraints at the points that the runs begin with, and act on the values."""
    starts = call.problem.starts

    def constraints_at(points: np.ndarray) -> np.ndarray:
        return values_at(call.problem.constraints, starts, points, own_args)

    states = jax.tree.map(np.asarray, states)
    with call.hardware.entered():
        if resumed:
            feasibility.require_same_constraints(states, constraints_at)
        elif starts.start.warm:
            states = feasibility.with_warm_points(states, starts.start.warm, constraints_at)
        if guard_of(states):
            feasibility.require_safe_start(states, constraints_at)
    return states


def _history_entry(call: Call, state: State, own_args: tuple) -> dict[str, AnyArray]:
    """Return an example of an entry of the history, from which its columns take their form."""
    if call.hardware.compiled:
        job = dataclasses.replace(
            call.job, objective=None, constraints=None, aux_constraints=None, update_carry=None
        )
        with ObjectiveMesh.of(job).entered():
            return shapes_of(measure, job, own_args, state)
    entry = stepper.measure(call.job, own_args, state, call.hardware)
    # A Python metric may give an int at the start, and floats later.
    integers = [name for name in call.job.metrics if entry[name].dtype.kind in "iu"]
    return entry | {name: entry[name].astype(float) for name in integers}
