"""Vmapped experiments that the theory is checked against."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.papers import as_published
from jaxes.strategies.common.archive import Archive
from jaxes.strategies.common.gaussian_process import GaussianProcess, likeliest_length


@functools.partial(jax.jit, static_argnames=("trials", "maximize"))
def one_generation(
    es: jaxes.Strategy, problem: Callable, x0: Any, sigma: Any, trials: int, maximize: bool = False
) -> tuple[Array, Array]:
    """x and σ after one generation from the same start, for each of many seeds."""

    def trial(key: Array) -> tuple[Array, Array]:
        state = es.init(key, x0, sigma, maximize=maximize)
        batch = es.ask(state)
        state, _ = es.tell(state, batch, jax.vmap(problem)(batch.x, batch.keys))
        return state.x, state.sigma

    keys = jax.random.split(jax.random.key(0), trials)
    return jax.lax.map(trial, keys, batch_size=min(trials, 50))


def sigma_sa(
    mu: int, lam: int, tau: float | None = None, repeats: int | None = None
) -> jaxes.Strategy:
    """The (μ/μ_I, λ)-σSA-ES, with κ-fold averaging if `repeats` is given."""
    es = jaxes.CMSA(lam, mu, tau, adapt_covariance=False)
    return es if repeats is None else jaxes.Averaged(es, repeats)


def fnim_steady_state(
    truncation: float,
    epsilon: float,
    *,
    n: int = 40,
    lam: int = 3000,
    repeats: int | None = None,
    generations: int = 600,
    runs: int = 2,
) -> dict[str, np.ndarray]:
    """Each run's |y_N|, u and σ, averaged over the last half of its generations."""
    es = sigma_sa(int(truncation * lam), lam, n**-0.5, repeats)
    budget = generations * lam * (repeats or 1)
    problem = jaxes.problems.fnim(n, 1.0, epsilon)
    options = {"num_runs": runs, "max_evals": budget, "maximize": True, "metrics": _FNIM_METRICS}
    history = as_published(problem, np.ones(n), es, progress=False, **options).history
    late = history["num_evals"][0] >= budget / 2
    return {name: history[name][:, late].mean(axis=1) for name in ("y", "u", "sigma")}


_FNIM_METRICS = {"y": lambda x: abs(x[-1]), "u": lambda x: jnp.linalg.norm(x[:-2])}


@functools.partial(jax.jit, static_argnames="trials")
def simulated_surrogate(sigma: Any, noise: Any, n: Any, trials: int = 200_000) -> dict[str, Array]:
    """Kayhani's Algorithm 3: a model that is the sphere plus Gaussian error, at R = 1.

    By symmetry an offspring is one normal towards the optimum and a χ² for the rest. `sigma` and
    `noise` are normalised, and broadcast.
    """
    along, error = jax.random.normal(jax.random.key(0), (2, trials))
    across = jax.random.chisquare(jax.random.key(1), n - 1, (trials,))

    def one(pair: tuple[Array, Array]) -> dict[str, Array]:
        sigma, noise = pair
        gain = sigma * along - sigma**2 * (along**2 + across) / (2 * n)  # n·(f(x) − f(y))/2
        passed = gain + noise * error > 0
        return {
            "evaluation_rate": passed.mean(),
            "true_positive_rate": jnp.mean(gain > 0, where=passed),
            "gain": jnp.mean(jnp.maximum(gain, 0), where=passed),
            "gain_per_offspring": jnp.maximum(gain, 0).mean(),
        }

    sigma, noise = jnp.broadcast_arrays(jnp.asarray(sigma, float), jnp.asarray(noise, float))
    flat = jax.lax.map(one, (sigma.ravel(), noise.ravel()), batch_size=8)
    return {name: values.reshape(sigma.shape) for name, values in flat.items()}


@functools.partial(jax.jit, static_argnames=("n", "size", "steps", "runs", "probes", "likeliest"))
def model_error(
    sigma: Any,
    length: Any = 3.5,
    *,
    n: int = 10,
    size: int = 40,
    steps: int = 200,
    runs: int = 10,
    probes: int = 1000,
    likeliest: str | None = None,
    start: float = 1.0,
) -> dict[str, Array]:
    """Kayhani's Algorithm 4: the Gaussian process's error on the sphere, at a fixed σ*.

    `length` is in units of σ√n. Arrays have the axes (run, step); errors are normalised by Eq. 3.3.
    `likeliest` names what maximum likelihood fits: the "length", or the "length and amplitude".
    """

    def step(carry: tuple[Array, Archive], key: Array) -> tuple[tuple, dict[str, Array]]:
        x, archive = carry
        value, step_size = x @ x, sigma * jnp.linalg.norm(x) / n
        unit = step_size * n**0.5

        def fit(length: Array) -> GaussianProcess:
            return GaussianProcess.fit(archive, x, length, value)

        if likeliest == "length":  # the amplitude stays that of the largest target
            lengths = unit * jnp.geomspace(0.5, 64, 22)
            scores = jax.lax.map(lambda length: fit(length).log_likelihood(), lengths)
            model = fit(lengths[jnp.nanargmax(scores)])
        else:
            model = fit(likeliest_length(fit, unit / 2, 64 * unit) if likeliest else length * unit)
        offspring = x + step_size * jax.random.normal(key, (probes, n))
        truth, predicted = jnp.sum(offspring**2, axis=1) - value, model.excess(offspring)
        errors = (predicted - truth) * n / (2 * value)
        record = {
            "value": value,
            "sigma": step_size,
            "length": model.length / step_size,
            "noise": errors.std(),
            "bias": errors.mean(),
            "error": errors[0],
            "true_positive_rate": jnp.mean(truth < 0, where=predicted <= 0),
            "success_rate": jnp.mean(truth < 0),
        }
        y = offspring[-1]
        return (jnp.where(truth[-1] < 0, y, x), archive.add(y, y @ y)), record

    def run(key: Array) -> dict[str, Array]:
        x = start * jax.random.normal(key, (n,))
        archive = Archive.empty(size, x).add(x, x @ x)
        return jax.lax.scan(
            step, (x, archive), jax.random.split(jax.random.fold_in(key, 1), steps)
        )[1]

    return jax.vmap(run)(jax.random.split(jax.random.key(0), runs))
