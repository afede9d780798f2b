"""The strategy of a call that names none."""

import dataclasses
from collections.abc import Iterable

from jaxes.strategies.base import Strategy
from jaxes.strategies.diagonal_es import DiagonalES
from jaxes.strategies.noisy_cma import NoisyCMA

# Beyond this a full covariance matrix, which costs N², leads only in a middle range of budgets.
LARGEST_FULL_DIMENSION = 100


def default_strategy(n: int, options: Iterable[str] = ()) -> Strategy:
    """By the dimension, unless the caller sets `options` that only NoisyCMA has."""
    wants_full = bool(_names(NoisyCMA).difference(_names(DiagonalES)).intersection(options))
    return NoisyCMA() if wants_full or n <= LARGEST_FULL_DIMENSION else DiagonalES()


def _names(kind: type) -> set[str]:
    return {field.name for field in dataclasses.fields(kind)}
