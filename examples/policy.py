"""Swing a pendulum up with a Flax policy: `python examples/policy.py` (needs gymnax and flax).

The policy sees observations that are scaled by their running mean and variance. Those statistics
change as the search goes on, so the loop is written out with ask and tell.
"""

from typing import NamedTuple

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp
from jax import Array

import jaxes

ENV, SETTINGS = gymnax.make("Pendulum-v1")
POLICY = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(1), nn.tanh])


class Moments(NamedTuple):
    """Of all observations so far."""

    count: Array
    mean: Array
    square: Array

    def add(self, observations: Array) -> "Moments":
        rows = observations.reshape(-1, len(self.mean))
        count = self.count + len(rows)
        mean = self.mean + (rows - self.mean).sum(axis=0) / count
        return Moments(count, mean, self.square + (rows**2 - self.square).sum(axis=0) / count)

    def scale(self, observation: Array) -> Array:
        return (observation - self.mean) / jnp.sqrt(self.square - self.mean**2 + 1e-6)


def episode(params: dict, key: Array, moments: Moments) -> tuple[Array, Array]:
    """The return, and the observations. The key draws the pendulum's start."""

    def step(carry: tuple, _: None) -> tuple:
        observation, state = carry
        torque = SETTINGS.max_torque * POLICY.apply(params, moments.scale(observation))
        observation, state, reward, *_ = ENV.step_env(key, state, torque, SETTINGS)
        return (observation, state), (reward, observation)

    _, (rewards, observations) = jax.lax.scan(step, ENV.reset(key, SETTINGS), length=200)
    return rewards.sum(), observations


episodes = jax.vmap(episode, (0, 0, None))


def train(generations: int = 1000, seed: int = 0) -> tuple[float, float]:
    """The mean return on fresh episodes, before and after."""
    params = POLICY.init(jax.random.key(seed), jnp.zeros(3))
    es = jaxes.DiagonalES()
    state = es.init(seed, params, sigma0=0.2, maximize=True, share_keys=True)

    def generation(carry: tuple, _: None) -> tuple:
        state, moments = carry
        batch = es.ask(state)
        returns, observations = episodes(batch.x, batch.keys, moments)
        state, info = es.tell(state, batch, returns)
        return (state, moments.add(observations)), info.value

    @jax.jit
    def score(params: dict, moments: Moments) -> Array:
        keys = jax.random.split(jax.random.key(2**31 - 1), 256)
        return jax.vmap(episode, (None, 0, None))(params, keys, moments)[0].mean()

    first = Moments(jnp.ones(()), jnp.zeros(3), jnp.ones(3))
    (state, moments), _ = jax.lax.scan(generation, (state, first), length=generations)
    return float(score(params, first)), float(score(state.x, moments))


if __name__ == "__main__":
    print("mean return: {:.0f} before, {:.0f} after".format(*train()))
