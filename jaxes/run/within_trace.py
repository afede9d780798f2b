"""Runs `minimize` under the user's own jit or vmap, as one computation without the host."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.run import feasibility, integer_aux
from jaxes.run.call import Call
from jaxes.run.compiled import buckets, loop
from jaxes.run.compiled.arrangement import factored_row
from jaxes.run.compiled.bursts import refactor_period, with_bursts
from jaxes.run.compiled.kernels import call_jitted
from jaxes.run.gradients import refusing_gradient, without_gradient
from jaxes.storage.result import Result, summarise
from jaxes.utils.batching import of_a_valid_run
from jaxes.utils.pytree import select
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.constraints.queries import guard_of
from jaxes.wrappers.stack import begin, with_aux, wrapped
from jaxes.wrappers.warm_start import with_warm_aux

_LARGEST_ROUND = 2**25  # The room for a round's values is set aside in advance, up to this size.


def run_within_trace(call: Call) -> Result:
    """Run the call's one run to its end, in the same loop that a sweep runs piece by piece."""
    job = call.job
    state = _first_state(call)
    strategy = wrapped(job.algorithm, state)

    tuning = buckets.tuning_under_jit()
    numbers_per_row = factored_row(job, state, tuning) or state.space.dimension
    largest_round = min(strategy.sizes(state, call.max_evals).most, _LARGEST_ROUND)
    chosen = buckets.choose_buckets(strategy.sizes(state), numbers_per_row, tuning)
    chosen = buckets.within(chosen, largest_round)
    chosen = with_bursts(chosen, job, tuning, refactor_period(job.algorithm, state))

    objectives = tuple(job.objective.at_rows(bucket.block) for bucket in chosen)
    args: tuple = replace(job, objective=None), objectives, state
    inputs = args
    args = without_gradient(inputs)
    first = args[-1]
    if guard_of(first):  # Under vmap, even a run that never begins has its rows evaluated.
        *functions, idle = of_a_valid_run(args, first.running)
        args = *functions, replace(idle, status=first.status)
    state, log, buffer = call_jitted(loop.run_fused, args, (chosen, call.record_rows))
    state = select(first.running, state, first) if guard_of(first) else state
    state, log, buffer = refusing_gradient((state, log, buffer), inputs)
    record = buffer and buffer.padded(call.max_evals)
    result = summarise(state, log.history(call.max_evals), call.problem.strategy_json, record)
    for _, is_rounded in integer_aux.rounded_leaves(call, result):
        status = jnp.where(is_rounded, Status.INVALID_INPUT.value, result.status)
        result = replace(result, status=status)
    return result


def _first_state(call: Call) -> State:
    """Do as `begin_runs` does, for one traced run, where nothing can raise an error."""
    problem = call.problem
    starts = problem.starts
    start = starts.start
    key = starts.keys[0]
    points = starts.restart_points(starts.keys, start.x[None])
    own_points = None if points is None else points[0]
    options = starts.maximize, starts.share_keys, own_points, starts.final_check
    state = begin(call.job.algorithm, key, start, *options)
    if problem.carry is not None:
        state = Carry.added_to(state, problem.carry)
    if problem.aux:
        state = with_aux(state, *problem.aux)
    if (constraints := problem.constraints) is not None:
        on_rows = jax.vmap(lambda x: constraints(x, key, ()))
        state = feasibility.begun_under_jit(state, start, on_rows)
    if start.warm and start.warm_aux is not None:
        state = with_warm_aux(state, start.warm[1], start.warm_aux)
    return state
