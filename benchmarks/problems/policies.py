"""Policies as users write them, for timing: Flax networks on gymnax and Brax."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_TIME_STEP = 0.05  # of the pendulum, in seconds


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


def plain_pendulum(*widths: int) -> Policy:
    """The task of `pendulum` in JAX alone, for a machine that has neither gymnax nor Flax."""
    sizes = 3, *widths, 1
    keys = jax.random.split(jax.random.key(0), len(sizes) - 1)
    x0 = [
        {"w": jax.random.normal(key, shape) / shape[0] ** 0.5, "b": jnp.zeros(shape[1])}
        for key, shape in zip(keys, itertools.pairwise(sizes), strict=True)
    ]

    def cost(layers: list[dict[str, Array]], key: Array) -> Array:
        def step(state: Array, _: None) -> tuple[Array, Array]:
            angle, speed = state
            signal = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed])
            for layer in layers:
                signal = jnp.tanh(signal @ layer["w"] + layer["b"])
            torque = 2 * signal[0]
            from_upright = jnp.mod(angle + jnp.pi, 2 * jnp.pi) - jnp.pi
            penalty = from_upright**2 + speed**2 / 10 + torque**2 / 1000
            acceleration = 15 * jnp.sin(angle) + 3 * torque
            speed = jnp.clip(speed + _TIME_STEP * acceleration, -8, 8)
            return jnp.stack([angle + _TIME_STEP * speed, speed]), penalty

        limits = jnp.array([jnp.pi, 1])
        start = jax.random.uniform(key, (2,), minval=-limits, maxval=limits)
        return lax.scan(step, start, length=200)[1].sum()

    return Policy(cost, x0)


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
