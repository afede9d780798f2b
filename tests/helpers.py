"""Shared by the tests. Objectives are pytrees, so that many cases need one compilation."""

import dataclasses
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from jaxes.core.outputs import Outputs
from jaxes.core.step import step
from jaxes.testing import Bowl as Bowl
from jaxes.wrappers.stack import wrapped


class Normal(NamedTuple):
    mean: jax.Array
    sigma: jax.Array
    generation: int


@dataclasses.dataclass(frozen=True)
class CrossEntropy(jaxes.BasicStrategy):
    """With a step size for each coordinate."""

    population_size: int = 12
    rate: float = 0.3

    def start(self, mean, sigma):
        return Normal(mean, sigma * jnp.ones_like(mean), 0)

    def sample(self, state, key):
        shape = self.population_size, len(state.mean)
        return state.mean + state.sigma * jax.random.normal(key, shape, state.mean.dtype)

    def update(self, state, points, values):
        elite = points[jnp.argsort(values)[: self.population_size // 3]]
        spread = jnp.sqrt(jnp.mean((elite - state.mean) ** 2, axis=0))
        sigma = state.sigma + self.rate * (1.1 * spread - state.sigma)
        return Normal(elite.mean(axis=0), sigma, state.generation + 1)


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


_JOINING = """
import sys, jax
local = {"coordinator_bind_address": sys.argv[1], "cluster_detection_method": "deactivate"}
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), shutdown_timeout_seconds=2, **local)
"""


def two_hosts(code, *arguments, **environment):
    """Two processes of one JAX job that run `code`. The `arguments` begin at `sys.argv[3]`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment |= {name: "" for name in os.environ if name.lower().endswith("_proxy")}
    return [python(_JOINING + code, address, i, *arguments, **environment) for i in range(2)]


def finish(*processes):
    try:
        return [process.wait(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def stepped(es, state, evaluate, capacity, block, constraints=None):
    """The state after one compiled round, in blocks of `block` rows."""
    options = {"capacity": capacity, "block": block, "constraints": constraints}
    return step(wrapped(es, state), state, lambda *rows: Outputs(evaluate(*rows)), **options)[0]
