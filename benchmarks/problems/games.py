"""Objectives that give one win or loss, or one count."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.formulas import Noise, blurred, placement
from benchmarks.problems.task import Task


def lose(chance: Array, key: Array) -> Array:
    return jnp.float32(jax.random.uniform(key) < chance)


def count(mean: Array, key: Array) -> Array:
    return jnp.float32(jax.random.poisson(key, jnp.minimum(mean, 1e9)))


def game(mean: Callable, outcome: Noise, n: int) -> Task:
    """`mean` maps a bowl of condition 4, which is 1 at the start, to the mean outcome."""
    rotation, scales = placement(n)[0], np.geomspace(1, 4, n)

    def expected(x: Array) -> Array:
        return mean((x @ rotation - 1) ** 2 @ scales / scales.sum())

    return blurred(expected, outcome, np.zeros(n), 1.0, 10_000, least=float(mean(0.0)), floor=None)


def free_throw() -> Task:
    """A basketball player's angle, speed and aim, all of which shake. In radians, m and s."""

    def missed(x: Array, key: Array) -> Array:
        angle, speed, aim = x + jnp.array([0.03, 0.08, 0.015]) * jax.random.normal(key, (3,))
        rise = speed * jnp.sin(angle)
        fall = jnp.sqrt(rise**2 - 2 * 9.81 * 0.9)  # NaN for a ball that stays below the rim
        way = speed * jnp.cos(angle) * (rise + fall) / 9.81
        entry = fall / jnp.hypot(fall, speed * jnp.cos(angle))  # a flat ball sees a narrow hoop
        off = jnp.hypot((way * jnp.cos(aim) - 4.2) * entry, way * jnp.sin(aim))
        return 1 - jnp.float32(off < 0.23 * entry - 0.06)

    return Task(missed, [0.85, 7.1, 0.015], np.array([0.1, 0.3, 0.03]), 3000, scenarios=2**15)
