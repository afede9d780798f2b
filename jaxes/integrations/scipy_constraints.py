"""SciPy's forms of constraint, as one function that is ≤ 0 where all hold."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning


def _sides(constraint: Any, number: int) -> tuple[Callable, Any, Any]:
    """lower ≤ fun(x) ≤ upper."""
    if isinstance(constraint, LinearConstraint):
        return constraint.A.dot, constraint.lb, constraint.ub
    if isinstance(constraint, NonlinearConstraint):
        return constraint.fun, constraint.lb, constraint.ub
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise TypeError(
            f"constraint {number} must be a LinearConstraint, a NonlinearConstraint, or a dict "
            'with "type": "ineq" and "fun".'
        )
    args = constraint.get("args", ())
    return lambda x: constraint["fun"](x, *args), 0, np.inf if kind == "ineq" else 0


def _unheeded(constraint: Any) -> list[str]:
    if isinstance(constraint, dict):
        given = {name for name, value in constraint.items() if value is not None}
        return sorted(given - {"type", "fun", "args"})
    return [name for name in ("jac", "hess") if callable(getattr(constraint, name, None))]


def as_one_function(constraints: Any, x0: np.ndarray) -> tuple[Callable | None, Any]:
    """None if they rule nothing out. Also gives `keep_feasible` for each of its values."""
    several = isinstance(constraints, list | tuple)
    given = constraints if several else [] if constraints is None else [constraints]
    parts = [_sides(constraint, number) for number, constraint in enumerate(given)]
    for number, (_, lower, upper) in enumerate(parts):
        if unheeded := _unheeded(given[number]):
            warnings.warn(
                f"jaxes does not use {', '.join(unheeded)} of constraint {number}.",
                OptimizeWarning,
                stacklevel=4,
            )
        if not np.all(np.less_equal(lower, upper)):
            raise ValueError(
                f"constraint {number} needs lb ≤ ub, but has {lower} and {upper}. For a side "
                "without a limit, give np.inf."
            )
        if np.any(np.equal(lower, upper)):
            raise ValueError(
                f"constraint {number} is an equality, which no sample would meet. Solve it for one "
                "variable, or give it a width: NonlinearConstraint(fun, -1e-4, 1e-4)."
            )

    def g(x: np.ndarray) -> np.ndarray:
        rows = [np.empty(0)]
        for fun, *sides in parts:
            values, lower, upper = np.broadcast_arrays(np.ravel(fun(x)), *sides)
            rows += [(lower - values)[lower > -np.inf], (values - upper)[upper < np.inf]]
        return np.concatenate(rows)

    hard: list[bool] = []
    for constraint, (fun, *sides) in zip(given, parts, strict=True):
        asked = False if isinstance(constraint, dict) else constraint.keep_feasible
        _, lower, upper, flags = np.broadcast_arrays(np.ravel(fun(x0.copy())), *sides, asked)
        hard += map(bool, [*flags[lower > -np.inf], *flags[upper < np.inf]])
    return (g, hard) if hard else (None, False)
