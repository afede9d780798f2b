"""Chooses the strategy for a call that names none."""

import dataclasses
from collections.abc import Iterable

from jaxes.strategies.base import Strategy
from jaxes.strategies.diagonal_es import DiagonalES
from jaxes.strategies.noisy_cma import NoisyCMA

# A full covariance matrix costs N². Beyond this dimension, it beats a diagonal one only in a middle
# range of budgets.
LARGEST_FULL_DIMENSION = 100


def default_strategy(n: int, options: Iterable[str] = ()) -> Strategy:
    """Return `NoisyCMA` up to `LARGEST_FULL_DIMENSION` dimensions, and `DiagonalES` beyond.

    Args:
        n: The dimension.
        options: The names of the options that the caller is going to set. If one of them exists in
            `NoisyCMA` alone, that strategy is chosen in any dimension.
    """
    only_full = _field_names(NoisyCMA).difference(_field_names(DiagonalES))
    wants_full = bool(only_full.intersection(options))
    return NoisyCMA() if wants_full or n <= LARGEST_FULL_DIMENSION else DiagonalES()


def _field_names(cls: type) -> set[str]:
    return {field.name for field in dataclasses.fields(cls)}
