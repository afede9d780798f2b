"""The default on the cases where ranks, wide samples or a single scenario would mislead it."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.problems.formulas import SHAPES, additive, blurred
from benchmarks.problems.networks import SIGMA0, classifier, policy
from benchmarks.problems.task import Task
from benchmarks.scoreboard.runs import read_strategy
from benchmarks.tables import publish, show


def noisy(shape: str, budget: int) -> Task:
    return blurred(lambda x: SHAPES[shape](jnp, x), additive(1), np.ones(5), 1.0, budget)


def rare_disaster() -> Task:
    """The expected cost is shifted, so that its least is 0."""

    def cost(x: Array, key: Array) -> Array:
        return jnp.sum((x - 3) ** 2 + 200 * x**2 * (jax.random.uniform(key) < 0.01))

    return Task(cost, [0.5, 0.5], 1.0, 20_000, lambda x: 3 * jnp.sum((x - 1) ** 2))


def spikes() -> Task:
    def with_spikes(value: Array, key: Array) -> Array:
        return value + 1000 * (jax.random.uniform(key) < 0.01)

    return blurred(lambda x: x @ x, with_spikes, np.full(5, 2.0), 1.0, 20_000)


def near_a_bound() -> Task:
    centre = np.float32([0.2, 0.3, 0.1, 0.5, 0.4])
    task = blurred(lambda x: jnp.sum((x - centre) ** 2), additive(1), np.ones(5), 1.0, 20_000)
    return dataclasses.replace(task, options={"bounds": (0, np.inf)})


# For each: the problem, whether keys are shared, and the number of runs.
CASES: dict[str, tuple[Callable[[], Task], bool, int]] = {
    **{
        f"{shape}, {budget:,}": (lambda s=shape, b=budget: noisy(s, b), False, 32)
        for shape in ("sphere", "skewed quartic")
        for budget in (10**4, 10**5, 10**6)
    },
    "rare disaster": (rare_disaster, False, 128),
    "rare disaster, shared keys": (rare_disaster, True, 128),
    "spikes": (spikes, False, 32),
    "near a bound": (near_a_bound, False, 32),
    "classifier": (lambda: classifier("digits", 256, 20_000, centred=True), True, 4),
    "Pendulum": (lambda: policy("Pendulum-v1", 32, 200, SIGMA0, 40_000), True, 16),
}


def row(name: str, strategy: jaxes.Strategy | None) -> list[Any]:
    make, shared, runs = CASES[name]
    task = make()
    options = {"sigma0": task.sigma0, "max_evals": task.budget, "share_keys": shared}
    options |= task.options
    ends = jaxes.sweep(task.cost, np.float32(task.x0), strategy, num_runs=runs, **options).x
    start, *scores = jax.lax.map(task.score, np.float32([task.x0, *ends]))
    return [name, runs, *(f"{v:.3g}" for v in (start, *np.quantile(scores, [0.1, 0.5, 0.9])))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, metavar="NAME")
    parser.add_argument("--strategy", default="default", help="as for make score")
    options = parser.parse_args()
    strategy = read_strategy(options.strategy)
    header = ["case", "runs", "x0", "10% quantile", "median", "90% quantile"]
    rows = [row(name, strategy) for name in options.only or CASES]
    if options.only or options.strategy != "default":
        show(header, rows)
    else:
        publish("default_cases", header, rows)


if __name__ == "__main__":
    main()
