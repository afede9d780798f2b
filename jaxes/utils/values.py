"""Reads what an objective returned as numbers. A failed evaluation becomes +inf."""

import math
from typing import Any

import numpy as np


def is_masked(value: Any) -> bool:
    """Return whether `value` is one of NumPy's masked arrays."""
    return isinstance(value, np.ma.MaskedArray)


def _is_missing(value: Any) -> bool:
    """Return whether `value` is pandas's NA or NaT, without a need to import pandas."""
    return type(value).__name__ in ("NAType", "NaTType")


def unmasked(values: Any) -> Any:
    """Return `values` with NaN in place of each masked or missing entry.

    A plain conversion by NumPy would hand over whatever number lies under a mask.
    """
    if _is_missing(values):
        return math.nan
    if is_masked(values):
        return values.astype(float).filled(np.nan)
    return [unmasked(value) for value in values] if isinstance(values, list | tuple) else values


def not_one_number(value: Any) -> ValueError:
    """Return the error for an objective that returned `value`, with advice on what to change."""
    shape = getattr(value, "shape", None)
    description = (
        type(value).__name__ if shape is None else f"{value.dtype} of shape {tuple(shape)}"
    )
    if isinstance(value, tuple):
        advice = "If it is (value, aux), pass has_aux=True."
    elif value is None:
        advice = "Return NaN where an evaluation fails."
    else:
        advice = "Reduce it, with jnp.sum for example; it gets one point, unless batched=True."
    return ValueError(
        f"The objective must return one real number, but returned {description}. {advice}"
    )


def as_value(value: Any) -> float:
    """Convert one result of the objective to a float, which is +inf unless the result is finite.

    The result may be anything that `float` accepts, or an array of one element.
    """
    if type(value) is not float:
        given = value
        shape = getattr(value, "shape", ())
        if math.prod(shape) != 1 or "complex" in str(getattr(value, "dtype", "")):
            raise not_one_number(given)
        value = unmasked(value) if is_masked(value) or _is_missing(value) else value
        try:
            value = float(value.item() if hasattr(value, "item") else value)
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            raise not_one_number(given) from None
    return value if abs(value) < math.inf else math.inf


def as_values(values: Any, count: int) -> np.ndarray | None:
    """Convert the results of `count` evaluations to an array, with +inf for each failure.

    An entry of None counts as a failure too. If `values` does not hold `count` results, the
    function returns None, and leaves the error to its caller.
    """
    if isinstance(values, list | tuple):
        has_right_shape = len(values) == count
    else:
        values = unmasked(values.detach().cpu() if hasattr(values, "detach") else values)
        values = np.asarray(values)
        has_right_shape = values.shape in ((count,), (count, 1)) or (values.shape, count) == ((), 1)
        values = values.reshape(-1)
        if has_right_shape and values.dtype.kind in "biuf":
            return np.where(np.isfinite(values), values.astype(float), np.inf)
    if not has_right_shape:
        return None
    singles = (v[0] if isinstance(v, list) and len(v) == 1 else v for v in values)
    return np.array([math.inf if value is None else as_value(value) for value in singles])
