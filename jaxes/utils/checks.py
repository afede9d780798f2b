"""Checks of users' input. A traced value passes, since it cannot be read."""

import math
import numbers
from typing import Any

import numpy as np

from jaxes.utils.pytree import is_traced

MAX_COVARIANCE_DIMENSION = 10_000
MAX_ARCHIVE_SIZE = 4096


def check_range(
    name: str, value: Any, low: float, high: float = math.inf, *, ends: str = "[]"
) -> None:
    """Require one number in the interval; `ends` holds its brackets, such as "(]"."""
    if value is None or is_traced(value):
        return
    number = np.asarray(value)
    if number.shape != () or number.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, but is {value!r}.")
    above = number > low if ends[0] == "(" else number >= low
    below = number < high if ends[1] == ")" else number <= high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low}, {high}{ends[1]}, but is {value}.")


def check_positive(name: str, value: Any) -> None:
    check_range(name, value, 0, ends="()")


def check_count(name: str, value: Any, low: int = 1, high: int = 2**31 - 1) -> None:
    """Require a whole number. Floats such as 1e5 pass."""
    check_range(name, value, low, high)
    if value is not None and not is_traced(value) and value != int(value):
        raise ValueError(f"{name} must be a whole number, but is {value}.")


def check_static(name: str, value: Any) -> None:
    if is_traced(value):
        raise TypeError(
            f"{name} fixes a shape or a code path, so it cannot be traced by jit or vmap. "
            "Pass a Python value, or mark the argument as static."
        )


def check_size(name: str, value: Any, low: int = 1) -> None:
    """Require a Python integer, for an option that fixes a shape."""
    check_static(name, value)
    if value is not None and not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int, but is {value!r}.")
    check_count(name, value, low)


def check_flag(name: str, value: Any) -> None:
    check_static(name, value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_covariance_fits(n: int) -> None:
    if n > MAX_COVARIANCE_DIMENSION:
        raise ValueError(
            f"A full covariance matrix in {n:,} dimensions needs {8 * n * n / 1e9:,.1f} GB of "
            f"memory for each run in float32, and the limit is {MAX_COVARIANCE_DIMENSION:,} "
            "dimensions. Use DiagonalES(), whose memory is linear in the dimension, or leave the "
            "strategy out."
        )


def check_archive_fits(size: int, n: int) -> None:
    if size > MAX_ARCHIVE_SIZE:
        raise ValueError(
            f"A model of {size:,} points in {n:,} dimensions needs "
            f"{4 * size * (2 * size + n) / 1e9:,.1f} "
            f"GB for each run and cubic time for each evaluation; the limit is "
            f"{MAX_ARCHIVE_SIZE:,} "
            "points. Lower archive_size, or use the default strategy, which has no surrogate."
        )
