"""The peers of the speed benchmark. Each builder gives a runner, which returns its evaluations.

A peer that works on one run at a time is timed on one: its rate does not depend on how many wait.
Each gets the objective in the fastest form that it takes, vectorised over the population.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxes
from jaxes.core.random import Stream
from jaxes.engine.xla import cpu_options, num_cores

Runner = Callable[[], int]
_SEQUENTIAL_EVALS = 10_000


def noisy_ellipsoid(n: int) -> jaxes.problems.Problem:
    return jaxes.problems.ellipsoid(n, noise=jaxes.problems.AdditiveNoise(1.0))


def _numpy_objective(n: int) -> Callable[[np.ndarray], np.ndarray]:
    a, rng = np.arange(1.0, n + 1), np.random.default_rng(0)
    return lambda x: np.square(x) @ a + rng.standard_normal(np.shape(x)[:-1])


def _generations(size: int) -> int:
    return max(3, _SEQUENTIAL_EVALS // size)


def evosax_runs(
    problem: Callable, runs: int, n: int, size: int, generations: int, kind: str | None = None
) -> Callable[[], Array]:
    """evosax's CMA_ES under jit, vmap and scan. Gives the best values by run and generation."""
    from evosax.algorithms import CMA_ES

    es = CMA_ES(population_size=size, solution=jnp.zeros(n))
    params = es.default_params

    def generation(state: object, key: Array) -> tuple:
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        x, state = es.ask(ask_key, state, params)
        values = jax.vmap(problem)(x, jax.random.split(noise_key, size))
        state, _ = es.tell(tell_key, x, values, state, params)
        return state, state.best_fitness

    @jax.jit
    @jax.vmap
    def all_runs(key: Array) -> Array:
        return jax.lax.scan(
            generation, es.init(key, jnp.ones(n), params), jax.random.split(key, generations)
        )[1]

    keys = jax.random.split(jax.random.key(0, impl=kind), runs)
    return lambda: all_runs(keys).block_until_ready()


def evosax(runs: int, n: int, size: int, kind: str | None = None) -> Runner:
    generations = 10 if size < 100 else 30
    run = evosax_runs(noisy_ellipsoid(n), runs, n, size, generations, kind)
    return lambda: run().size * size


def pycma(n: int, size: int) -> Runner:
    import cma

    def run() -> int:
        es, fn = (
            cma.CMAEvolutionStrategy(np.ones(n), 1.0, {"popsize": size, "verbose": -9}),
            _numpy_objective(n),
        )
        for _ in range(_generations(size) // 2):
            x = es.ask()
            es.tell(x, fn(np.array(x)).tolist())
        return es.countevals

    return run


def cmaes(n: int, size: int) -> Runner:
    from cmaes import CMA

    def run() -> int:
        es, fn = CMA(np.ones(n), 1.0, population_size=size), _numpy_objective(n)
        for _ in range(_generations(size) // 2):
            x = [es.ask() for _ in range(size)]
            es.tell(list(zip(x, fn(np.array(x)), strict=True)))
        return es.generation * size

    return run


def fcmaes(n: int, size: int) -> Runner:
    from fcmaes.cmaescpp import ACMA_C

    def run() -> int:
        es, fn = (
            ACMA_C(n, x0=np.ones(n), input_sigma=1.0, popsize=size, max_evaluations=10**9),
            _numpy_objective(n),
        )
        for _ in range(_generations(size)):
            es.tell(fn(es.ask()))
        return _generations(size) * size

    return run


def modcma(n: int, size: int) -> Runner:
    """Its C++ core calls the objective point by point."""
    from modcma import c_maes

    def run() -> int:
        settings = c_maes.parameters.Settings(
            dim=n, x0=np.ones(n), sigma0=1.0, lambda0=size, budget=10**9
        )
        es, fn = c_maes.ModularCMAES(settings), _numpy_objective(n)
        for _ in range(_generations(size)):
            es.step(fn)
        return es.p.stats.evaluations

    return run


def numpy_pc_cmsa(n: int, size: int) -> Runner:
    """pcCMSA-ES in plain NumPy, starting at this population."""

    def run() -> int:
        rng, fn, count = np.random.default_rng(0), _numpy_objective(n), 0
        y, sigma, c, mu, adapt, centroids = np.ones(n), 1.0, np.eye(n), size // 3, True, []
        while count < 10 * _SEQUENTIAL_EVALS:
            if adapt:
                root = np.linalg.cholesky(c)
            sigmas = sigma * np.exp(rng.standard_normal(3 * mu) / np.sqrt(2 * n))
            s = rng.standard_normal((3 * mu, n)) @ root.T
            best = np.argpartition(fn(y + sigmas[:, None] * s), mu)[:mu]
            y, sigma, count = (
                y + sigmas[best] @ s[best] / mu,
                sigmas[best].mean(),
                count + 3 * mu + 1,
            )
            if adapt:
                c += (s[best].T @ s[best] / mu - c) / (1 + n * (n + 1) / (2 * mu))
            centroids.append(fn(y))
            if len(centroids) > 5 * n:
                trend = (
                    stats.linregress(
                        np.arange(len(centroids)), centroids, alternative="less"
                    ).pvalue
                    < 0.05
                )
                mu, adapt, centroids = (
                    max(size // 3, int(mu / 2**0.5)) if trend else 2 * mu,
                    adapt and trend,
                    [],
                )
        return count

    return run


def floor(n: int) -> Runner:
    """Only drawing jaxes's normals and evaluating the objective, compiled as a sweep is."""
    from concurrent.futures import ThreadPoolExecutor

    on_cpu = jax.default_backend() == "cpu"
    rows, problem = jnp.arange(1024 if on_cpu else 2**20), noisy_ellipsoid(n)

    def block(i: Array, total: Array) -> Array:
        stream = Stream(jnp.stack([i, i]).astype(jnp.uint32))
        values = jax.vmap(problem)(stream.normal(rows, n, jnp.float32), stream.keys(rows, None))
        return total + values * stream.normal(rows, 1, jnp.float32, column=n)[:, 0]

    loop = jax.jit(lambda: jax.lax.fori_loop(0, 500, block, jnp.zeros(len(rows), jnp.float32)))
    compiled, workers = (
        loop.lower().compile(cpu_options() if on_cpu else None),
        num_cores() if on_cpu else 1,
    )

    def run() -> int:
        with ThreadPoolExecutor(workers) as pool:
            return 500 * sum(pool.map(lambda _: np.asarray(compiled()).size, range(workers)))

    return run
