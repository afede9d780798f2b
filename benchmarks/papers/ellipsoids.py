"""The pcCMSA-ES runs that both papers of Hellwig and Beyer draw on."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import jaxes
from benchmarks.papers import as_published
from jaxes import problems, theory
from jaxes.storage.result import on_host
from jaxes.utils.precision import enable_x64

N = 30
FULL_RATE = (-1.25, -0.85)  # the slopes that count as −1
# The slopes of single runs scatter by about 0.16, so eight leave their mean uncertain by 0.11.
RUNS_IN_TIME = 32
PRINTED, IN_TIME = "a_i = i²", "a_i = i², C frozen in time"
SPECTRA = {
    "sphere": np.ones(N),
    "a_i = i": np.arange(1.0, N + 1),
    PRINTED: np.arange(1.0, N + 1) ** 2,
    IN_TIME: np.arange(1.0, N + 1) ** 2,
}
STRATEGIES = {
    "sphere": jaxes.PcCMSA(window=5 * N),
    "a_i = i": jaxes.PcCMSA(window=465),
    PRINTED: jaxes.PcCMSA(window=9455),
    IN_TIME: jaxes.PcCMSA(window=9455, freeze_after=N**2 // 2),
}


def distance(a: Array, x: Array) -> Array:
    return jnp.linalg.norm(a * x)


@functools.cache
def pc_runs(
    name: str,
    budget: float,
    runs: int = 8,
    normalised_noise: float | None = None,
    x64: bool = False,
    **changes: Any,
) -> jaxes.Result:
    """`changes` are options of the strategy."""
    noise: Any = problems.AdditiveNoise(1.0)
    if normalised_noise is not None:
        noise = problems.DistanceNoise(normalised_noise)
    a, es = SPECTRA[name], dataclasses.replace(STRATEGIES[name], **changes)
    options = {"num_runs": runs, "max_evals": budget, "metrics": {"distance": Partial(distance, a)}}
    with enable_x64(x64):
        return on_host(
            as_published(problems.ellipsoid(N, a, noise=noise), np.ones(N), es, **options)
        )


def strong_noise(name: str, full: bool, **options: Any) -> jaxes.Result:
    budgets = {"sphere": (3e6, 1e8), "a_i = i": (4e6, 1e8)}.get(name, (1e8, 1e9))
    return pc_runs(name, budgets[full], RUNS_IN_TIME if name == IN_TIME else 8, **options)


def needed_window(a: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Eq. 95 of the 2020 paper, for each run's √C."""
    spectra = np.linalg.eigvalsh(roots.swapaxes(1, 2) @ (a[:, None] * roots))
    return np.array([theory.window_for_full_rate(spectrum) for spectrum in spectra])


def steady(name: str, history: dict[str, Any]) -> Any:
    """The steady state for the population at each point of each run's history."""
    return theory.steady_state(
        SPECTRA[name], 1.0, history["num_parents"], history["population_size"]
    )


def late(history: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """Each run's geometric mean over its last half decade."""
    grid = history["num_evals"][0]
    return np.exp(np.log(values[:, grid > grid[-1] / 3]).mean(axis=1))
