"""Noisy problems for small budgets, in a box.

The first four have unit Gaussian noise, and served the design of SurrogateCMA. The others are
bbob-noisy's functions with moderate noise, and did not.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.problems import coco, formulas

DEVELOPMENT = ("sphere", "mild ellipsoid", "Rosenbrock", "asymmetric")
HELD_OUT = ("f101", "f103", "f104", "f105")
QUADRATICS = ("sphere", "mild ellipsoid", "f101", "f103")
BOX = 5.0


def problem(name: str, n: int, seed: int) -> tuple[Callable, Callable]:
    """The noisy objective and the regret."""
    if name in HELD_OUT:
        np.random.seed(seed)
        return coco.in_any_dimension(int(name[1:]), 11 + seed)
    (rotation, shift), rng = formulas.placement(n), np.random.default_rng(seed)

    def regret(x: np.ndarray) -> float:
        return formulas.SHAPES[name](np, (x - shift) @ rotation)

    return lambda x: regret(x) + rng.normal(), regret
