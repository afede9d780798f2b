"""Controllers, structures and arrangements."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.problems.formulas import blurred, relative
from benchmarks.problems.task import Task


def pid() -> Task:
    """The logarithms of three gains and a filter's time, for three lags and a delay under load."""

    def cost(x: Array, key: Array) -> Array:
        (kp, ki, kd, time), dt = jnp.exp(x), 0.2

        def step(carry: tuple, luck: Array) -> tuple[tuple, Array]:
            (a, b, y), (due, *later), total, smooth, load = carry
            error = 1 - y - 0.02 * luck[0]
            change = (error - smooth) * dt / (time + dt)
            push = kp * error + ki * total + kd * change / dt
            lags = a + dt * (due + load - a), b + dt * (a - b), y + dt * (b - y)
            rest = total + dt * error, smooth + change, 0.98 * load + 0.1 * luck[1]
            return (lags, (*later, push), *rest), (1 - y) ** 2 + 0.01 * push**2

        first = (0.0,) * 3, (0.0,) * 3, 0.0, 1.0, 0.0
        return lax.scan(step, first, jax.random.normal(key, (200, 2)))[1].sum()

    return Task(cost, [-2, -4, -2, 0], 1.0, 1500)


def regulator() -> Task:
    """The eight feedback gains of two coupled upright pendulums, each pushed at random."""
    swing = np.kron([[1, 0.3], [0.3, 1.5]], [[0, 0], [2, 0]]) + np.kron(np.eye(2), np.eye(2, k=1))

    def cost(x: Array, key: Array) -> Array:
        def step(state: Array, gust: Array) -> tuple[Array, Array]:
            push = -x.reshape(2, 4) @ state
            state += 0.1 * (swing @ state).at[1::2].add(push + gust)
            return state, 100 * state @ state + 30 * push @ push

        return lax.scan(step, jnp.zeros(4), jax.random.normal(key, (100, 2)))[1].mean()

    return Task(cost, [3, 1, 0, 0, 0, 0, 4, 1], 1.0, 2000)


def spring() -> Task:
    """The lightest coil spring of Belegundu and Arora: its wire, its diameter and its turns."""

    def limits(x: Array) -> Array:
        d, coil, turns = x
        stress = (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4)) + 1 / (5108 * d**2)
        sag, surge = coil**3 * turns / (71785 * d**4), 140.45 * d / (coil**2 * turns)
        return jnp.array([1 - sag, stress - 1, 1 - surge, (d + coil) / 1.5 - 1])

    box = np.array([[0.05, 0.25, 2], [2, 1.3, 15]])
    call = [0.07, 0.7, 12], np.array([0.01, 0.1, 1.4]), 3000
    more = {"least": 0.012665, "floor": None, "options": {"bounds": box, "constraints": limits}}
    return blurred(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, relative(0), *call, **more)


def cantilever() -> Task:
    """The lightest beam of five hollow segments that bends little enough (Svanberg)."""
    bending = np.array([61, 37, 19, 7, 1])
    options = {"bounds": (0.1, 20), "constraints": lambda x: bending @ x**-3 - 1}
    more = {"least": 1.339956, "floor": None, "options": options}
    return blurred(lambda x: 0.0624 * x.sum(), relative(0.02), np.full(5, 8), 1.0, 3000, **more)


def cluster() -> Task:
    """The Lennard-Jones energy of seven atoms, from the corners of a cube."""

    def energy(x: Array) -> Array:
        atoms, (i, j) = x.reshape(7, 3), np.triu_indices(7, 1)
        pull = jnp.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(pull**2 - pull)

    x0 = 1.2 * np.array(list(np.ndindex(2, 2, 2))[:7]).ravel()
    more = {"least": -16.505384, "floor": None, "options": {"restarts": True}}
    return blurred(energy, relative(0), x0, 0.1, 10_000, **more)


def antennas() -> Task:
    """The places of eight mirrored pairs, for the lowest side lobe. Each is built a bit off."""

    def cost(x: Array, key: Array) -> Array:
        places = x + 0.01 * jax.random.normal(key, x.shape)
        return abs(jnp.cos(jnp.outer(np.linspace(0.4, 2 * np.pi, 128), places)).mean(axis=1)).max()

    return Task(cost, np.arange(0.5, 8), 0.3, 10_000, scenarios=256, options={"restarts": True})
