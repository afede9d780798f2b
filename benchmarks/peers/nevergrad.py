"""nevergrad's TBPSA, a population-controlled ES."""

from collections.abc import Callable

import numpy as np
from scipy.stats import gmean

from benchmarks.problems.formulas import numpy_problem


def noisy_tbpsa(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    import nevergrad as ng

    space = ng.p.Array(init=x0).set_mutation(sigma=sigma0)
    space.random_state = np.random.RandomState(seed)
    return ng.optimizers.TBPSA(space, budget=budget).minimize(lambda x: float(fn(x))).value


def noisy_tbpsa_replay(
    fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int
) -> np.ndarray:
    """`noisy_tbpsa`, draw for draw, but a generation at a time and so 100 times as fast."""
    rng, n = np.random.RandomState(seed), len(x0)
    centre, sigma, parents, record = x0, sigma0, n, np.empty(0)
    pending = np.empty((0, n + 2))  # rows of value, σ and point
    while budget:
        count = min(4 * parents - len(pending), 20 * parents - len(record), budget)
        z, budget = rng.normal(size=(count, n + 1)), budget - count
        sigmas = sigma * np.exp(z[:, 0] / n**0.5)
        x = centre + sigmas[:, None] * z[:, 1:]
        values = fn(x)
        pending = np.vstack([pending, np.column_stack([values, sigmas, x])])
        record = np.append(record, values)
        if len(record) == 20 * parents:
            early, *_, late = record.reshape(5, -1)
            error = np.sqrt((early.var() + late.var()) / (len(early) - 1))
            stalled = (early.mean() - late.mean()) / error < 2
            parents, record = 2 * parents if stalled else max(n, int(0.84 * parents)), record[:0]
        if len(pending) >= 4 * parents:
            best = pending[np.argsort(pending[:, 0], kind="stable")[:parents]]
            centre, sigma, pending = best[:, 2:].mean(axis=0), gmean(best[:, 1]), pending[:0]
    return centre


def check_replay() -> None:
    """Raise unless the replay recommends what nevergrad does, as its population changes."""
    for shape, noise in (("ellipsoid", "strong"), ("sphere", "Cauchy"), ("Rastrigin", "weak")):
        real, replayed = (
            run(numpy_problem(shape, noise, 5, 0)[0], np.zeros(5), 2.0, 4000, 0)
            for run in (noisy_tbpsa, noisy_tbpsa_replay)
        )
        np.testing.assert_allclose(replayed, real, rtol=1e-9)
