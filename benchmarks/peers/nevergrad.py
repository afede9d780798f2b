"""nevergrad's TBPSA, a population-controlled ES."""

from collections.abc import Callable

import numpy as np


def noisy_tbpsa(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    import nevergrad as ng

    space = ng.p.Array(init=x0).set_mutation(sigma=sigma0)
    space.random_state = np.random.RandomState(seed)
    return ng.optimizers.TBPSA(space, budget=budget).minimize(lambda x: float(fn(x))).value
