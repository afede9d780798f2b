"""Queues, stocks, budgets and risks. A key is a season's customers, prices or accidents."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.problems.task import Task


def production_line() -> Task:
    """The logarithms of five stations' rates. Speed costs, and a slow one's queue explodes."""

    def cost(x: Array, key: Array) -> Array:
        def job(free: list, draws: Array) -> tuple[list, Array]:
            left = [0.0]  # times count from this job's arrival
            for i, until in enumerate(free):
                left.append(jnp.maximum(left[-1], until - draws[5]) + draws[i] * jnp.exp(-x[i]))
            return left[1:], left[-1]

        stays = lax.scan(job, [0.0] * 5, jax.random.exponential(key, (150, 6)))[1]
        return stays[30:].mean() + np.array([1, 2, 4, 8, 0.5]) @ jnp.exp(x)

    return Task(cost, np.full(5, 1.5), 0.5, 1500)


def reorder_point() -> Task:
    """An (s, S) policy as s and S − s, with a lead time of four days and a fixed cost to order."""

    def cost(x: Array, key: Array) -> Array:
        def day(carry: tuple, demand: Array) -> tuple[tuple, Array]:
            stock, *due = carry
            stock, position = stock + due[0] - demand, sum(carry) - demand
            order = jnp.where(position < x[0], jnp.maximum(x.sum() - position, 0), 0)
            return (stock, *due[1:], order), 400 * (order > 0) + jnp.maximum(stock, -9 * stock)

        demands = 100 * jax.random.exponential(key, (120,))
        return lax.scan(day, (600.0, 0.0, 0.0, 0.0, 0.0), demands)[1][20:].mean()

    return Task(cost, [1000, 800], 200.0, 1000, scenarios=4096)


def iron_ore() -> Task:
    """SimOpt's IRONORECONT-1: the prices at which a mine starts, stops and sells."""

    def cost(x: Array, key: Array) -> Array:
        def day(carry: tuple, shock: Array) -> tuple[tuple, Array]:
            price, stock, digs = carry
            price = jnp.clip(
                price + jnp.sign(100 - price) * abs(100 - price) ** 0.25 + shock, 0, 200
            )
            digs = (stock < 7000) & (price >= jnp.where(digs, x[1], x[0]))
            sold = (price >= x[2]) * (stock + 100 * digs)
            stock += 100 * digs - sold
            return (price, stock, digs), 100 * 100 * digs + stock - price * sold

        return lax.scan(day, (100.0, 0.0, False), 7.5 * jax.random.normal(key, (364,)))[1].sum()

    return Task(cost, [80, 40, 100], np.array([80, 40, 100]) / 3, 1000, scenarios=2048)


def supply_chain() -> Task:
    """The base stocks of five stages in a row, each a day from the next (Clark and Scarf)."""

    def cost(x: Array, key: Array) -> Array:
        def day(stocks: Array, demand: Array) -> tuple[Array, Array]:
            sent = jnp.clip(x - jnp.cumsum(stocks), 0, jnp.append(stocks[1:], jnp.inf))
            stocks -= jnp.append(demand, sent[:-1])
            held = np.array([2, 1.4, 1, 0.6, 0.3]) @ jnp.maximum(stocks, 0)
            return stocks + sent, held + 20 * jnp.maximum(-stocks[0], 0)

        demands = 10 * jnp.exp(0.6 * jax.random.normal(key, (80,)))
        return lax.scan(day, jnp.full(5, 15.0), demands)[1][15:].mean()

    return Task(cost, 20 * np.arange(1, 6), 15.0, 2000)


def dikes() -> Task:
    """Van Dantzig's heights for six rings on one sea. At the best, few years bring a flood."""
    prices, scales = np.linspace(1, 2, 6), np.geomspace(0.3, 1, 6)

    def cost(x: Array, key: Array) -> Array:
        excess = scales * jax.random.exponential(key) - x
        return prices @ abs(x) + 40 * jnp.maximum(excess, 0).sum()

    def expected(x: Array) -> Array:
        excess = scales * jnp.exp(-jnp.maximum(x, 0) / scales) - jnp.minimum(x, 0)
        return prices @ abs(x) + 40 * excess.sum()

    least = float(expected(scales * np.log(40 / prices)))
    return Task(cost, np.ones(6), 0.5, 10_000, expected, least=least)


def portfolio() -> Task:
    """A threshold and the logits of eight shares, for the least mean of the worst 5% of losses."""

    def cost(x: Array, key: Array) -> Array:
        z, risk = jax.random.normal(key, (10,)), np.linspace(0.5, 2, 8)
        market = z[8] - 6 * (z[9] > 1.9)  # a crash, in 3% of the months
        gains = 0.5 * risk + risk * z[:8] + np.linspace(1.5, 0, 8) * market
        return x[0] + jnp.maximum(-jax.nn.softmax(x[1:]) @ gains - x[0], 0) / 0.05

    return Task(cost, np.zeros(9), 0.5, 10_000, scenarios=2**15)


def maintenance() -> Task:
    """The logarithms of the times between five parts' overhauls. A failure is rare and dear."""
    lives, damages = np.geomspace(1, 4, 5), np.geomspace(50, 10, 5)

    def cost(x: Array, key: Array | None = None) -> Array:
        times = jnp.minimum(jnp.exp(x), 1e3)
        wear = (times / lives) ** 3
        failures = wear if key is None else jax.random.poisson(key, wear)
        return jnp.sum((1 + damages * failures) / times)

    least = float(cost(np.log(lives / np.cbrt(2 * damages))))
    return Task(cost, np.full(5, -2.0), 0.5, 10_000, cost, least=least)


def staffing() -> Task:
    """The agents who start each of eight shifts, which overlap. Waiting calls carry over."""

    def cost(x: Array, key: Array) -> Array:
        z, usual = jax.random.normal(key, (17,)), 40 + 25 * np.sin(np.arange(16) / 2.5)
        calls = usual * jnp.exp(0.15 * z[16]) + usual**0.5 * z[:16]
        excess = calls - 4 * jnp.repeat(x + jnp.roll(x, 1), 2)
        waiting = lax.scan(lambda queue, more: (jnp.maximum(queue + more, 0),) * 2, 0.0, excess)[1]
        return 10 * x.sum() + waiting.sum()

    options = {"integrality": True, "bounds": (0, 30)}
    return Task(cost, np.full(8, 10), 3.0, 3000, scenarios=4096, options=options)


def booking_limits() -> Task:
    """How many of 150 seats to keep from each of six fares. The cheapest books first."""

    def cost(x: Array, key: Array) -> Array:
        def sell(seats: Array, fare: tuple) -> tuple[Array, Array]:
            sold = jnp.clip(seats - fare[0], 0, fare[1])
            return seats - sold, sold

        demands = jnp.round(np.linspace(60, 15, 6) * jnp.exp(0.4 * jax.random.normal(key, (6,))))
        return -np.geomspace(1, 6, 6) @ lax.scan(sell, 150.0, (x, demands))[1]

    options = {"integrality": True, "bounds": (0, 150)}
    return Task(cost, np.full(6, 20), 20.0, 3000, scenarios=4096, options=options)


def advertising() -> Task:
    """One budget for ten channels, whose returns diminish and vary from week to week."""

    def cost(x: Array, key: Array) -> Array:
        reach = np.geomspace(0.5, 3, 10) * jnp.exp(0.3 * jax.random.normal(key, (10,)))
        return reach @ jnp.expm1(-np.geomspace(12, 3, 10) * x)

    options = {"bounds": (0, 1), "constraints": lambda x: x.sum() - 1}
    return Task(cost, np.full(10, 0.05), 0.05, 5000, options=options)
