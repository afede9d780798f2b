"""Constraints that come out of the simulation. Each starts from a cautious, feasible design.

A problem gives one evaluation of its cost and constraints, and formulas for their moments.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm, poisson

from benchmarks.problems.task import Task

_BUDGET = 10_000
_FLOOR = 0.01  # of the optimum's gain


def _task(
    draw: Callable, exact: Callable, x0: list, sigma0: float, least: float, **space: object
) -> Task:
    """`exact(x)` gives the mean cost, and the means and the deviations of the constraints."""

    def expected(x: Array) -> Array:
        cost, g, _ = exact(x)
        return jnp.where(jnp.all(g <= 0), cost, jnp.inf)

    floor = _FLOOR * (float(expected(np.float32(x0))) - least)
    options = space | {"has_aux": True, "aux_constraints": _as_given}
    known = {"least": least, "floor": floor, "options": options, "exact": exact, "can_share": False}
    return Task(draw, np.array(x0, float), sigma0, _BUDGET, expected, **known)


def _as_given(aux: Array) -> Array:
    return aux


def _chance(p: Array, limit: float) -> tuple[Array, Array]:
    return p - limit, jnp.sqrt(p * (1 - p))


def spare_parts() -> Task:
    """The least stock of four parts, such that 90% of the months see no shortage."""
    prices, means, spreads = np.float32([[1, 2, 4, 1], [30, 20, 10, 40], [6, 3, 3, 10]])

    def draw(x: Array, key: Array) -> tuple:
        return prices @ x, jnp.any(means + spreads * jax.random.normal(key, (4,)) > x) - 0.1

    def exact(x: Array) -> tuple:
        return prices @ x, *_chance(1 - jnp.prod(norm.cdf(x, means, spreads)), 0.1)

    return _task(draw, exact, [60, 45, 30, 80], 6.0, 215.28, bounds=(0, 120))


def tandem_queue() -> Task:
    """The cheapest rates of three M/M/1 stations in a row, for a mean time of 3 in the system."""
    prices = np.float32([1, 3, 6])

    def draw(x: Array, key: Array) -> tuple:
        return prices @ x, jnp.sum(jax.random.exponential(key, (3,)) / (x - 1)) - 3

    def exact(x: Array) -> tuple:
        return prices @ x, jnp.sum(1 / (x - 1)) - 3, jnp.linalg.norm(1 / (x - 1))

    return _task(draw, exact, [5, 5, 5], 0.7, 18.949, bounds=(1.05, 10))


def emissions() -> Task:
    """Eight settings with a noisy quadratic cost, and three noisy limits of which two bind."""
    rows, weights = np.random.default_rng(5).uniform(0, 1, (3, 8)) ** 2, np.geomspace(1, 10, 8)
    limits = rows.sum(axis=1) * [0.8, 1.1, 3]

    def exact(x: Array) -> tuple:
        return weights @ (x - 2) ** 2, rows @ x - limits, 1.0

    def draw(x: Array, key: Array) -> tuple:
        (cost, g, _), noise = exact(x), jax.random.normal(key, (4,))
        return cost + 5 * noise[0], g + noise[1:]

    return _task(draw, exact, [0] * 8, 0.5, 12.662)


def beam() -> Task:
    """The least section of a cantilever under two random loads, that yields with a chance of 5%."""

    def stresses(x: Array) -> Array:
        return 600 / (x.prod() * x)

    def draw(x: Array, key: Array) -> tuple:
        z = jax.random.normal(key, (3,))
        loads = np.float32([500, 1000]) + 100 * z[:2]
        return x.prod(), (stresses(x) @ loads > 40_000 + 2000 * z[2]) - 0.05

    def exact(x: Array) -> tuple:
        spread = jnp.hypot(100 * jnp.linalg.norm(stresses(x)), 2000)
        chance = norm.cdf(stresses(x) @ np.float32([500, 1000]), 40_000, spread)
        return x.prod(), *_chance(chance, 0.05)

    return _task(draw, exact, [4, 4], 0.4, 8.6786, bounds=(1, 5))


def value_at_risk() -> Task:
    """The most return from six assets, with a chance of 10% to lose more than 0.5."""
    returns, spreads = np.linspace(0.3, 0.8, 6), np.linspace(0.8, 3, 6)

    def draw(x: Array, key: Array) -> tuple:
        loss = -x @ (returns + spreads * jax.random.normal(key, (6,)))
        return loss, (loss > 0.5) - 0.1

    def exact(x: Array) -> tuple:
        chance = norm.cdf(-x @ returns, 0.5, jnp.linalg.norm(x * spreads))
        return -x @ returns, *_chance(chance, 0.1)

    return _task(draw, exact, [0.03] * 6, 0.08, -0.70056, bounds=(0, 1))


def wards() -> Task:
    """The beds of three wards, each of which may turn away 0.5 patients a day on average."""
    prices, demands, counts = np.float32([3, 2, 1]), np.float32([12, 25, 40]), np.arange(120.0)

    def draw(x: Array, key: Array) -> tuple:
        return prices @ x, jnp.maximum(jax.random.poisson(key, demands) - x, 0) - 0.5

    def exact(x: Array) -> tuple:
        chances, away = poisson.pmf(counts[:, None], demands), jnp.maximum(counts[:, None] - x, 0)
        mean, square = (jnp.sum(chances * away**k, axis=0) for k in (1, 2))
        return prices @ x, mean - 0.5, jnp.sqrt(square - mean**2)

    return _task(draw, exact, [30, 50, 70], 5.0, 152, bounds=(0, 90), integrality=True)


def rare_loss() -> Task:
    """The largest stake x, if it loses 100·x in 2% of the evaluations, and 2 on average at most."""

    def draw(x: Array, key: Array) -> tuple:
        return -x[0], jnp.where(jax.random.uniform(key) < 0.02, 100 * x[0], 0) - 2

    def exact(x: Array) -> tuple:
        return -x[0], 2 * x[0] - 2, 14 * x[0]

    return dataclasses.replace(_task(draw, exact, [0.2], 1.0, -1, bounds=(0, 10)), budget=30_000)


def matchmaking() -> Task:
    """The least gap in skill that players may have, such that they wait 5 seconds on average.

    A sample with a tiny gap waits a hundred times as long. Its point causes that, not the noise.
    """

    def exact(x: Array) -> tuple:
        wait = 480 / (x[0] + 1)
        return x[0] / 2, wait - 5, 0.07 * wait

    def draw(x: Array, key: Array) -> tuple:
        cost, g, deviation = exact(x)
        noise = jax.random.normal(key, (2,))
        return cost + 2 * noise[0], g + deviation * noise[1]

    task = _task(draw, exact, [150], 360.0, 47.5, bounds=(0, 2400))
    return dataclasses.replace(task, budget=1000)


def two_parts() -> Task:
    """The manual's example: the least stock of two parts with which 95% of the orders ship."""
    spreads = np.float32([3, 6])

    def draw(x: Array, key: Array) -> tuple:
        return x.sum(), jnp.any(20 + spreads * jax.random.normal(key, (2,)) > x) - 0.05

    def exact(x: Array) -> tuple:
        return x.sum(), *_chance(1 - jnp.prod(norm.cdf(x, 20, spreads)), 0.05)

    return _task(draw, exact, [40, 50], 4.0, 57.339)
