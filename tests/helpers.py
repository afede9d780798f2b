"""Shared by the tests. Objectives are pytrees, so that many cases need one compilation."""

import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core.pytree import frozen


@frozen
class Bowl:
    """offset + curvature·|x − centre|², with noise and failures on demand."""

    centre: float = 0.0
    curvature: float = 1.0
    offset: float = 0.0
    noise: float = 0.0
    fails_below: float = -np.inf  # in the first coordinate
    failure: float = np.nan
    flaky: float = 0.0

    def __call__(self, x, key):
        luck = jax.random.uniform(key, (2,), x.dtype)
        value = self.offset + self.curvature * self.regret(x)
        value += self.noise * 12**0.5 * (luck[0] - 0.5)
        return jnp.where((x[0] < self.fails_below) | (luck[1] < self.flaky), self.failure, value)

    def regret(self, x):
        return jnp.sum((x - self.centre) ** 2)


def sphere(x):
    return jnp.sum(x**2)


def drive(es, state, fn, rounds, capacity=None):
    """Ask and tell; `fn` maps all rows of x, in NumPy, to their values."""
    for _ in range(rounds):
        batch = es.ask(state, capacity)
        state, _ = es.tell(state, batch, fn(jax.tree.map(np.asarray, batch.x)))
    return state


def squares(x):
    return np.sum(x**2, axis=-1)


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    chex.assert_trees_all_equal(*jax.tree.map(np.asarray, (a, b)))


class Counted:
    """A Python sphere that keeps its points, and can raise once, on call number `at`."""

    def __init__(self, noise=0.0, raises=None, at=0):
        self.points, self.noise, self.raises, self.at = [], noise, raises, at
        self.rng = np.random.default_rng(0)

    def __call__(self, x):
        if len(self.points) + 1 == self.at:
            self.at = 0
            raise self.raises("the simulator broke")
        self.points.append(x)
        return np.sum(x**2) + self.noise * self.rng.normal()


def python(code, *arguments, **environment):
    """A new process that runs `code`, and compiles as the tests do."""
    command = [sys.executable, "-c", f"import tests.compiling\n{code}", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[1], env=os.environ | environment)


def finish(*processes):
    try:
        return [process.wait(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
