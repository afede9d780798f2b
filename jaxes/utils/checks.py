"""Checks of the user's input, which raise an error that names the argument.

A traced value passes the checks of its range, because it cannot be read. The checks of numbers also
let None pass, which stands for an option that was left out.
"""

import math
import numbers
from typing import Any

import numpy as np

from jaxes.utils.pytree import is_traced

MAX_COVARIANCE_DIMENSION = 10_000  # The most dimensions of a full covariance matrix.
MAX_RUNS = 10**7  # The most runs of a sweep, over all cells of its grid.
MAX_ARCHIVE_SIZE = 4096  # The most points to which a surrogate model is fitted.


def check_range(
    name: str, value: Any, low: float, high: float = math.inf, *, ends: str = "[]"
) -> None:
    """Require one number between `low` and `high`. `ends` holds the brackets, such as "(]"."""
    if value is None or is_traced(value):
        return
    number = np.asarray(value)
    if number.shape != () or number.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, but is {value!r}.")
    above_low = number > low if ends[0] == "(" else number >= low
    below_high = number < high if ends[1] == ")" else number <= high
    if not (above_low and below_high):
        raise ValueError(f"{name} must lie in {ends[0]}{low}, {high}{ends[1]}, but is {value}.")


def check_positive(name: str, value: Any) -> None:
    """Require one positive, finite number."""
    check_range(name, value, 0, ends="()")


def check_count(name: str, value: Any, low: int = 1, high: int = 2**31 - 1) -> None:
    """Require a whole number from `low` to `high`. Floats such as 1e5 pass."""
    check_range(name, value, low, high)
    if value is not None and not is_traced(value) and value != int(value):
        raise ValueError(f"{name} must be a whole number, but is {value}.")


def check_static(name: str, value: Any) -> None:
    """Refuse a traced value, for an option that fixes a shape or a code path."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes a shape or a code path, so it cannot be traced by jit or vmap. "
            "Pass a Python value, or mark the argument as static."
        )


def check_size(name: str, value: Any, low: int = 1) -> None:
    """Require a Python integer of at least `low`, for an option that fixes a shape."""
    check_static(name, value)
    if value is not None and not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int, but is {value!r}.")
    check_count(name, value, low)


def check_flag(name: str, value: Any) -> None:
    """Require True or False. Other values that have a truth value, such as 0, are refused."""
    check_static(name, value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Require one of the `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_num_runs(count: int) -> None:
    """Refuse a sweep of more than `MAX_RUNS` runs."""
    if count > MAX_RUNS:
        raise ValueError(
            f"A sweep makes at most {MAX_RUNS:,} runs, but this one has {count:,}. Lower "
            "num_runs, shrink the grid, or make several sweeps with different keys."
        )


def check_covariance_fits(n: int) -> None:
    """Refuse a dimension `n` in which a full covariance matrix would take too much memory."""
    if n > MAX_COVARIANCE_DIMENSION:
        raise ValueError(
            f"A full covariance matrix in {n:,} dimensions needs {8 * n * n / 1e9:,.1f} GB of "
            f"memory for each run in float32, and the limit is {MAX_COVARIANCE_DIMENSION:,} "
            "dimensions. Use DiagonalES(), whose memory is linear in the dimension, or leave the "
            "strategy out."
        )


def check_archive_fits(size: int, n: int) -> None:
    """Refuse a surrogate model of `size` points in `n` dimensions if it has too many points."""
    if size > MAX_ARCHIVE_SIZE:
        gigabytes = 4 * size * (2 * size + n) / 1e9
        raise ValueError(
            f"A model of {size:,} points in {n:,} dimensions needs {gigabytes:,.1f} GB for each "
            f"run and cubic time for each evaluation; the limit is {MAX_ARCHIVE_SIZE:,} points. "
            "Lower archive_size, or use the default strategy, which has no surrogate."
        )
