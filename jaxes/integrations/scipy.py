"""Runs a strategy as a custom `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxes.core import search
from jaxes.core.state import MAX_EVALS
from jaxes.core.status import Status
from jaxes.integrations.scipy_constraints import as_one_function
from jaxes.run.api import minimize
from jaxes.run.evaluator import evaluator
from jaxes.run.host.workers import Workers
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout
from jaxes.storage.result import Result
from jaxes.strategies.base import Strategy
from jaxes.utils.checks import check_count, check_range
from jaxes.utils.values import unmasked
from jaxes.wrappers.constraints.queries import violation_of

__all__ = ["as_scipy_method"]


def as_scipy_method(
    strategy: Strategy | None = None,
    *,
    sigma0: Any = 1.0,
    key: int | Array = 0,
    devices: Any = None,
) -> Callable[..., OptimizeResult]:
    """Make a `method` for `scipy.optimize.minimize` that runs a strategy.

    The method works in float64, and calls `fun` as ordinary Python. It takes bounds, and inequality
    `constraints` in any of SciPy's forms. Its `options` are:

    - `maxfev`, the most evaluations, by default 5,000 for each variable;
    - `maxiter`, the most generations;
    - `tol`, which stops the run when every coordinate's step is below it. The default is 1e-8 times
      `sigma0`, or times the width of the bounds where that is smaller;
    - `target`, `workers` and `eval_timeout`, as in `jaxes.minimize`;
    - `disp`, which shows the progress;
    - `sigma0` and `key`, which override the arguments below.

    In the result, `x` is the strategy's recommendation, or the point that reached the target. `fun`
    is one further evaluation there, which `nfev` and `maxfev` include. `success` means that the run
    reached the target or `tol`, or has converged. `status` is then 0. Otherwise it is 1 for
    `maxfev`, 2 for `maxiter`, 3 for a failure, and 99 if the callback stopped the run.

    A start outside the bounds is clipped, and an equality constraint is refused. Derivatives and
    unknown options are not used, and get a warning. `callback(xk)` gets the recommendation, and
    `callback(intermediate_result)` the best evaluation.

    Args:
        strategy: The strategy. The default is that of `jaxes.minimize`.
        sigma0: The initial step size, as one number or one for each variable.
        key: A seed or a JAX key.
        devices: Where the strategy computes, as in `jaxes.minimize`.

    Examples:
        >>> import jaxes, scipy.optimize
        >>> method = as_scipy_method(jaxes.CMSA())
        >>> scipy.optimize.minimize(lambda x: x @ x, [3, -2], method=method).success
        True
    """

    def method(
        fun: Callable,
        x0: Any,
        args: tuple = (),
        *,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable | None = None,
        maxfev: int | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        target: float | None = None,
        workers: Any = None,
        eval_timeout: float | None = None,
        disp: bool = False,
        sigma0: Any = sigma0,
        key: int | Array = key,
        **others: Any,
    ) -> OptimizeResult:
        _warn_of_unused(others)
        start = np.array(x0, np.float64).ravel()
        lower, upper = _read_bounds(bounds, len(start))
        free = lower != upper
        start = np.clip(start, lower, upper)
        maxfev = 5000 * len(start) if maxfev is None else min(maxfev, MAX_EVALS + 1)
        maxiter = None if maxiter == np.inf else maxiter
        check_count("maxfev", maxfev, 2, 2**32)
        check_count("maxiter", maxiter)
        check_range("tol", tol, 0)
        sigma0 = np.broadcast_to(sigma0, start.shape)[free]
        embedded = _Embedded(fun, args, start, free)
        g, keep_feasible = as_one_function(constraints, start)
        worker_settings = Workers.read(False, workers, eval_timeout)
        if not free.any():
            # There is nothing to search, so the one possible point is evaluated.
            met = np.array(g is None or g(start) <= 0)
            feasible = bool(met.all())
            whole_fun = _Embedded(fun, args, start, ~free)
            is_forbidden = np.any(~met & keep_feasible)
            value = np.nan if is_forbidden else whole_fun.value(start, worker_settings)
            return OptimizeResult(
                x=start,
                fun=value,
                nfev=1,
                nit=0,
                success=feasible,
                status=0 if feasible else 3,
                message="The bounds fix every variable.",
            )

        monitor = _Monitor(
            embedded,
            callback,
            maxiter,
            tol=1e-8 * np.minimum(sigma0, (upper - lower)[free]) if tol is None else tol,
        )
        result = minimize(
            embedded,
            start[free],
            strategy,
            sigma0=sigma0,
            max_evals=maxfev - 1,  # One evaluation is kept for the answer.
            target=target,
            bounds=None if bounds is None else (lower[free], upper[free]),
            constraints=g and _Embedded(g, (), start, free),
            keep_feasible=keep_feasible,
            key=key,
            jit=False,
            workers=workers,
            eval_timeout=eval_timeout,
            devices=devices,
            callback=monitor,
            progress=bool(disp),
        )
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        x = result.x
        status, message = monitor.verdict or _verdict(result.status)
        value = embedded.value(x, worker_settings)
        if status == 0 and not np.isfinite(value):
            status = 3
            message = "The objective is not finite at the recommendation."
        return OptimizeResult(
            x=embedded.whole(x),
            fun=value,
            nfev=result.num_evals + 1,
            nit=result.num_generations,
            success=status == 0,
            status=status,
            message=message,
        )

    return method


def _verdict(status: Status) -> tuple[int, str]:
    """Translate a run's status into the `status` and the `message` of SciPy's result."""
    if status.success:
        code = 0
    elif status in (Status.BUDGET_SPENT, Status.POPULATION_CAPPED):
        code = 1
    else:
        code = 3
    return code, status.message.replace("max_evals", "maxfev")


def _warn_of_unused(others: dict[str, Any]) -> None:
    """Warn of derivatives and unknown options. SciPy passes None for what the user left out."""
    for name in ("jac", "hess", "hessp"):
        if others.pop(name, None) is not None:
            warnings.warn(f"jaxes does not use {name}.", RuntimeWarning, stacklevel=4)
    if unknown := [name for name, value in others.items() if value is not None]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )


def _read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bounds of `n` variables, from any of SciPy's forms."""
    try:
        if bounds is None or isinstance(bounds, Bounds):
            sides = (-np.inf, np.inf) if bounds is None else (bounds.lb, bounds.ub)
        else:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            sides = tuple(np.array(pairs, float).T)
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds, or {n} (min, max) pairs."
        ) from error
    for i in np.flatnonzero(~(lower <= upper))[:1]:
        raise ValueError(
            f"The lower bound of x[{i}], {lower[i]}, is above its upper bound, {upper[i]}."
        )
    return lower, upper


class _Embedded:
    """The user's function, as a function of only those variables that the bounds leave free.

    Equal bounds fix a variable, which keeps its value in `start`. The mask `free` marks the others.
    This is a class and not a closure, so that it can be pickled for `workers`.
    """

    def __init__(self, fun: Callable, args: tuple, start: np.ndarray, free: np.ndarray) -> None:
        self.fun = fun
        self.args = args
        self.start = start
        self.free = free

    def whole(self, x: np.ndarray) -> np.ndarray:
        """Return the vector of all variables, given the free ones."""
        whole = self.start.copy()
        whole[self.free] = x
        return whole

    def __call__(self, x: np.ndarray) -> Any:
        return self.fun(self.whole(x), *self.args)

    def value(self, x: np.ndarray, workers: Workers) -> float:
        """Evaluate `x` once, outside the run. Only a call with a time limit goes to a worker."""
        if workers.timeout is None:
            return float(np.asarray(unmasked(self(x))).item())
        hardware = Hardware.read(False, workers=workers.given, eval_timeout=workers.timeout)
        hardware = hardware.with_precision_of(x)
        with hardware.entered():
            layout = Layout.of(x)
        with evaluator(Function.of(self), None, layout, None, hardware) as evaluate:
            value = evaluate([(x, ())], np.zeros((1, 2), np.uint32)).values.item()
        if evaluate.failure is not None:
            raise evaluate.failure
        return value


class _Monitor:
    """Calls the user's callback once a generation, and stops the run at `maxiter` or `tol`.

    Attributes:
        generation: The number of generations at the latest call that was acted on.
        verdict: SciPy's status and message if this monitor has stopped the run, and otherwise None.
        wants_result: Whether the user's callback has SciPy's form `callback(intermediate_result)`,
            which gets the best evaluation. The form `callback(xk)` gets the recommendation.
    """

    def __init__(self, embedded: _Embedded, callback: Any, maxiter: int | None, tol: Any) -> None:
        self.embedded = embedded
        self.callback = callback
        self.maxiter = maxiter
        self.tol = tol
        self.generation = 0
        self.verdict: tuple[int, str] | None = None
        try:
            self.wants_result = set(inspect.signature(callback).parameters) == {
                "intermediate_result"
            }
        except (TypeError, ValueError):  # There is no callback, or it has no signature.
            self.wants_result = False

    def __call__(self, result: Result) -> bool:
        """Return whether the run is to stop."""
        if result.num_generations == self.generation or result.state is None:
            return False
        self.generation = result.num_generations
        state = result.state
        try:
            if self.wants_result:
                so_far = {
                    "nit": self.generation,
                    "nfev": result.num_evals,
                    "fun": float(result.best_value),
                }
                self.callback(
                    intermediate_result=OptimizeResult(
                        x=self.embedded.whole(result.best_x), **so_far
                    )
                )
            elif self.callback is not None:
                self.callback(self.embedded.whole(result.x))
        except StopIteration:
            self.verdict = 99, "`callback` raised `StopIteration`."
            return True
        steps = np.asarray(search.steps(state.search) * state.space.scale)
        if result.status is Status.RUNNING:
            feasible = violation_of(state) == 0
            if feasible and np.all(steps < self.tol):
                self.verdict = 0, "The steps have shrunk below tol."
            elif self.maxiter is not None and self.generation >= self.maxiter:
                self.verdict = 2, "maxiter generations have passed. Raise it to go further."
        return self.verdict is not None
