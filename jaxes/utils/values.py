"""What an objective returned, read as numbers. A failed evaluation becomes +inf."""

import math
from typing import Any

import numpy as np


def is_masked(value: Any) -> bool:
    return isinstance(value, np.ma.MaskedArray)


def _is_missing(value: Any) -> bool:
    """Whether it is pandas's NA or NaT. pandas need not be installed."""
    return type(value).__name__ in ("NAType", "NaTType")


def unmasked(values: Any) -> Any:
    """With NaN for what is missing. NumPy would hand over whatever lies under a mask."""
    if _is_missing(values):
        return math.nan
    if is_masked(values):
        return values.astype(float).filled(np.nan)
    return [unmasked(value) for value in values] if isinstance(values, list | tuple) else values


def not_one_number(value: Any) -> ValueError:
    shape = getattr(value, "shape", None)
    found = type(value).__name__ if shape is None else f"{value.dtype} of shape {tuple(shape)}"
    if isinstance(value, tuple):
        mend = "If it is (value, aux), pass has_aux=True."
    elif value is None:
        mend = "Return NaN where an evaluation fails."
    else:
        mend = "Reduce it, with jnp.sum for example; it gets one point, unless batched=True."
    return ValueError(f"The objective must return one real number, but returned {found}. {mend}")


def as_value(value: Any) -> float:
    """Whatever `float` takes, or an array of one element."""
    if type(value) is not float:
        given, shape = value, getattr(value, "shape", ())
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
    """`count` values, among which None is a failure too. None if they have another shape."""
    if isinstance(values, list | tuple):
        wanted = len(values) == count
    else:
        values = unmasked(values.detach().cpu() if hasattr(values, "detach") else values)
        values = np.asarray(values)
        wanted = values.shape in ((count,), (count, 1)) or (values.shape, count) == ((), 1)
        values = values.reshape(-1)
        if wanted and values.dtype.kind in "biuf":
            return np.where(np.isfinite(values), values.astype(float), np.inf)
    if not wanted:
        return None
    singles = (v[0] if isinstance(v, list) and len(v) == 1 else v for v in values)
    return np.array([math.inf if value is None else as_value(value) for value in singles])
