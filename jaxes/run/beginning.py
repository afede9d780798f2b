"""Makes the runs of a call: from x0, from a checkpoint, or from the result to resume."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from jaxes.core.state import State
from jaxes.run import feasibility
from jaxes.run.call import Call
from jaxes.run.compiled.kernels import shapes_of
from jaxes.run.compiled.placing import ObjectiveMesh
from jaxes.run.compiled.stepping import measure
from jaxes.run.host import stepper
from jaxes.run.inputs.constraints import values_at
from jaxes.run.inputs.variants import Variant
from jaxes.run.resuming import require_record, resumed_states, with_run_axis, with_strategy_restored
from jaxes.run.runs import Runs, prepared_for_aux
from jaxes.run.xla import jit_for_one_call
from jaxes.space.space import Start
from jaxes.storage.result import Result
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import AnyArray, Scalar, num_bytes
from jaxes.wrappers.constraints.queries import guard_of
from jaxes.wrappers.stack import begin
from jaxes.wrappers.warm_start import with_warm_aux


def begin_runs(call: Call, wave: range, checkpointed: Result | None = None) -> Runs:
    """Return the runs with the numbers in `wave`, ready for a driver to step.

    They go on from `checkpointed` if that is given, or else from the call's `resume`, or else they
    start anew.
    """
    problem = call.problem
    start = problem.starts.start
    variants = problem.variants.of(wave)
    labels = {} if problem.starts.single else problem.variants.labels(wave)
    resumed = problem.resume and problem.resume[wave.start : wave.stop]
    earlier = with_run_axis(checkpointed) if checkpointed else resumed

    # New states are made even for runs that go on, which are then checked against them.
    states = _new_states(call, wave, variants)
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
    if problem.constraints is not None:
        states = _checked_for_feasibility(call, states, variants.args, bool(earlier))
    if start.warm and start.warm_aux is not None and not earlier:
        with call.hardware.entered():
            states = jax.vmap(with_warm_aux, (0, None, None))(states, start.warm[1], start.warm_aux)

    states = jax.tree.map(np.array, states)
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
        state = jax.eval_shape(
            begin,
            call.job.algorithm,
            starts.key,
            starts.start,
            restart_points=None if points is None else points[0],
        )
    return num_bytes(state)


def _new_states(call: Call, wave: range, variants: Variant) -> State:
    starts = call.problem.starts
    keys, x = starts.of(wave)
    restart_points = starts.restart_points(keys, x)
    with call.hardware.entered():
        states = begin_all(
            call.job.algorithm,
            starts.start,
            starts.maximize,
            starts.share_keys,
            keys,
            x,
            restart_points,
            variants,
        )
    return _expecting_aux(call, states)


@functools.partial(jit_for_one_call, static_argnums=3)
def begin_all(
    strategy: Strategy,
    start: Start,
    maximize: Scalar,
    share_keys: bool,
    keys: Array,
    x: Array,
    restart_points: Array | None,
    variants: Variant,
) -> State:
    """Return the first states of many runs. The last four arguments have a leading run axis."""

    def one(key: Array, x: Array, restart_points: Array | None, variant: Variant) -> State:
        sigma = variant.options.get("sigma0", 1) * start.sigma
        own = dataclasses.replace(start, x=x, sigma=sigma.astype(x.dtype))
        return begin(variant.strategy(strategy), key, own, maximize, share_keys, restart_points)

    return jax.vmap(one)(keys, x, restart_points, variants)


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
        job = dataclasses.replace(call.job, objective=None, constraints=None, aux_constraints=None)
        with ObjectiveMesh.of(job).entered():
            return shapes_of(measure, job, own_args, state)
    entry = stepper.measure(call.job, own_args, state, call.hardware)
    # A Python metric may give an int at the start, and floats later.
    integers = [name for name in call.job.metrics if entry[name].dtype.kind in "iu"]
    return entry | {name: entry[name].astype(float) for name in integers}
