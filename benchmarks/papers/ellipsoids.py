"""The pcCMSA-ES runs that both papers of Hellwig and Beyer draw on."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import jaxes
from jaxes import problems, theory

N = 30
SPECTRA = {
    "sphere": np.ones(N),
    "a_i = i": np.arange(1.0, N + 1),
    "a_i = i²": np.arange(1.0, N + 1) ** 2,
}
WINDOWS = {"sphere": 5 * N, "a_i = i": 465, "a_i = i²": 9455}


def distance(a: Array, x: Array) -> Array:
    return jnp.linalg.norm(a * x)


@functools.cache
def pc_runs(
    name: str, budget: float, runs: int = 8, normalised_noise: float | None = None
) -> jaxes.Result:
    noise = (
        problems.AdditiveNoise(1.0)
        if normalised_noise is None
        else problems.DistanceNoise(normalised_noise)
    )
    a, es = SPECTRA[name], jaxes.PcCMSA(window=WINDOWS[name])
    options = {"num_runs": runs, "max_evals": budget, "metrics": {"distance": Partial(distance, a)}}
    return jaxes.sweep(problems.ellipsoid(N, a, noise=noise), np.ones(N), es, **options)


def strong_noise(name: str, full: bool) -> jaxes.Result:
    default = {"sphere": 3e6, "a_i = i": 4e6, "a_i = i²": 1e7}
    return pc_runs(name, (1e9 if name == "a_i = i²" else 1e8) if full else default[name])


def steady(name: str, history: dict[str, Any]) -> Any:
    """The steady state for the population at each point of each run's history."""
    return theory.steady_state(
        SPECTRA[name], 1.0, history["num_parents"], history["population_size"]
    )


def late(history: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """Each run's geometric mean over its last half decade."""
    grid = history["num_evals"][0]
    return np.exp(np.log(values[:, grid > grid[-1] / 3]).mean(axis=1))
