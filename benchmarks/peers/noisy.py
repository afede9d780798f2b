"""The methods for noisy problems by name, with jaxes behind the same signature."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

import jaxes
from benchmarks.peers import cmaes, nevergrad, plain, pycma
from jaxes.released.noisy_cma_1 import NoisyCMA1

OURS = {"NoisyCMA": jaxes.NoisyCMA(), "NoisyCMA1": NoisyCMA1()}
PEERS = {
    "LRA-CMA-ES": cmaes.noisy_lra,
    "pycma": pycma.noisy,
    "pycma UH": pycma.noisy_uh,
    "TBPSA": nevergrad.noisy_tbpsa_replay,
}


def ours(
    strategy: jaxes.Strategy, fn: Callable, x0: np.ndarray, sigma0: float, budget: int, seed: int
) -> np.ndarray:
    optimizer = jaxes.Optimizer(x0, strategy, sigma0=sigma0, max_evals=budget, key=seed)
    while not optimizer.done:
        optimizer.tell(fn(optimizer.ask()))
    return optimizer.result.x


def solve(name: str, *arguments: object) -> np.ndarray:
    own = {name: functools.partial(ours, strategy) for name, strategy in OURS.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (PEERS | own | {"SPSA": plain.noisy_spsa})[name](*arguments)
