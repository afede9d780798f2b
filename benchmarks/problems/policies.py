"""Policies as users write them, for timing: Flax networks on gymnax and Brax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Policy(NamedTuple):
    cost: Callable[[Any, Array], Array]  # of one episode, whose start the key draws
    x0: Any


def pendulum(*widths: int) -> Policy:
    """gymnax's Pendulum, 200 steps, with hidden layers of these widths."""
    import flax.linen as nn
    import gymnax

    env, settings = gymnax.make("Pendulum-v1")
    hidden = [layer for width in widths for layer in (nn.Dense(width), nn.tanh)]
    network = nn.Sequential([*hidden, nn.Dense(1), nn.tanh])

    def cost(weights: Any, key: Array) -> Array:
        def step(carry: tuple, _: None) -> tuple[tuple, Array]:
            observation, state = carry
            torque = settings.max_torque * network.apply(weights, observation)
            observation, state, reward, *_ = env.step_env(key, state, torque, settings)
            return (observation, state), reward

        return -lax.scan(step, env.reset(key, settings), length=200)[1].sum()

    return Policy(cost, network.init(jax.random.key(0), jnp.zeros(3)))


def hopper(steps: int = 100) -> Policy:
    """A linear policy on Brax's hopper. An episode earns nothing after its fall."""
    from brax import envs

    env = envs.get_environment("hopper")

    def cost(weights: Any, key: Array) -> Array:
        def step(carry: tuple, _: None) -> tuple[tuple, Array]:
            state, alive = carry
            state = env.step(state, jnp.tanh(state.obs @ weights["w"] + weights["b"]))
            return (state, alive * (1 - state.done)), jnp.where(alive > 0, state.reward, 0)

        return -lax.scan(step, (env.reset(key), jnp.ones(())), length=steps)[1].sum()

    shape = env.observation_size, env.action_size
    return Policy(cost, {"w": jnp.zeros(shape), "b": jnp.zeros(shape[1])})
