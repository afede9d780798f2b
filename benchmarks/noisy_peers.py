"""The peers under noise. Each maps (objective, x0, sigma0, budget, seed) to its recommendation.

The objective accepts a point or rows of points. No peer stops on stagnation, which noise would
trigger early, and each may finish the generation in which the budget ends.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.noisy_problems import numpy_problem
from jaxes.released.noisy_cma_1 import NoisyCMA1

_CALIBRATION = 25  # SPSA's pairs of evaluations that set its gain

_NO_EARLY_STOP = {
    "tolstagnation": 0,
    "tolfun": 0,
    "tolfunhist": 0,
    "tolflatfitness": 10**9,
    "tolx": 1e-13,
    "tolupsigma": np.inf,
    "tolxstagnation": False,
    "verbose": -9,
}


def lra_cma(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    from cmaes import CMA

    es = CMA(x0.copy(), sigma0, seed=seed, lr_adapt=True)
    mean = x0
    with contextlib.suppress(np.linalg.LinAlgError):  # if its C breaks down, its last mean counts
        for _ in range(-(-budget // es.population_size)):
            x = [es.ask() for _ in range(es.population_size)]
            es.tell(list(zip(x, fn(np.array(x)), strict=True)))
            mean = es.mean.copy() if np.isfinite(es.mean).all() else mean
            if np.ptp(x, axis=0).max() < 1e-12:
                break
    return mean


def pycma(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    import cma

    es = cma.CMAEvolutionStrategy(
        x0, sigma0, {**_NO_EARLY_STOP, "seed": seed + 1, "maxfevals": budget, "maxiter": np.inf}
    )
    while not es.stop():
        x = es.ask()
        es.tell(x, fn(np.array(x)).tolist())
    return es.result.xfavorite


def pycma_uh(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    """It resamples only when its noise handler may make more than one evaluation."""
    import cma

    options = {**_NO_EARLY_STOP, "seed": seed + 1, "maxfevals": budget, "maxiter": np.inf}
    handler = cma.NoiseHandler(len(x0), maxevals=[1, 1, budget])
    return cma.fmin2(lambda x: float(fn(x)), x0, sigma0, options, noise_handler=handler)[
        1
    ].result.xfavorite


def tbpsa(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    import nevergrad as ng

    space = ng.p.Array(init=x0).set_mutation(sigma=sigma0)
    space.random_state = np.random.RandomState(seed)
    return ng.optimizers.TBPSA(space, budget=budget).minimize(lambda x: float(fn(x))).value


def tbpsa_replay(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    """The run of `tbpsa`, draw for draw, but a generation at a time and so 100 times as fast."""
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
            for run in (tbpsa, tbpsa_replay)
        )
        np.testing.assert_allclose(replayed, real, rtol=1e-9)


def spsa(fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int) -> np.ndarray:
    """With Spall's exponents. It perturbs by sigma0, and scales its first steps to sigma0/10."""
    rng, x, steps = np.random.default_rng(seed), x0.copy(), budget // 2 - _CALIBRATION

    def slope(width: float) -> np.ndarray:
        signs = rng.choice([-1.0, 1.0], len(x))
        plus, minus = fn(np.array([x + width * signs, x - width * signs]))
        return (plus - minus) / (2 * width) * signs

    usual = np.mean([abs(slope(sigma0)[0]) for _ in range(_CALIBRATION)]) or 1 / sigma0
    for k in range(1, steps + 1):
        gain = sigma0 / 10 / usual * ((1 + steps / 10) / (k + steps / 10)) ** 0.602
        x = x - gain * slope(sigma0 / k**0.101)
    return x


def ours(
    strategy: jaxes.Strategy, fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int
) -> np.ndarray:
    optimizer = jaxes.Optimizer(x0, strategy, sigma0=sigma0, max_evals=budget, key=seed)
    while not optimizer.done:
        optimizer.tell(fn(optimizer.ask()))
    return optimizer.result.x


OURS = {"NoisyCMA": jaxes.NoisyCMA(), "NoisyCMA1": NoisyCMA1()}
PEERS = {"LRA-CMA-ES": lra_cma, "pycma": pycma, "pycma UH": pycma_uh, "TBPSA": tbpsa_replay}


def solve(name: str, *arguments: object) -> np.ndarray:
    own = {name: functools.partial(ours, strategy) for name, strategy in OURS.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (PEERS | own | {"SPSA": spsa})[name](*arguments)
