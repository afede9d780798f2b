"""`minimize` and `sweep`."""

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
from jaxes.utils.settings import in_engine


@in_engine()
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
    maximize: bool = False,
    args: tuple = (),
    key: int | Array = 0,
    share_keys: bool = False,
    restarts: bool = False,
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
        fn: Gives one number for one point. A parameter named `key` gets a fresh JAX key for each
            evaluation. NaN and infinities count as failed evaluations, and rank last.
        x0: Any pytree of numbers, or a function that draws one from a key.
        strategy: Defaults to `NoisyCMA()`, and in many dimensions to `DiagonalES()`.
        sigma0: The initial step size: a scalar, or a pytree like `x0`.
        max_evals: An exact upper bound on the counted evaluations, up to 2³² − 1.
        target: Stop once an evaluation is this good.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`. Equal bounds fix a
            coordinate.
        integrality: Which coordinates are whole numbers: a boolean, or a pytree like `x0`.
        log_scale: Likewise, which are searched as ln x. There a `sigma0` of 1 is a factor of e.
        categorical: Likewise, which are whole numbers within their bounds, in no order.
        constraints: A cheap function of x without noise. x is feasible where all that it returns
            is ≤ 0. `fn` is also called elsewhere, and may return NaN there.
        keep_feasible: Never call `fn` where `constraints` are violated: one flag, or one for each
            of their values. `x0` must meet them.
        has_aux: `fn` returns `(value, aux)`, where aux is a pytree of numbers.
        aux_constraints: A function of aux. x is feasible where the expectation of all that it
            returns is ≤ 0.
        record: Keep every evaluation, in `Result.evaluations`.
        maximize: Seek the highest value. Values, the target and the history keep their sign.
        args: Further arguments of `fn`.
        key: The seed: an int, or any JAX key.
        share_keys: Common random numbers: points that the strategy compares get the same `key`.
        restarts: Spend the whole budget, over as many starts as it takes. New starts come from an
            `x0` that is a function, or else from the box.
        batched: `fn` takes many points, and as many keys, on a leading axis, and gives a value for
            each.
        jit: False calls `fn` as plain Python on NumPy arrays, once for each counted evaluation.
        workers: With `jit=False`: a number of processes, an executor, or a map-like callable.
        eval_timeout: With `jit=False`: the seconds after which a call counts as failed.
        metrics: Functions of the recommendation, by name, to record in the history. One that
            needs more arguments gets those of `fn`.
        callback: Gets the `Result` so far after each round. A true value stops the run.
        time_limit: In seconds, compilation included.
        progress: Whether to draw a bar; by default, in terminals and notebooks.
        resume: A `Result`, or the path of a saved one, to go on from. `max_evals` is the total.
        warm_start: `(points, values)` evaluated already, or a result's `evaluations`, for a
            surrogate strategy's archive.
        checkpoint: A .npz file or a folder. The run is saved there, and the same call goes on from
            it.
        checkpoint_interval: The seconds between saves.
        devices: A `Mesh` or a list of devices. Defaults to all of this process, and with
            `jit=False` to the CPU.
        max_memory: The most bytes that a record may take.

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


@in_engine()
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
    maximize: bool = False,
    args: tuple = (),
    key: int | Array = 0,
    share_keys: bool = False,
    restarts: bool = False,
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
    """Many independent runs of `minimize`, batched. The result has a leading run axis.

    Seed i draws the random numbers of `minimize(key=jax.random.fold_in(key, i))`. The options are
    those of `minimize`, with `max_evals` for each run, and these:

    Args:
        num_runs: How many seeds.
        callback: Gets the `Result` of the runs in progress, about twice a second.
        grid: Lists of values by name, for options of the strategy and for "sigma0", which
            multiplies `sigma0`. Every combination runs with every seed, and `Result.labels` tells
            them apart.
        per_run_args: Arguments of `fn` after `args`, each with one item for each seed: an array or
            a pytree with a leading axis of `num_runs`, or a list.
        max_memory: The bytes of state to hold at a time. A sweep with more runs in waves, and its
            result has no `state`. The record of all runs may take as much again.
    """
    call = Call.read(Arguments(**locals()))
    if call.is_traced:
        raise TypeError(
            "sweep schedules from the host, so it cannot be traced. Use vmap(minimize)."
        )
    return run_in_waves(call)
