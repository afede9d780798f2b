"""From a request to its runs, and from those to the result that the caller sees."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxes.core.space.space import Start
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.engine.host import stepper
from jaxes.engine.request import Request
from jaxes.engine.resuming import adopt, with_run_axis
from jaxes.engine.runs import Runs, begin_all
from jaxes.results import history
from jaxes.results.result import Result, on_host, tidy


def begin(request: Request, wave: range, checkpointed: Result | None = None) -> Runs:
    """Some of the runs: from their checkpoint, from the result to resume, or from x0."""
    job, budget, variants = request.job, int(request.max_evals), request.variants.of(wave)
    labels = {} if request.num_runs is None else request.variants.labels(wave)
    keys = request.keys[np.array(wave) % len(request.keys)]
    x = _flat_x0(request, keys)
    with jax.enable_x64(request.x64):
        states = begin_all(
            job.strategy, request.start, request.maximize, request.share_keys, keys, x, variants
        )
    earlier = (
        with_run_axis(checkpointed)
        if checkpointed
        else request.resume and request.resume[wave.start : wave.stop]
    )
    if earlier:
        states = adopt(
            earlier, states, request.recipe, labels, budget, same_call=bool(checkpointed)
        )
    states = jax.tree.map(np.array, states)
    entry = _history_entry(request, jax.tree.map(lambda leaf: leaf[0], states))
    with jax.enable_x64(request.x64):
        runs = Runs.of(job.strategy, states, variants, labels, entry, budget)
    if earlier:
        runs.continue_from(earlier)
    return runs


def snapshot(
    request: Request, runs: Runs, unfinished: Status | None = None, max_evals: int | None = None
) -> Result:
    with jax.enable_x64(request.x64):
        result = runs.result(
            request.recipe, max_evals or int(request.max_evals), unfinished or Status.RUNNING
        )
    return result if request.jit else on_host(result)


def present(request: Request, result: Result) -> Result:
    return result[0] if request.num_runs is None else tidy(result)


def _history_entry(request: Request, state: State) -> dict[str, Any]:
    job = request.job
    if request.jit:
        return jax.eval_shape(history.measure, job, state)
    entry = stepper.measure(job.strategy, state, job.metrics, request.x64)
    # A Python metric may give an int at the start, and floats later.
    return entry | {k: entry[k].astype(float) for k in job.metrics if entry[k].dtype.kind in "iu"}


def _flat_x0(request: Request, keys: Array) -> np.ndarray:
    layout = request.start.layout
    if not request.draws_x0 or len(request.keys) == 1:
        return np.broadcast_to(request.start.x, (len(keys), layout.size))
    if request.jit:
        x = np.asarray(jax.vmap(lambda key: layout.flatten(request.x0(key), "x0"))(keys))
    else:
        x = np.stack([layout.flatten(request.x0(key), "x0") for key in keys])
    for extreme in (x.min(axis=0), x.max(axis=0)):
        Start.read(layout.unflatten(extreme), request.sigma0, request.bounds)
    return x
