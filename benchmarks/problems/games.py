"""Objectives that give one win or loss, or one count."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

# The chance to lose, or the mean count, at q: the squared distance, which is 1 at the start.
MEANS: dict[str, Callable] = {
    "win or lose": lambda q: 0.8 - 0.7 * np.exp(-q),
    "mostly losses": lambda q: 1 - 0.5 * np.exp(-q),
    "rating": lambda q: expit(q - 0.5),
    "count": lambda q: 2 + 3 * q,
}


def problem(kind: str, n: int, seed: int) -> tuple[Callable, Callable]:
    """The noisy objective and the regret. The bowl is rotated, and has the condition 4."""
    rng = np.random.default_rng([n, seed])
    rotation, scales = np.linalg.qr(rng.normal(size=(n, n)))[0], np.geomspace(1, 4, n)
    optimum = rng.choice([-1.0, 1.0], n) @ rotation.T

    def mean(x: np.ndarray) -> np.ndarray:
        return MEANS[kind](((x - optimum) @ rotation) ** 2 @ scales / scales.sum())

    def objective(x: np.ndarray) -> np.ndarray:
        if kind == "count":
            return 1.0 * rng.poisson(np.minimum(mean(x), 1e15))
        return 1.0 * (rng.random(np.shape(x)[:-1]) < mean(x))

    return objective, lambda x: float(mean(x) - mean(optimum))
