"""The two functions that run a strategy to its end: `minimize` for one run, `sweep` for many."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array

from jaxes.run.call import Call
from jaxes.run.inputs.arguments import DEFAULT_MAX_MEMORY, Arguments
from jaxes.run.waves import run_in_waves
from jaxes.run.within_trace import run_within_trace
from jaxes.storage.result import Result
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import outside_user_settings


@outside_user_settings()
def minimize(
    fn: Callable,
    x0: PyTree,
    strategy: Strategy | None = None,
    *,
    sigma0: PyTree = 1.0,
    max_evals: int | float,
    target: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    integrality: PyTree = False,
    log_scale: PyTree = False,
    categorical: PyTree = False,
    constraints: Callable | None = None,
    keep_feasible: bool | Sequence[bool] = False,
    has_aux: bool = False,
    aux_constraints: Callable | None = None,
    record: bool = False,
    carry: PyTree = None,
    update_carry: Callable | None = None,
    maximize: bool = False,
    args: tuple = (),
    key: int | Array = 0,
    share_keys: bool = False,
    restarts: bool = False,
    final_check: bool = True,
    batched: bool = False,
    jit: bool = True,
    workers: Any = None,
    eval_timeout: float | None = None,
    metrics: Mapping[str, Callable] | None = None,
    callback: Callable[[Result], Any] | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    resume: Result | str | os.PathLike | None = None,
    warm_start: tuple[PyTree, Any] | dict | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_interval: float = 60.0,
    devices: Any = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
) -> Result:
    """Minimise `fn(x, *args)`, starting from `x0`. The call itself works under jit and vmap.

    Args:
        fn: The objective, which returns one number for one point. If it has a parameter named
            `key`, that gets a fresh JAX key for each evaluation. NaN and infinities count as failed
            evaluations, and rank last.
        x0: The starting point: any pytree of numbers, or a function that draws one from a key.
        strategy: The algorithm. The default is `NoisyCMA()`, and in many dimensions `DiagonalES()`.
        sigma0: The initial step size: a scalar, or a pytree like `x0`.
        max_evals: An exact upper bound on the counted evaluations, up to 2³² − 1.
        target: Stop once the answer is this good. Under noise, its mean value must clearly be.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`, or a dict of such pairs by
            name. Equal bounds fix a coordinate. Here and in `sigma0`, `integrality`, `log_scale`
            and `categorical`, an entry that a dict leaves out gets the default.
        integrality: Which coordinates are whole numbers: a boolean, or a pytree like `x0`.
        log_scale: Which coordinates are searched as ln x, in the form of `integrality`. For them, a
            `sigma0` of 1 is a factor of e.
        categorical: Which coordinates are categories, in the form of `integrality`. Their values
            are the whole numbers within their bounds, and have no order.
        constraints: A cheap function of x without noise. x is feasible where every value that it
            returns is ≤ 0. `fn` is also called at infeasible points, and may return NaN there.
        keep_feasible: Never call `fn` where `constraints` are violated. This is one flag, or a flag
            for each of their values. `x0` must meet the flagged constraints.
        has_aux: Whether `fn` returns `(value, aux)`, where aux is a pytree of side results, all of
            them numbers.
        aux_constraints: A function of aux. x is feasible where the expectation of every value that
            it returns is ≤ 0.
        record: Keep every evaluation, in `Result.evaluations`.
        carry: A pytree that belongs to the run, such as the statistics of observations. An
            objective or a metric gets it if it has a parameter named `carry`.
        update_carry: After each round of the search, the carry becomes
            `update_carry(carry, mean_aux)`. `mean_aux` is the mean of aux over the round's
            successful evaluations, or None without `has_aux`. `Result.carry` holds the last carry.
            A round in which no aux is finite leaves it unchanged, and so does the final check.
        maximize: Seek the highest value. Values, the target and the history keep their sign.
        args: Further arguments of `fn`.
        key: The seed: an int, or any JAX key.
        share_keys: Use common random numbers: points that the strategy compares get the same `key`.
            A strategy with one point a round shares none, except `ResamplingOnePlusOne`.
        restarts: Spend the whole budget, over as many starts as it takes. New starts come from an
            `x0` that is a function, or else from within the bounds.
        final_check: Evaluate the answer before the run ends, from the budget. Without noise, `x` is
            then the best point evaluated, and x0 is among those. Under noise, x0 is returned if the
            strategy's recommendation is clearly worse. Turn it off to study an algorithm as it is.
        batched: Whether `fn` takes many points, and as many keys, on a leading axis, and returns a
            value for each.
        jit: If false, `fn` is called as plain Python on NumPy arrays, once for each counted
            evaluation.
        workers: What makes the calls of `fn` side by side, with `jit=False`: a number of processes,
            an executor, or a map-like callable.
        eval_timeout: The seconds after which a call of `fn` counts as failed, with `jit=False`.
        metrics: Functions of the recommended x, by name, to record in the history. A metric that
            needs more arguments gets those of `fn`.
        callback: A function that gets the `Result` so far after each round. If it returns a true
            value, the run stops.
        time_limit: The seconds after which the run stops, compilation included.
        progress: Whether to draw a progress bar. By default, terminals and notebooks get one.
        resume: A `Result`, or the path of a saved one, to go on from. `max_evals` is the total.
        warm_start: Earlier evaluations for a surrogate strategy's archive: `(points, values)`, or
            a result's `evaluations`.
        checkpoint: A .npz file or a folder in which the run is saved. If the same call is made
            again, it goes on from there.
        checkpoint_interval: The seconds between saves.
        devices: A `Mesh` or a list of devices. The default is all devices of this process, and with
            `jit=False` the CPU. Devices of several processes, such as `jax.devices()`, share each
            round's evaluations. All those processes must then make the same call.
        max_memory: The most bytes that the evaluations kept by `record` may take.

    Examples:
        >>> import jax.numpy as jnp, jaxes
        >>> result = jaxes.minimize(lambda x: (x - 4) ** 2, 0.0, jaxes.OnePlusOne(), max_evals=200)
        >>> round(float(result.x), 3)
        4.0
    """
    call = Call.read(Arguments(**locals()))
    if not call.is_traced:
        return run_in_waves(call)
    if not jit or callback or time_limit or resume is not None or checkpoint is not None:
        raise TypeError(
            "jit=False, callback, time_limit, resume and checkpoint need the host, so they cannot "
            "be used inside jit or vmap. Leave them out, or call minimize outside."
        )
    return run_within_trace(call)


@outside_user_settings()
def sweep(
    fn: Callable,
    x0: PyTree,
    strategy: Strategy | None = None,
    *,
    num_runs: int,
    sigma0: PyTree = 1.0,
    max_evals: int | float,
    target: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    integrality: PyTree = False,
    log_scale: PyTree = False,
    categorical: PyTree = False,
    constraints: Callable | None = None,
    keep_feasible: bool | Sequence[bool] = False,
    has_aux: bool = False,
    aux_constraints: Callable | None = None,
    record: bool = False,
    carry: PyTree = None,
    update_carry: Callable | None = None,
    maximize: bool = False,
    args: tuple = (),
    key: int | Array = 0,
    share_keys: bool = False,
    restarts: bool = False,
    final_check: bool = True,
    batched: bool = False,
    jit: bool = True,
    workers: Any = None,
    eval_timeout: float | None = None,
    metrics: Mapping[str, Callable] | None = None,
    callback: Callable[[Result], Any] | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    resume: Result | str | os.PathLike | None = None,
    warm_start: tuple[PyTree, Any] | dict | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_interval: float = 60.0,
    grid: Mapping[str, Sequence[float]] | None = None,
    per_run_args: tuple = (),
    devices: Any = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
) -> Result:
    """Make many independent runs of `minimize` in batches. The result has a leading run axis.

    Seed i draws the random numbers of `minimize(key=jax.random.fold_in(key, i))`. The options are
    those of `minimize`, and `max_evals` applies to each run. The following are new, or differ.

    Args:
        num_runs: The number of seeds.
        callback: A function that gets the `Result` of the runs in progress, about twice a second.
        grid: Lists of values by name, for options of the strategy and for "sigma0", which
            multiplies `sigma0`. A wrapped strategy's option is named like "strategy.tau". Every
            combination runs with every seed, and `Result.labels` tells them apart.
        per_run_args: Arguments of `fn` after `args`, each with one item for each seed: an array or
            a pytree with a leading axis of `num_runs`, or a list.
        max_memory: The most bytes of state to hold at a time. A sweep that needs more makes its
            runs in waves, one group after another, and its result has no `state`. The record of all
            runs may take as much again.

    Examples:
        >>> import jaxes
        >>> fn = lambda x: (x - 4) ** 2
        >>> result = jaxes.sweep(fn, 0.0, jaxes.OnePlusOne(), num_runs=3, max_evals=200)
        >>> [round(float(x), 2) for x in result.x]
        [4.0, 4.0, 4.0]
    """
    call = Call.read(Arguments(**locals()))
    if call.is_traced:
        raise TypeError(
            "sweep schedules from the host, so it cannot be traced. Use vmap(minimize)."
        )
    return run_in_waves(call)
