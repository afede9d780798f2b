"""The work that is timed on a GPU, and which timings are compared with each other."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxes
from benchmarks.gpu import kernel
from benchmarks.peers import evosax
from benchmarks.problems.policies import plain_pendulum
from benchmarks.speed import networks, policies, throughput
from benchmarks.speed.timing import Runner
from examples import fine_tune, gpt2

CMA_ES, SNES, OPEN_ES = "evosax's CMA_ES", "evosax's SNES", "evosax's Open_ES"
KERNEL, ONE_CORE, INFERENCE = "a CUDA kernel", "one CPU core", "one set of weights"
_SNES_GENERATIONS = 500
_RUNS_ON_ONE_CORE = 1 / 256  # as a share of those on the GPU, and at least one


class Comparison(NamedTuple):
    """Two labels of a case's runners, and the ratio of their speeds that jaxes aims for."""

    ours: str
    peer: str
    target: float | None = None


@dataclasses.dataclass(frozen=True)
class Case:
    """Work that one process compiles and times. It pickles, since the runners are built there.

    Attributes:
        work: The case's name in the table.
        builders: By label, a function without arguments that builds the runner.
        comparisons: The case's rows in the table.
    """

    work: str
    builders: dict[str, Callable[[], Runner]]
    comparisons: tuple[Comparison, ...]


def _sweeps(runs: int, n: int, size: int, generations: int, peer_generations: int) -> Case:
    """Full covariance matrices on the noisy ellipsoid. The default chooses its own population."""
    strategies = {"CMSA": jaxes.CMSA(size), "CMA": jaxes.CMA(size), "the default": None}
    builders = {
        name: partial(throughput.ours, es, runs, n, size * generations)
        for name, es in strategies.items()
    }
    builders[CMA_ES] = partial(evosax.timed, "CMA_ES", runs, n, size, peer_generations)
    comparisons = [Comparison(name, CMA_ES, 10 if runs > 1 else 2) for name in strategies]
    if runs > 1:
        length = min(generations, _SNES_GENERATIONS)
        builders[SNES] = partial(evosax.timed, "SNES", runs, n, size, length)
        comparisons += [Comparison(name, SNES, 0.5) for name in strategies]
    return Case(f"{_count(runs)}, N = {n}, λ = {size}", builders, tuple(comparisons))


def _sweeps_and_kernel(
    runs: int, n: int, size: int, generations: int, peer_generations: int
) -> Case:
    case = _sweeps(runs, n, size, generations, peer_generations)
    builders = case.builders | {KERNEL: partial(kernel.timed, runs, n, size, generations)}
    return Case(case.work, builders, (*case.comparisons, Comparison("CMSA", KERNEL, 0.2)))


def _diagonal(runs: int, n: int, size: int, generations: int) -> Case:
    builders = {
        "DiagonalES": partial(networks.ours, runs, n, size, generations),
        OPEN_ES: partial(evosax.timed, "Open_ES", runs, n, size, generations),
    }
    work = f"{_count(runs)}, N = {n:,}, λ = {size}"
    return Case(work, builders, (Comparison("DiagonalES", OPEN_ES, 1.3),))


def _our_policy(width: int, es: jaxes.Strategy, episodes: int) -> Runner:
    return policies.ours(plain_pendulum(width, width), es, 1, episodes)


def _peers_policy(width: int, size: int, episodes: int) -> Runner:
    return policies.peers(plain_pendulum(width, width), "Open_ES", size, 1, episodes)


def _inference(width: int, size: int, generations: int) -> Runner:
    """As many episodes as the search makes, from different starts but with the same weights."""
    policy = plain_pendulum(width, width)
    return _repeated(policy.cost, (policy.x0,), size, generations)


def _repeated(fn: Callable, args: tuple, size: int, generations: int) -> Runner:
    """Evaluate `fn(*args, key)` for `size` keys at a time, once for each generation."""
    batched = jax.jit(jax.vmap(fn, (None,) * len(args) + (0,)))
    keys = jax.random.split(jax.random.key(0), size)

    def run() -> int:
        jax.block_until_ready([batched(*args, keys) for _ in range(generations)])
        return size * generations

    return run


def _policy(width: int, size: int, generations: int) -> Case:
    builders = {
        "DiagonalES": partial(_our_policy, width, jaxes.DiagonalES(size), size * generations),
        OPEN_ES: partial(_peers_policy, width, size, size * generations),
    }
    work = f"Pendulum, width {width}, λ = {size:,}"
    return Case(work, builders, (Comparison("DiagonalES", OPEN_ES, 1.3),))


def _wide_policy(width: int, size: int, generations: int) -> Case:
    builders = {
        "LowRankES": partial(_our_policy, width, jaxes.LowRankES(size), size * generations),
        INFERENCE: partial(_inference, width, size, generations),
    }
    work = f"Pendulum, width {width:,}, λ = {size:,}"
    return Case(work, builders, (Comparison("LowRankES", INFERENCE, 0.5),))


def _transformer(model: tuple[int, int, int], size: int, generations: int) -> Case:
    """The example of fine-tuning, on random weights of GPT-2's form, which need no download."""
    builders = {
        label: partial(_fine_tuning, label, model, size, generations)
        for label in ("LowRankES", INFERENCE)
    }
    work = f"GPT-2 with {model[0]} layers of width {model[1]}, λ = {size:,}"
    return Case(work, builders, (Comparison("LowRankES", INFERENCE, 1 / 3),))


def _fine_tuning(label: str, model: tuple[int, int, int], size: int, generations: int) -> Runner:
    weights = gpt2.untrained(*model)
    questions = fine_tune.questions(fine_tune.TRAINING, gpt2.hashed_tokens)
    if label == INFERENCE:
        return _repeated(fine_tune.reward, (jax.device_put(weights), *questions), size, generations)
    options = fine_tune.OPTIONS | {"args": questions, "max_evals": size * generations}
    es = jaxes.LowRankES(size)
    return lambda: jaxes.minimize(fine_tune.reward, weights, es, **options).num_evals


def _on_a_sphere(es: jaxes.Strategy, runs: int, n: int, noise: float, max_evals: int) -> Runner:
    problem = jaxes.problems.sphere(n, noise=jaxes.problems.AdditiveNoise(noise) if noise else None)
    options = {"num_runs": runs, "max_evals": max_evals, "progress": False}
    return lambda: jaxes.sweep(problem, np.ones(n), es, **options).num_evals.sum()


def _beside_one_core(es: jaxes.Strategy, runs: int, n: int, noise: float, max_evals: int) -> Case:
    """A strategy that evosax lacks, beside jaxes itself on one core with fewer of the same runs."""
    name = type(es).__name__
    few_runs = max(1, int(_RUNS_ON_ONE_CORE * runs))
    builders = {
        name: partial(_on_a_sphere, es, runs, n, noise, max_evals),
        ONE_CORE: partial(_on_a_sphere, es, few_runs, n, noise, max_evals),
    }
    work = f"{_count(runs)} of {max_evals:,} evaluations, N = {n}"
    return Case(work, builders, (Comparison(name, ONE_CORE),))


def _count(runs: int) -> str:
    return "1 run" if runs == 1 else f"{runs:,} runs"


# The amounts are meant to take about a second each on a large card. evosax's CMA_ES gets fewer
# generations, since it decomposes C in each of them.
FULL = (
    _sweeps(1024, 10, 12, 4000, 200),
    _sweeps_and_kernel(65_536, 10, 12, 1000, 20),
    _sweeps(4096, 30, 16, 2000, 30),
    _sweeps(256, 100, 64, 2000, 6),
    _sweeps(1, 10, 12, 4000, 1000),
    _diagonal(64, 1000, 128, 2000),
    _diagonal(1, 300_000, 256, 500),
    _policy(64, 1024, 100),
    _wide_policy(2048, 8192, 3),
    _transformer((6, 768, 50_257), 1024, 40),  # This is the shape of distilgpt2.
    _beside_one_core(jaxes.PcCMSA(), 1024, 30, 1.0, 10**6),
    _beside_one_core(jaxes.OnePlusOne(), 65_536, 10, 0.0, 2000),
    _beside_one_core(jaxes.SurrogateOnePlusOne(), 1024, 10, 0.0, 300),
)
# One case of each kind, at sizes that only show whether the code works.
SMALL = (
    _beside_one_core(jaxes.OnePlusOne(), 2, 3, 0.0, 20),
    _diagonal(2, 20, 8, 3),
    _sweeps_and_kernel(2, 3, 8, 30, 3),
    _policy(4, 8, 2),
    _wide_policy(4, 6, 2),
    _transformer((1, 64, gpt2.FEW_TOKENS), 6, 2),
)
FIRST_RESULTS = 1, 1024  # the numbers of runs whose first call is timed
