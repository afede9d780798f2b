"""Noise-free functions whose minimum is 0, in NumPy so that every peer sees the same values."""

import functools
from collections.abc import Callable

import numpy as np


@functools.cache
def _rotation(n: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]


def _axes(x: np.ndarray, condition: float = 1.0) -> np.ndarray:
    """Rotated coordinates whose squares add up to an ellipsoid."""
    return np.geomspace(1, condition**0.5, len(x)) * (_rotation(len(x)) @ x)


def _valley(x: np.ndarray, steepness: float) -> float:
    return np.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _ridge(x: np.ndarray) -> float:
    y = _axes(x)
    return y[0] ** 2 + 30 * np.linalg.norm(y[1:])


def _bowl(x: np.ndarray) -> float:
    return np.sum(_axes(x, 100) ** 2)


SMOOTH: dict[str, Callable[[np.ndarray], float]] = {
    "linear sphere": np.linalg.norm,
    "quadratic sphere": lambda x: x @ x,
    "cubic sphere": lambda x: (x @ x) ** 1.5,
    "Schwefel": lambda x: np.sum(np.cumsum(x) ** 2),
    "quartic": lambda x: _valley(x, 1),
    "ellipsoid": lambda x: np.sum(_axes(x, 1e6) ** 2),
    "Rosenbrock": lambda x: _valley(x, 100),
}
# No polynomial fits these.
ROUGH: dict[str, Callable[[np.ndarray], float]] = {
    "sharp ridge": _ridge,
    "corner": lambda x: np.sum(abs(_axes(x, 100))) ** 2,
    "lopsided": lambda x: np.sum(np.where(_axes(x) > 0, 300, 1) * _axes(x, 30) ** 2),
    "stairs": lambda x: 2 ** np.floor(np.log2(_bowl(x))),
    "scrambled": lambda x: _bowl(x) * np.exp(np.sin(1e4 * np.sum(np.log(abs(x)))) / 2),
}
