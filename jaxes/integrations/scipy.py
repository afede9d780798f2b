"""A strategy as a method of `scipy.optimize.minimize`."""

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
    """A `method` for `scipy.optimize.minimize`. It works in float64, and calls `fun` as Python.

    Its `options` are `maxfev` (default 5,000·n), `maxiter`, `tol` (stop when every coordinate's
    step is below it; default 1e-8·sigma0), `target`, `workers`, `eval_timeout`, `disp`, `sigma0`
    and `key`. It takes inequality `constraints` in any of SciPy's forms.

    `x` is the strategy's recommendation, and `fun` one further evaluation there, which `nfev` and
    `maxfev` include. `success` means that the target or `tol` was reached.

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
        _warn_of(others)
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
        g, hard = as_one_function(constraints, start)
        patience = Workers.read(False, workers, eval_timeout)
        if not free.any():
            met = np.array(g is None or g(start) <= 0)
            feasible, only = bool(met.all()), _Embedded(fun, args, start, ~free)
            value = np.nan if np.any(~met & hard) else only.value(start, patience)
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
            1e-8 * np.minimum(sigma0, (upper - lower)[free]) if tol is None else tol,
        )
        result = minimize(
            embedded,
            start[free],
            strategy,
            sigma0=sigma0,
            max_evals=maxfev - 1,
            target=target,
            bounds=None if bounds is None else (lower[free], upper[free]),
            constraints=g and _Embedded(g, (), start, free),
            keep_feasible=hard,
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
        # The point that met the target is the answer to a call that names one.
        x = result.best_x if result.status is Status.TARGET_REACHED else result.x
        status, message = monitor.verdict or _verdict(result.status)
        value = embedded.value(x, patience)
        if status == 0 and not np.isfinite(value):
            status, message = 3, "The objective is not finite at the recommendation."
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
    code = (
        0
        if status.success
        else 1
        if status in (Status.BUDGET_SPENT, Status.POPULATION_CAPPED)
        else 3
    )
    return code, status.message.replace("max_evals", "maxfev")


def _warn_of(others: dict[str, Any]) -> None:
    for name in ("jac", "hess", "hessp"):
        if others.pop(name, None) is not None:
            warnings.warn(f"jaxes does not use {name}.", RuntimeWarning, stacklevel=4)
    if unknown := [name for name, value in others.items() if value is not None]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )


def _read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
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
    """`fun` over the variables that the bounds leave free. It pickles, for `workers`."""

    def __init__(self, fun: Callable, args: tuple, start: np.ndarray, free: np.ndarray) -> None:
        self.fun, self.args, self.start, self.free = fun, args, start, free

    def whole(self, x: np.ndarray) -> np.ndarray:
        whole = self.start.copy()
        whole[self.free] = x
        return whole

    def __call__(self, x: np.ndarray) -> Any:
        return self.fun(self.whole(x), *self.args)

    def value(self, x: np.ndarray, workers: Workers) -> float:
        """One more evaluation. It is made here, unless it has a time limit."""
        if workers.timeout is None:
            return float(np.asarray(unmasked(self(x))).item())
        hardware = Hardware.read(False, workers=workers.given, eval_timeout=workers.timeout)
        hardware = hardware.suiting(x)
        with hardware.entered():
            layout = Layout.of(x)
        with evaluator(Function.of(self), None, layout, None, hardware) as evaluate:
            return evaluate([(x, ())], np.zeros((1, 2), np.uint32)).values.item()


class _Monitor:
    """Calls SciPy's callback once a generation, and applies `maxiter` and `tol`."""

    def __init__(self, embedded: _Embedded, callback: Any, maxiter: int | None, tol: Any) -> None:
        self.embedded, self.callback = embedded, callback
        self.maxiter, self.tol, self.generation = maxiter, tol, 0
        self.verdict: tuple[int, str] | None = None
        try:
            self.wants_result = set(inspect.signature(callback).parameters) == {
                "intermediate_result"
            }
        except (TypeError, ValueError):
            self.wants_result = False

    def __call__(self, result: Result) -> bool:
        if result.num_generations == self.generation or result.state is None:
            return False
        self.generation, state = result.num_generations, result.state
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
