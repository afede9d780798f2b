"""A user's strategy under `sweep`, beside the same functions under jit, vmap and scan."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.speed.timing import Runner, side_by_side
from benchmarks.tables import publish

SETTINGS = ((1024, 10, 16, 300), (100, 30, 64, 300), (8, 1000, 128, 100), (1, 10, 32, 20_000))


class Normal(NamedTuple):
    mean: Array
    sigma: Array


@dataclasses.dataclass(frozen=True)
class Gradient(jaxes.BasicStrategy):
    """It sorts nothing, so that the engine's own cost shows."""

    size: int
    rate: float = 0.1

    def start(self, mean: Array, sigma: Array) -> Normal:
        return Normal(mean, sigma)

    def sample(self, state: Normal, key: Array) -> Array:
        return state.mean + state.sigma * jax.random.normal(key, (self.size, len(state.mean)))

    def update(self, state: Normal, points: Array, values: Array) -> Normal:
        weights = (values.mean() - values) / values.std() / self.size
        return Normal(state.mean + self.rate * weights @ (points - state.mean), state.sigma)


def _runners(runs: int, n: int, size: int, generations: int) -> dict[str, Runner]:
    es, problem, budget = Gradient(size), noisy_ellipsoid(n), size * generations

    def generation(state: Normal, key: Array) -> tuple[Normal, Array]:
        sample_key, noise_key = jax.random.split(key)
        points = es.sample(state, sample_key)
        values = jax.vmap(problem)(points, jax.random.split(noise_key, size))
        return es.update(state, points, values), values.min()

    @jax.jit
    @jax.vmap
    def by_hand(key: Array) -> Array:
        first = es.start(jnp.ones(n), jnp.float32(1))
        return jax.lax.scan(generation, first, jax.random.split(key, generations))[1]

    def swept() -> int:
        options = {"num_runs": runs, "max_evals": budget, "progress": False}
        return int(np.sum(jaxes.sweep(problem, jnp.ones(n), es, **options).num_evals))

    keys = jax.random.split(jax.random.key(0), runs)
    return {"sweep": swept, "by hand": lambda: by_hand(keys).block_until_ready().size * size}


def own_strategy() -> None:
    rows = []
    for setting in SETTINGS:
        times = side_by_side(_runners(*setting))
        rows.append([*setting, f"{times['sweep'].rate / times['by hand'].rate:.2f}"])
    publish("own_strategy", ["runs", "N", "λ", "generations", "times as fast as by hand"], rows)
