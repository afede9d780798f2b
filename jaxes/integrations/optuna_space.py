"""Converts between the parameters of an Optuna trial and the coordinates of a search.

A parameter's value appears here in three forms:

- The *value* is the number that Optuna sees. For a category it is the index.
- The *unit* coordinate runs from 0 to 1 over the range, on a log scale if the parameter has one.
  Trials are matched with points in this form.
- The *searched* coordinate is the one that `Optimizer` sees. For a continuous parameter it is the
  unit coordinate. For a stepped one it is a whole number: the count of steps from the lower end, or
  on a log scale the value itself.
"""

import dataclasses
import math
from typing import Any

import numpy as np

# Optuna's `FloatDistribution` or `IntDistribution`, or `Choices`. Each has the attributes `low`,
# `high`, `step` and `log`.
Distribution = Any


@dataclasses.dataclass(frozen=True)
class Choices:
    """Presents the categorical distribution `given` as the whole numbers that index its choices."""

    given: Any

    # These have no annotations, so they are constants of the class and not fields.
    low = 0
    step = 1
    log = False

    @property
    def high(self) -> int:
        """The index of the last choice."""
        return len(self.given.choices) - 1


def param_to_value(distribution: Distribution, param: Any) -> float:
    """Convert a trial's parameter to a number. A category becomes its index."""
    if isinstance(distribution, Choices):
        return distribution.given.to_internal_repr(param)
    return param


def value_to_param(distribution: Distribution, value: float) -> Any:
    """Convert a number to a trial's parameter. The index of a category becomes the category."""
    if isinstance(distribution, Choices):
        return distribution.given.to_external_repr(value)
    return value


def _ends(distribution: Distribution) -> tuple[float, float]:
    """Return the values at the unit coordinates 0 and 1, or on a log scale their logarithms.

    A stepped range is widened by half a step at each end. Otherwise only half as much of the range
    would round to its outermost values as to the others.
    """
    half_step = (distribution.step or 0) / 2
    low = distribution.low - half_step
    high = distribution.high + half_step
    return (math.log(low), math.log(high)) if distribution.log else (low, high)


def to_unit(distribution: Distribution, value: float) -> float:
    """Convert a value to its unit coordinate. A value outside the range is clipped first."""
    low, high = _ends(distribution)
    value = min(max(value, distribution.low), distribution.high)
    scaled = math.log(value) if distribution.log else value
    return min(max((scaled - low) / (high - low), 0), 1)


def from_unit(distribution: Distribution, unit: float) -> float:
    """Convert a unit coordinate to the nearest value that the distribution allows."""
    low, high = _ends(distribution)
    value = low + float(unit) * (high - low)
    value = math.exp(value) if distribution.log else value
    if step := distribution.step:
        value = distribution.low + round((value - distribution.low) / step) * step
    return min(max(value, distribution.low), distribution.high)


def dimension_of(space: dict[str, Distribution]) -> int:
    """Return the searched dimension. A choice of three or more has a score for each category."""
    return sum(d.high + 1 if isinstance(d, Choices) and d.high > 1 else 1 for d in space.values())


def space_options(space: dict[str, Distribution], share: float) -> dict[str, Any]:
    """Return the arguments that describe `space` to `Optimizer`, in searched coordinates.

    The initial step size of each parameter is `share` times its range.
    """
    distributions = list(space.values())
    lower, upper = ([unit_to_searched(d, end) for d in distributions] for end in (0, 1))
    widths = [np.ptp(_ends(d)) / (1 if d.log else d.step) if d.step else 1 for d in distributions]
    return {
        "sigma0": share * np.array(widths),
        "bounds": (np.array(lower, float), np.array(upper, float)),
        "integrality": [bool(d.step) for d in distributions],
        # The unit coordinate of a continuous parameter is on its log scale already.
        "log_scale": [bool(d.step and d.log) for d in distributions],
        "categorical": [isinstance(d, Choices) for d in distributions],
    }


def unit_to_searched(distribution: Distribution, unit: float) -> float:
    if not distribution.step:
        return unit
    value = from_unit(distribution, unit)
    return value if distribution.log else round((value - distribution.low) / distribution.step)


def searched_to_unit(distribution: Distribution, searched: float) -> float:
    if not distribution.step:
        return searched
    stepped = distribution.low + searched * distribution.step
    return to_unit(distribution, searched if distribution.log else stepped)
