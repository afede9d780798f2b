"""Runs one method on one problem, and scores its answers."""

import dataclasses
import functools
import importlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.peers import cmaes, evosax, optuna, pycma
from benchmarks.problems.task import Task
from benchmarks.scoreboard.families import task

FACTORS = np.geomspace(1 / 3, 3, 5)  # on a problem's sigma0
# With their runs for each factor
PEERS = dict.fromkeys(evosax.UNTUNED, 8) | {"LRA-CMA-ES": 4, "pycma": 4, "CatCMAwM": 4}
LARGEST_FULL = 100  # the dimension up to which peers learn a full covariance, as the default does
_IN_SPACE = {
    "pycma": pycma.in_space,
    "CatCMAwM": cmaes.with_categories,
    "TPE": optuna.with_categories,
}
_LONG_BUDGETS, _POLISH_EVALS = 20, 3000


@functools.cache
def _on_rows(cost: Callable, shared: bool, has_aux: bool) -> Callable:
    def values(x: Array, seed: Array) -> Array:
        keys = jax.random.split(jax.random.key(seed), len(x))[np.arange(len(x)) * (not shared)]
        found = jax.vmap(cost)(x, keys)  # with aux, a row is the cost and the constraints
        return jnp.nan_to_num(jnp.column_stack(found) if has_aux else found, nan=jnp.inf)

    return jax.jit(values)


def peer_answers(
    name: str, problem: Task, sigma0: Any, shared: bool, stops: list[int], seed: int, runs: int
) -> Any:
    """By run and stop, one or more answers, of which the best counts."""
    if name in evosax.UNTUNED:
        return evosax.answers(name, problem, sigma0, shared, stops, seed, runs)
    has_aux = "has_aux" in problem.options
    rng, values = np.random.default_rng(seed), _on_rows(problem.cost, shared, has_aux)

    def fn(x: np.ndarray) -> np.ndarray:
        return np.float64(values(np.float32(x), np.int32(rng.integers(2**31))))

    in_space = pycma.on_means if has_aux else _IN_SPACE.get(name)
    search = functools.partial(in_space, **problem.options) if in_space else cmaes.lra
    return [search(fn, np.float64(problem.x0), sigma0, stops, seed + run) for run in range(runs)]


def read_strategy(text: str) -> jaxes.Strategy | None:
    """A name or a call, then any new values for names in the package, all joined by `;`."""
    call, *changes = text.split(";")
    for path, value in (change.split("=", 1) for change in changes):
        module, _, name = f"jaxes.{path.strip()}".rpartition(".")
        module = importlib.import_module(module)
        getattr(module, name)  # so that a misspelt name raises
        setattr(module, name, eval(value, vars(module)))
    found = eval(call, {**vars(jaxes), "default": None})
    return found() if isinstance(found, type) else found


def _with_population(strategy: jaxes.Strategy | None, problem: Task) -> jaxes.Strategy | None:
    """The default is `NoisyCMA` or `DiagonalES`. In releases only the latter took a population."""
    if problem.population is None:
        return strategy
    if strategy is None:
        is_full = len(problem.x0) <= LARGEST_FULL and hasattr(jaxes.NoisyCMA(), "population_size")
        strategy = jaxes.NoisyCMA() if is_full else jaxes.DiagonalES()
    return dataclasses.replace(strategy, population_size=problem.population)


def _ours(
    text: str, problem: Task, sigma0: Any, shared: bool, stops: list[int], seed: int, runs: int
) -> list[jaxes.Result]:
    call = problem.cost, np.float32(problem.x0), _with_population(read_strategy(text), problem)
    results = [None]
    options = {"num_runs": runs, "sigma0": sigma0, "key": seed, "share_keys": shared}
    for stop in stops:
        options |= {"max_evals": stop, "resume": results[-1], "progress": False}
        results.append(jaxes.sweep(*call, **options, **problem.options))
    return results[1:]


@functools.cache
def _scorer(name: str) -> Callable:
    return jax.jit(functools.partial(jax.lax.map, task(name).score, batch_size=8))


def scores_of(name: str, x: Any) -> np.ndarray:
    """To the six digits that are stored."""
    scores = _scorer(name)(np.float32(x).reshape(-1, np.shape(x)[-1]))
    return np.char.mod("%.6g", scores).astype(float).reshape(np.shape(x)[:-1])


def setup(name: str) -> list[float]:
    """x0's score, the budget and sigma0. Runs are comparable only if these agree."""
    problem = task(name)
    return [float(scores_of(name, problem.x0)), problem.budget, float(np.max(problem.sigma0))]


def measure(method: str, name: str, shared: bool, seed: int, runs: int) -> dict[str, Any]:
    """Scores by factor, run and stop, and the numbers of the CONVERGED and the INFEASIBLE runs.

    The record is empty if the imported release of jaxes lacks an option that the problem needs.
    """
    warnings.simplefilter("ignore")
    problem, answers, statuses = task(name), [], []
    if problem.options.keys() - inspect.signature(jaxes.sweep).parameters.keys():
        return {}
    for i, factor in enumerate(FACTORS):
        own = int(np.random.default_rng([seed, i, shared, *name.encode()]).integers(2**30))
        stops = [problem.budget // 10, problem.budget]
        call = method, problem, factor * problem.sigma0, shared, stops, own, runs
        if method in PEERS:
            answers.append(peer_answers(*call))
        else:
            results = _ours(*call)
            answers.append(np.stack([result.x for result in results], 1)[:, :, None])
            statuses.append(results[-1].status)
    scores = scores_of(name, answers).min(axis=-1).tolist()
    record = {"setup": setup(name), "scores": scores}
    record["converged"] = np.flatnonzero(np.equal(statuses, jaxes.Status.CONVERGED)).tolist()
    if infeasible := np.flatnonzero(np.equal(statuses, jaxes.Status.INFEASIBLE)).tolist():
        record["infeasible"] = infeasible
    return record


def long_search(name: str) -> dict[str, Any]:
    """For the best known score: long runs, and from the best of them one on the score itself."""
    problem, es = task(name), "CMA(population_size=128)"
    call = problem.sigma0, problem.can_share, [_LONG_BUDGETS * problem.budget], 0, 4
    ends = np.float32([problem.x0, *_ours(es, problem, *call)[0].x])
    best = ends[np.argmin(scores_of(name, ends))]
    steps = np.maximum(problem.sigma0 / 10, 1e-4 * abs(best))  # An idle parameter can drift far.
    options = problem.options | {"sigma0": steps, "restarts": False}
    end = jaxes.minimize(problem.score, best, jaxes.CMA(), max_evals=_POLISH_EVALS, **options)
    return {"setup": setup(name), "scores": scores_of(name, [best, end.best_x]).tolist()}
