"""Converts SciPy's forms of constraint into one function, whose values are ≤ 0 where all hold."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning


def _sides(constraint: Any, number: int) -> tuple[Callable, Any, Any]:
    """Return `(fun, lower, upper)` such that the constraint reads lower ≤ fun(x) ≤ upper.

    `number` is the constraint's position in the user's list, for the error message.
    """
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


def _unused_fields(constraint: Any) -> list[str]:
    """Return the names of what the constraint provides and jaxes ignores, such as "jac"."""
    if isinstance(constraint, dict):
        given = {name for name, value in constraint.items() if value is not None}
        return sorted(given - {"type", "fun", "args"})
    return [name for name in ("jac", "hess") if callable(getattr(constraint, name, None))]


def as_one_function(constraints: Any, x0: np.ndarray) -> tuple[Callable | None, Any]:
    """Check SciPy's `constraints`, and join them into one function. Equalities are refused.

    Each constraint is called once at `x0`, to learn how many values it has.

    Returns:
        The function, which has one value for each finite bound of a constraint, and a list of the
        flag `keep_feasible` for each of these values. If the constraints rule nothing out, the
        result is `(None, False)`.
    """
    several = isinstance(constraints, list | tuple)
    given = constraints if several else [] if constraints is None else [constraints]
    parts = [_sides(constraint, number) for number, constraint in enumerate(given)]
    for number, (_, lower, upper) in enumerate(parts):
        if unused := _unused_fields(given[number]):
            warnings.warn(
                f"jaxes does not use {', '.join(unused)} of constraint {number}.",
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
        excesses = [np.empty(0)]
        for fun, *sides in parts:
            values, lower, upper = np.broadcast_arrays(np.ravel(fun(x)), *sides)
            excesses += [(lower - values)[lower > -np.inf], (values - upper)[upper < np.inf]]
        return np.concatenate(excesses)

    keep_feasible: list[bool] = []
    for constraint, (fun, *sides) in zip(given, parts, strict=True):
        requested = False if isinstance(constraint, dict) else constraint.keep_feasible
        _, lower, upper, flags = np.broadcast_arrays(np.ravel(fun(x0.copy())), *sides, requested)
        keep_feasible += map(bool, [*flags[lower > -np.inf], *flags[upper < np.inf]])
    return (g, keep_feasible) if keep_feasible else (None, False)
